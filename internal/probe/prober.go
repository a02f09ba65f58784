package probe

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/udp"
)

const (
	// rateUnit is the most bytes that count as one packet against the rate.
	rateUnit = 1500
	// catchUp is how far behind its schedule the sender may be and still make up
	// for it. It covers a coarse timer, and bounds the burst after a pause.
	catchUp = 2 * time.Millisecond
	// longestSleep bounds how late a cancelled context is noticed.
	longestSleep = 50 * time.Millisecond
)

// A port is one source port, and all that was sent from it.
type port struct {
	socket  *udp.Socket
	refused bool           // ICMP said that nothing listens
	last    framing.Header // its latest Cookie; zero before the first

	timed  []*exchange
	padded map[int][]trial // by the size of the IP packet
	ect    []trial
	echo   echo
}

// An exchange is one Hello or ping, and its fate.
type exchange struct {
	port     *port
	sent     time.Duration
	answered bool // within the timeout
	rtt      time.Duration
	tooLarge bool // for this host's own link, so never sent
}

// A prober owns the sockets. One goroutine uses it, and reads whenever it waits.
// After its first error it sends nothing and never waits.
type prober struct {
	ctx    context.Context
	target netip.AddrPort
	opts   Options
	err    error

	poller   *udp.Poller
	ports    []*port
	start    time.Time
	nextSend time.Duration // times count from start
	packet   []byte

	firstID   uint64 // exchange i has the ID firstID+i
	exchanges []*exchange
	answers   int
	slowest   time.Duration // of the round trips so far
	packets   int           // sent
	unsent    int           // refused by this host
	lastErr   error         // the latest such refusal, or ICMP error
}

func open(ctx context.Context, target netip.AddrPort, opts Options) (*prober, error) {
	poller, err := udp.NewPoller(udp.Options{DSCP: opts.DSCP, IgnoreRouteMTU: true})
	if err != nil {
		return nil, err
	}
	p := &prober{ctx: ctx, target: target, opts: opts, poller: poller, start: time.Now(), firstID: rand.Uint64()}
	for range opts.Ports {
		socket, err := poller.Dial(netip.Addr{}, target)
		if err != nil {
			poller.Close()
			return nil, fmt.Errorf("opening a port to %v: %w", target, err)
		}
		p.ports = append(p.ports, &port{socket: socket, padded: map[int][]trial{}})
	}
	return p, nil
}

func (p *prober) now() time.Duration { return time.Since(p.start) }

func (p *prober) shuffled() []*port {
	ports := slices.Clone(p.ports)
	rand.Shuffle(len(ports), func(i, j int) { ports[i], ports[j] = ports[j], ports[i] })
	return ports
}

func (p *prober) allRefused() bool {
	return !slices.ContainsFunc(p.ports, func(port *port) bool { return !port.refused })
}

// hello sends a Hello of size bytes, as soon as the rate allows.
func (p *prober) hello(from *port, size int, ecn uint8) *exchange {
	p.pace(size)
	h := framing.Header{Type: framing.TypeHello, ID: p.firstID + uint64(len(p.exchanges))}
	p.packet = append(h.Append(p.packet[:0]), make([]byte, size-framing.HelloSize)...)
	return p.exchange(from, ecn)
}

// exchange sends p.packet, which wants an answer.
func (p *prober) exchange(from *port, ecn uint8) *exchange {
	e := &exchange{port: from}
	p.exchanges = append(p.exchanges, e)
	e.sent, e.tooLarge = p.send(from, ecn)
	return e
}

// pace waits for the turn of a packet of size bytes.
func (p *prober) pace(size int) {
	p.waitUntil(p.nextSend, func() bool { return false })
	units := time.Duration((size + rateUnit - 1) / rateUnit)
	p.nextSend = max(p.nextSend, p.now()-catchUp) + units*time.Second/time.Duration(p.opts.Rate)
}

// send seals and sends p.packet.
func (p *prober) send(from *port, ecn uint8) (at time.Duration, tooLarge bool) {
	if p.err != nil {
		return 0, false
	}
	framing.Seal(p.packet)
	at = p.now()
	_, err := from.socket.Send([]udp.Batch{{Data: p.packet, Class: uint8(p.opts.DSCP)<<2 | ecn}})
	switch {
	case err == nil:
		p.packets++
	case len(p.packet) <= basePayload:
		p.unsent++
		p.lastErr = err
	}
	return at, errno.Is(err, syscall.EMSGSIZE)
}

// usualWait is long enough for nearly every answer. A later one still counts,
// because the report is made from the exchanges as they stand at the end.
func (p *prober) usualWait() time.Duration { return min(2*p.slowest+time.Millisecond, p.opts.Timeout) }

// settle waits until every Hello has been answered, or has had that long.
func (p *prober) settle(wait time.Duration) {
	next := 0
	p.waitUntil(p.exchanges[len(p.exchanges)-1].sent+wait, func() bool {
		for ; next < len(p.exchanges); next++ {
			if e := p.exchanges[next]; !e.answered && !e.tooLarge && p.now() < e.sent+wait {
				return false
			}
		}
		return true
	})
}

// waitUntil reads what arrives until the deadline or until done, and then the
// answers that are already there.
func (p *prober) waitUntil(deadline time.Duration, done func() bool) {
	for p.err == nil {
		if done() {
			deadline = 0
		}
		p.poller.SetTimer(min(deadline-p.now(), longestSleep))
		var packets []udp.Packet
		if packets, p.err = p.poller.Wait(); p.err == nil {
			p.err = p.ctx.Err()
		}
		now, answers := time.Now(), p.answers
		for i := range packets {
			p.receive(now, &packets[i])
		}
		if now.Sub(p.start) >= deadline && p.answers == answers {
			return
		}
	}
}

func (p *prober) receive(now time.Time, packet *udp.Packet) {
	to := p.ports[slices.IndexFunc(p.ports, func(port *port) bool { return port.socket == packet.Socket })]
	if packet.Err != 0 {
		to.refused = to.refused || packet.Err == syscall.ECONNREFUSED
		p.lastErr = packet.Err
		return
	}
	for datagram := range slices.Chunk(packet.Data, max(packet.Segment, 1)) {
		var h framing.Header
		frames, err := h.Parse(datagram)
		switch index := h.ID - p.firstID; {
		case err != nil:
		case to.echo.ping != nil && h.ID == to.echo.id:
			to.onSession(&h, frames)
		case index >= uint64(len(p.exchanges)) || p.exchanges[index].port != to:
		case h.Type == framing.TypeVersion:
			p.err = fmt.Errorf("%v does not speak wire version %d", p.target, framing.Version)
		case h.Type == framing.TypeCookie:
			p.onCookie(p.exchanges[index], &h, now, packet.Stamp)
		}
	}
}

// onCookie takes an answer that was read at now, and that the kernel stamped.
func (p *prober) onCookie(e *exchange, h *framing.Header, now time.Time, stamp int64) {
	rtt := now.Sub(p.start) - e.sent
	// The stamp leaves out our own delay, unless there is none or the wall clock was set.
	if waited := time.Duration(now.UnixNano() - stamp); waited > 0 && waited < rtt {
		rtt -= waited
	}
	if !e.answered && rtt <= p.opts.Timeout {
		e.answered, e.rtt, e.port.last = true, rtt, *h
		p.answers++
		p.slowest = max(p.slowest, rtt)
	}
}
