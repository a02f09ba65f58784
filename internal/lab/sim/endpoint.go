package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/client"
)

// overdueStep is the time that passes when an engine asks for a deadline that
// is already over. A real clock would move on too.
const overdueStep = time.Microsecond

// An endpoint is the event loop around one client or server.
type endpoint struct {
	host        *Host
	engine      countingEndpoint
	client      *client.Client // nil on a server
	unreachable func(time.Duration, engine.ICMPError)
	sockets     map[engine.SocketID]*socket
	timer       *Timer
	inbox       []arrival
	changed     []*Conn // with callbacks to run
	running     bool
	killed      bool
}

type arrival struct {
	socket *socket
	packet *Packet
	at     time.Duration
}

func (a arrival) on(route engine.Route) engine.Arrival {
	ecn := uint8(engine.NotECT)
	switch {
	case a.packet.Marked:
		ecn = engine.CE
	case a.packet.ECNCapable:
		ecn = engine.ECT
	}
	return engine.Arrival{Route: route, At: a.at, ECN: ecn}
}

func (a arrival) icmpError() engine.ICMPError {
	e := engine.ICMPError{Route: engine.Route{Socket: a.socket.id, Remote: a.packet.Src}, Cause: engine.ErrRefused}
	if a.packet.Unreachable {
		e.Cause = ErrUnreachable
	}
	if e.Unquoted = a.socket.owner.host.Unquoted; !e.Unquoted {
		e.Quote = a.packet.Data
	}
	return e
}

// newEndpoint also gives cfg a seed, unless it has one.
func (h *Host) newEndpoint(cfg *engine.Config) *endpoint {
	if cfg.Seed == [len(cfg.Seed)]byte{} {
		for i := range cfg.Seed {
			cfg.Seed[i] = byte(h.clock.Rand.Uint32())
		}
	}
	e := &endpoint{host: h, sockets: make(map[engine.SocketID]*socket)}
	e.timer = h.clock.NewTimer(e.run)
	h.endpoints = append(h.endpoints, e)
	return e
}

// Wake schedules a Flush. The methods in this package do so themselves; call it
// after using the engine directly.
func (e *endpoint) Wake() {
	if !e.running && !e.killed {
		e.timer.SetBefore(e.host.clock.now)
	}
}

// Kill ends the endpoint without a word to its peers, and closes its ports.
func (e *endpoint) Kill() {
	e.killed = true
	e.timer.Stop()
	for _, s := range e.sockets {
		e.host.unbind(s)
	}
	e.host.endpoints = slices.DeleteFunc(e.host.endpoints, func(o *endpoint) bool { return o == e })
}

// Totals returns the engine's counters.
func (e *endpoint) Totals() engine.Totals { return e.engine.Totals() }

// Idle reports whether the engine has no connection left.
func (e *endpoint) Idle() bool { return e.engine.Idle() }

func (e *endpoint) enqueue(s *socket, p *Packet) {
	h := e.host
	if h.Buffer > 0 && len(e.inbox) >= h.Buffer {
		p.Release()
		return
	}
	e.inbox = append(e.inbox, arrival{s, p, h.clock.now})
	e.timer.SetBefore(h.clock.now + h.Wakeup)
}

// run handles one batch: datagrams, then callbacks, then sending.
func (e *endpoint) run() {
	if e.host.paused {
		return
	}
	now := e.host.clock.now
	e.running = true
	e.readInbox(now)
	for again := true; again; again = len(e.changed) > 0 {
		for i := 0; i < len(e.changed) && !e.killed; i++ { // callbacks may append
			e.changed[i].notify()
		}
		e.changed = e.changed[:0]
		if e.killed {
			return
		}
		e.engine.Flush(now)
	}
	e.running = false

	if deadline := e.engine.Deadline(); deadline <= now {
		e.timer.SetBefore(now + overdueStep)
	} else if deadline != engine.Never {
		e.timer.SetBefore(deadline + e.host.Wakeup)
	}
}

func (e *endpoint) readInbox(now time.Duration) {
	for _, a := range e.inbox {
		s, p := a.socket, a.packet
		switch {
		case e.sockets[s.id] == nil: // closed since
		case p.Refused:
			e.unreachable(now, a.icmpError())
		case e.client != nil: // its sockets have one address each
			e.engine.Receive(now, a.on(engine.Route{Socket: s.id, Remote: p.Src}), p.Data)
		default:
			e.engine.Receive(now, a.on(engine.Route{Socket: s.id, Local: p.Dst.Addr(), Remote: p.Src}), p.Data)
		}
		p.Release()
	}
	e.inbox = e.inbox[:0]
}

// send cuts batches into packets.
func (e *endpoint) send(batches []engine.Batch, block []byte) {
	defer buffer.Put(block)
	for _, t := range batches {
		s := e.sockets[t.Route.Socket]
		if s == nil {
			continue
		}
		src, dst := s.local, s.remote
		if !dst.IsValid() {
			dst = t.Route.Remote
			if t.Route.Local.IsValid() {
				src = netip.AddrPortFrom(t.Route.Local, src.Port())
			}
		}
		for datagram := range slices.Chunk(t.Data, t.Segment) {
			p := e.host.clock.NewDatagram(src, dst, datagram)
			p.Class, p.ECNCapable = t.Class>>2, t.Class&engine.CE != engine.NotECT
			e.host.send(p)
		}
	}
}

// countingEndpoint is the engine of a client or of a server.
type countingEndpoint interface {
	engine.Endpoint
	Totals() engine.Totals
}
