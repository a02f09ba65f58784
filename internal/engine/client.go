package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// Client is the dialling endpoint. Its servers share its sockets, and no packet
// or Flush costs more for there being many of them.
type Client struct {
	Core
	host    ClientHost
	memory  *Memory
	sockets socketPool
	ports   map[portKey]*port

	byID         map[uint64]*clientSession
	remotes      []*remote
	byAddr       map[netip.AddrPort]*remote
	calling      map[*remote]struct{} // those with dials that wait for a session
	remoteTimers timer.Heap[*remote]
	awakeRemotes ring.Queue[*remote]

	approaches int          // that are not closed
	greeting   int          // ports without a session
	hunts      timer.Bucket // for hellos to all silent servers together
	warnAt     time.Duration
}

// NewClient returns an endpoint without sockets. It has the use of memory, which
// may be nil, until Shutdown.
func NewClient(cfg Config, host ClientHost, memory *Memory) *Client {
	if memory == nil {
		memory = new(Memory)
	}
	cl := &Client{
		host: host, memory: memory, sockets: socketPool{host: host, memory: memory},
		byID: make(map[uint64]*clientSession), ports: make(map[portKey]*port), byAddr: make(map[netip.AddrPort]*remote), calling: make(map[*remote]struct{}),
	}
	cl.init(cfg, 0, host)
	return cl
}

// Dial starts a connection to the server at addr. Progress tells when it is
// established or has failed. A dial that nothing answers fails after the peer timeout.
func (cl *Client) Dial(now time.Duration, addr netip.AddrPort) *Conn {
	c, r := cl.newConn(), cl.remote(now, addr)
	r.call(now)
	r.enqueue(c)
	if r.accepting() {
		r.scout(now)
	}
	return c
}

func (cl *Client) remote(now time.Duration, addr netip.AddrPort) *remote {
	r := cl.byAddr[addr]
	if r == nil {
		r = &remote{cl: cl, addr: addr, index: len(cl.remotes), due: Never, note: cl.memory.recall(now, addr), targets: cl.cfg.targets(addr)}
		cl.remotes, cl.byAddr[addr] = append(cl.remotes, r), r
	}
	return r
}

// Idle implements Endpoint.
func (cl *Client) Idle() bool {
	if cl.env.Conns > 0 || cl.approaches > 0 {
		return false
	}
	for r := range cl.calling {
		if r.dialling() {
			return false
		}
	}
	return true
}

// Delivering reports whether a server has yet to confirm data, or the end of a
// stream. It takes time in proportion to the connections.
func (cl *Client) Delivering() bool {
	return slices.ContainsFunc(cl.sessions, func(s *Session) bool { return s.conns.Delivering() })
}

// Deadline implements Endpoint.
func (cl *Client) Deadline() time.Duration { return min(cl.timers.Next(), cl.remoteTimers.Next()) }

// Flush implements Endpoint.
func (cl *Client) Flush(now time.Duration) {
	for cl.remoteTimers.Next() <= now {
		cl.remoteTimers.Pop().wake()
	}
	// A remote gives its sessions dials and paths, and they may hand dials back.
	for again := true; again; again = cl.awakeRemotes.Len() > 0 {
		for cl.awakeRemotes.Len() > 0 {
			r := cl.awakeRemotes.Pop()
			if !r.retired {
				r.flush(now)
			}
			r.awake = false
		}
		cl.flushSessions(now)
	}
	cl.out.send()
}

// Shutdown implements Endpoint.
func (cl *Client) Shutdown(now time.Duration) {
	cl.shutdown(now)
	for len(cl.remotes) > 0 {
		r := cl.remotes[len(cl.remotes)-1]
		r.fail(ErrReset)
		r.retire(now)
	}
}

// Receive implements Endpoint.
func (cl *Client) Receive(now time.Duration, a Arrival, packet []byte) {
	var h framing.Header
	frames, err := cl.parse(&h, packet)
	if err != nil {
		return
	}
	switch pt := cl.ports[keyOf(a.Route)]; {
	case h.Type == framing.TypeSession && cl.byID[h.ID] != nil:
		// It may come from the server's own address, if a DNAT entry has been deleted.
		cl.byID[h.ID].receive(now, a, &h, frames)
	case pt == nil, pt.s != nil && pt.sentHello(h.ID):
		// Late for a port that we gave up, or the answer to a repeated hello.
	case !pt.sent(h.ID):
		cl.totals.Drops.Unknown++
	case pt.s == nil:
		pt.r.onAnswer(now, a, pt, &h)
	case h.Type == framing.TypeCookie && h.Instance == pt.s.instance:
		pt.s.join(now, pt.s.paths[pt.slot], h.Cookie)
	case h.Type == framing.TypeReset && h.Instance == pt.s.instance:
		pt.s.end(now, ErrReset)
	case h.Type == framing.TypeHello:
		cl.totals.Drops.Unknown++
	default:
		pt.s.onPathUnreachable(now, pt, true)
	}
}

// Unreachable handles an ICMP error. Anyone can forge one, so a session believes it
// only if it quotes the ID, or if the system passes no quotes on.
func (cl *Client) Unreachable(now time.Duration, e ICMPError) {
	id, ok := framing.QuotedID(e.Quote)
	switch pt := cl.ports[keyOf(e.Route)]; {
	case pt == nil || ok && !pt.sent(id):
	case pt.s == nil:
		pt.r.onUnreachable(now, pt, e.Cause, pt.roundTrip(now, id))
	case ok || e.Unquoted || !pt.s.confirmed:
		if !pt.target.direct() {
			pt.r.note.refuse(now, e.Cause, pt.s.MinRTT())
		}
		// As with TCP, no other error ends a connection: routes heal.
		if pt.s.unreachableAt = now; errors.Is(e.Cause, ErrRefused) {
			pt.s.onPathUnreachable(now, pt, ok || !pt.s.confirmed)
		}
	}
}
