// Package client is the dialling endpoint of the protocol engine. Like package engine, it
// opens no socket itself and reads no clock. "§" refers to docs/protocol.md.
//
// A load balancer may send each source port to a different server instance. So every port
// sends a hello before it is used. The answer names an instance, and the port becomes a path
// of the session with that instance.
//
// A [Client] has one remote for each dialled address. A remote owns the ports to that
// address, one session for each instance that has answered, and the callers that wait for
// a session. All remotes draw on the same sockets.
//
// # States
//
// A port (ports.go) goes through these states in order, and can be closed in any of them:
//
//	pending    It has sent a hello. It is closed if it is refused, or no answer comes in time.
//	answered   A cookie has come. It is closed at once unless a session needs a path.
//	active     It is a path of a session.
//	retired    Another port has taken its slot. It is closed once the server knows that.
//
// A session's state (session.go) follows from what it has heard. A dial takes a session in
// the best state, and never one of the last two:
//
//	answering  The instance acknowledges our packets.
//	silent     Several probes in a row are unanswered.
//	failing    An ICMP error, or an answer from another instance, suggests that it is gone.
//	leaving    The instance is closing, or the dialled address no longer leads to it.
//
// The callers that have no session (waitlist.go) share one state, which says when they fail:
//
//	unanswered      Nothing has been heard. They fail at the peer timeout.
//	refusedEarlier  The address refused a dial just before. They fail after a short silence.
//	refused         One port has been refused. They fail unless another is answered soon.
//
// A server may name a direct address, which reaches its instance alone (direct.go):
//
//	untried    Nobody has answered there yet, so it is sent only hellos.
//	validated  The instance has answered there, so it may carry paths.
//	wrong      Another instance has answered there, or the port is closed.
package client

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// Host is what a Client runs on. Its methods must not call the engine.
type Host interface {
	engine.Sender
	// SharesSockets reports whether one socket can serve many servers.
	SharesSockets() bool
	// OpenSocket opens a socket that reaches remote at least, and returns its address.
	// Local may be zero, and port 0 selects a fresh one.
	OpenSocket(local netip.Addr, port uint16, remote netip.AddrPort) (engine.SocketID, netip.AddrPort, error)
	CloseSocket(engine.SocketID)
	// CheckRoute returns why the host cannot send to remote, if it knows.
	CheckRoute(local netip.Addr, remote netip.AddrPort) error
}

// Client is an [engine.Endpoint] that dials. Its servers share its sockets, and the cost of
// a packet or a Flush does not grow with their number.
type Client struct {
	engine.Core
	host       Host
	memory     *Memory
	rand       *rand.Rand
	unanswered timer.Bucket  // limits the hellos that get no answer; see helloCost
	now        time.Duration // of the current call, for callbacks that are not told
	warnAt     time.Duration // no failure to open a socket is logged before this

	remotes  map[netip.AddrPort]*remote
	sessions map[uint64]*session
	ports    map[portKey]*port
	fresh    []*socket // the open sockets that are outside the rings
	timers   timer.Heap[*remote]
}

// New returns a client without sockets. It has the use of memory until Shutdown.
func New(cfg engine.Config, host Host, memory *Memory) *Client {
	cl := &Client{
		host: host, memory: memory, rand: rand.New(rand.NewChaCha8(cfg.Seed)),
		remotes: make(map[netip.AddrPort]*remote), sessions: make(map[uint64]*session), ports: make(map[portKey]*port),
	}
	cl.Init(cfg, 0, host)
	return cl
}

// Dial starts a connection to the server at addr. Progress tells when it is
// established or has failed. A dial that nothing answers fails after the peer timeout.
func (cl *Client) Dial(now time.Duration, addr netip.AddrPort) *engine.Conn {
	c, r := cl.NewConn(), cl.remote(now, addr)
	r.addDial(now, dial{conn: c})
	r.discover(now)
	return c
}

// Preconnect finds out whether a server answers, without asking it for a connection. So a
// dialer can try many addresses at once, and only one accepts. The result fails as a dial
// would, or else becomes Done without an error. The session then lasts for idleSessionTime.
func (cl *Client) Preconnect(now time.Duration, addr netip.AddrPort) *engine.Conn {
	c := cl.NewConn()
	cl.remote(now, addr).addDial(now, dial{conn: c, preconnect: true})
	return c
}

