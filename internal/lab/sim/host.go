package sim

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// Linux's range of ephemeral ports.
const (
	firstEphemeral = 32768
	ephemeralPorts = 28232
)

var (
	// ErrUnreachable is what an ICMP "host unreachable" makes a dial fail with.
	ErrUnreachable = errors.New("sim: no route to host")

	errNoSockets = errors.New("sim: too many open sockets")
	errPortInUse = errors.New("sim: the port is in use")
)

// A Host is a machine with UDP sockets and timers, on which clients and
// servers run. Its fields may be changed while the clock runs.
type Host struct {
	// Addr is the source address of sockets that name no other.
	Addr netip.Addr

	// Silent stops the host from answering datagrams to closed ports with ICMP.
	Silent bool

	// ICMPInterval is the least time between its ICMP errors after the first six.
	// Linux has one second.
	ICMPInterval time.Duration

	// Connected gives clients a connected socket for each path, as systems other
	// than Linux do.
	Connected bool

	// Unquoted strips the quoted packet from ICMP errors, as those systems also do.
	Unquoted bool

	// MaxSockets limits how many sockets clients can open; 0: one for each
	// ephemeral port.
	MaxSockets int

	// Buffer is the number of unread datagrams that an endpoint can hold before
	// it loses further ones; 0: unlimited.
	Buffer int

	// Wakeup is how long an endpoint takes to react to a datagram or a timer.
	// Datagrams that arrive meanwhile are handled in the same batch.
	Wakeup time.Duration

	// SendCost and ReceiveCost, if set, return the processor time that a
	// datagram takes, such as for coding. Each direction has one core, so later
	// datagrams wait for it.
	SendCost, ReceiveCost func(datagram []byte) time.Duration

	clock       *Clock
	out         Receiver
	ports       map[uint16]*socket
	endpoints   []*endpoint
	lastSocket  engine.SocketID
	paused      bool
	icmpPaidAt  time.Duration
	sendFree    time.Duration // when the sending core is next idle
	receiveFree time.Duration
}

type socket struct {
	id     engine.SocketID
	owner  *endpoint
	local  netip.AddrPort
	remote netip.AddrPort // zero unless connected
}

// NewHost returns a host that sends its packets to out.
func NewHost(clock *Clock, addr netip.Addr, out Receiver) *Host {
	return &Host{Addr: addr, clock: clock, out: out, ports: make(map[uint16]*socket)}
}

// Sockets returns the number of open sockets.
func (h *Host) Sockets() int { return len(h.ports) }

// Pause stops the host's endpoints and their callbacks, as SIGSTOP would.
// Datagrams pile up meanwhile.
func (h *Host) Pause() { h.paused = true }

// Resume undoes Pause.
func (h *Host) Resume() {
	h.paused = false
	for _, e := range h.endpoints {
		e.Wake()
	}
}

// Kill ends the host's endpoints without a word to their peers, and closes
// their ports. To restart, call Listen or NewClient again.
func (h *Host) Kill() {
	for _, e := range slices.Clone(h.endpoints) {
		e.Kill()
	}
}

// Receive takes a packet from the network.
func (h *Host) Receive(p *Packet) {
	if h.ReceiveCost == nil || p.Refused {
		h.demultiplex(p)
		return
	}
	h.spend(&h.receiveFree, h.ReceiveCost(p.Data), p, (*afterCost)(h))
}

// afterCost is a Host that has already spent ReceiveCost.
type afterCost Host

func (h *afterCost) Receive(p *Packet) { (*Host)(h).demultiplex(p) }

func (h *Host) demultiplex(p *Packet) {
	s := h.ports[p.Dst.Port()]
	switch {
	case s != nil && (s.remote == p.Src || !s.remote.IsValid()):
		s.owner.enqueue(s, p)
	case p.Refused || h.Silent || !h.mayRefuse():
		p.Release()
	default:
		icmp := p.Refusal()
		p.Release()
		h.out.Receive(icmp)
	}
}

// mayRefuse spends one ICMP error, if the limit leaves one.
func (h *Host) mayRefuse() bool {
	const burst = 6
	if h.ICMPInterval == 0 {
		return true
	}
	paidAt := max(h.icmpPaidAt, h.clock.now) + h.ICMPInterval
	if paidAt > h.clock.now+burst*h.ICMPInterval {
		return false
	}
	h.icmpPaidAt = paidAt
	return true
}

func (h *Host) send(p *Packet) {
	if h.SendCost == nil {
		h.out.Receive(p)
		return
	}
	h.spend(&h.sendFree, h.SendCost(p.Data), p, h.out)
}

// spend passes p on once the core that is idle from *free has worked on it.
func (h *Host) spend(free *time.Duration, cost time.Duration, p *Packet, next Receiver) {
	if cost == 0 && *free < h.clock.now {
		next.Receive(p)
		return
	}
	*free = max(*free, h.clock.now) + cost
	p.DeliverAt(*free, next)
}

func (h *Host) bind(e *endpoint, local, remote netip.AddrPort) *socket {
	h.lastSocket++
	s := &socket{id: h.lastSocket, owner: e, local: local, remote: remote}
	h.ports[local.Port()] = s
	e.sockets[s.id] = s
	return s
}

func (h *Host) unbind(s *socket) {
	delete(h.ports, s.local.Port())
	delete(s.owner.sockets, s.id)
}

// freePort returns the port, or draws one if that is 0.
func (h *Host) freePort(port uint16) (uint16, error) {
	switch n := len(h.ports); {
	case n >= ephemeralPorts || h.MaxSockets > 0 && n >= h.MaxSockets:
		return 0, errNoSockets
	case h.ports[port] != nil:
		return 0, errPortInUse
	}
	for port == 0 || h.ports[port] != nil {
		port = uint16(firstEphemeral + h.clock.Rand.IntN(ephemeralPorts))
	}
	return port, nil
}