// remote returns the state for a dialled address, which it creates if need be.
func (cl *Client) remote(now time.Duration, addr netip.AddrPort) *remote {
	if cl.now = now; cl.remotes[addr] == nil {
		cl.remotes[addr] = &remote{cl: cl, addr: addr, history: cl.memory.histories.Get(addr), targets: newTargetSet(&cl.Config, addr), due: engine.Never}
		cl.memory.histories.Delete(addr)
	}
	return cl.remotes[addr]
}

// Idle implements [engine.Endpoint].
func (cl *Client) Idle() bool {
	if !cl.Core.Idle() {
		return false
	}
	for _, r := range cl.remotes {
		if r.waiters.waiting() {
			return false
		}
	}
	return true
}

// Delivering reports whether a server has yet to confirm data, or the end of a
// stream. It takes time in proportion to the connections.
func (cl *Client) Delivering() bool {
	return slices.ContainsFunc(cl.Sessions, func(s *engine.Session) bool { return s.Conns.Delivering() })
}

// Deadline implements [engine.Endpoint].
func (cl *Client) Deadline() time.Duration { return min(cl.Core.Deadline(), cl.timers.Next()) }

// Flush implements [engine.Endpoint].
func (cl *Client) Flush(now time.Duration) {
	cl.now = now
	// A remote gives its sessions dials and paths, and they may hand dials back.
	for again := true; again; again = cl.timers.Next() <= now {
		for cl.timers.Next() <= now {
			cl.timers.Pop().flush(now)
		}
		cl.FlushSessions(now)
	}
	cl.SendQueued()
}

// Shutdown implements [engine.Endpoint].
func (cl *Client) Shutdown(now time.Duration) {
	cl.now = now
	cl.Core.Shutdown(now)
	for _, addr := range slices.SortedFunc(maps.Keys(cl.remotes), netip.AddrPort.Compare) {
		cl.remotes[addr].close(now)
	}
}

// Receive implements [engine.Endpoint].
func (cl *Client) Receive(now time.Duration, a engine.Arrival, packet []byte) {
	var h framing.Header
	frames, err := cl.Parse(&h, packet)
	if cl.now = now; err != nil {
		return
	}
	// A session packet may come from any address: once a DNAT entry has expired, the
	// server's packets show its own.
	if s := cl.sessions[h.ID]; s != nil && h.Type == framing.TypeSession {
		s.Receive(now, a, &h, frames)
		return
	}
	pt := cl.ports[keyOf(a.Route)]
	if pt != nil && pt.target.direct == nil && (h.Type == framing.TypeCookie || h.Type == framing.TypeReset) {
		pt.remote.forgetRefusal(now)
	}
	switch {
	case pt == nil || pt.state == retired || pt.state == active && pt.sentHello(h.ID):
		// The packet is for a port that we have given up, or answers a repeated hello.
	case pt.state == active && h.ID == pt.session.ID && h.Type != framing.TypeHello:
		pt.session.onControl(now, pt, &h)
	case pt.state == pending && pt.sentHello(h.ID) && h.Type == framing.TypeCookie:
		cl.Counters.PacketsReceived++
		cl.unanswered.Spend(now, -helloCost)
		pt.onCookie(now, a, &h)
	case pt.state == pending && pt.sentHello(h.ID) && h.Type == framing.TypeVersion:
		cl.Counters.Drops.Version++
		pt.onRefusal(now, h.ID, engine.ErrVersion)
	default:
		cl.Counters.Drops.Unknown++
	}
}

// Unreachable handles an ICMP error. Anyone can forge one, so a session believes it
// only if it quotes the ID, or if the system passes no quotes on.
func (cl *Client) Unreachable(now time.Duration, e engine.ICMPError) {
	cl.now = now
	id, quoted := framing.QuotedID(e.Quote)
	switch pt := cl.ports[keyOf(e.Route)]; {
	case pt == nil:
	case pt.state == pending && (!quoted || pt.sentHello(id)):
		pt.onRefusal(now, id, e.Cause)
	case pt.state != active || quoted && id != pt.session.ID:
	case quoted || !pt.session.Confirmed:
		pt.session.onICMPError(now, pt, e.Cause, true)
	case e.Unquoted:
		pt.session.onICMPError(now, pt, e.Cause, false)
	}
}

func isRefusal(err error) bool { return errors.Is(err, engine.ErrRefused) }
