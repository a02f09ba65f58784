// Package client is the dialling endpoint of the protocol engine.
//
// A load balancer may send each source port to another server instance. So every
// port sends a hello before it is used, and then becomes a path of the session with
// whichever instance answered. The parts, from the top:
//
//   - [Client] routes packets and timers to the rest.
//   - A remote is one dialled address. It decides when hellos leave, and gives
//     dials to sessions.
//   - Its waitList holds the dials that have no session yet, and knows when they fail.
//   - A session is the client's side of one instance. It puts ports into path slots.
//   - A directAddress is an address that leads to one session's instance alone.
//   - A helloSet holds the ports that wait for an answer from one address.
//   - The portTable and the socketPool own ports and sockets.
//
// Like package engine, it opens no socket itself and reads no clock. "§" refers to
// docs/protocol.md.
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
	"github.com/cloudburst/cloudburst/internal/ring"
)

// Host is what a Client runs on. Its methods must not call the engine.
type Host interface {
	Send([]engine.Batch)
	// SharesSockets reports whether one socket can serve many servers.
	SharesSockets() bool
	// OpenSocket opens a socket that reaches remote at least, and returns its address.
	// Local may be zero, and port 0 selects a fresh one.
	OpenSocket(local netip.Addr, port uint16, remote netip.AddrPort) (engine.SocketID, netip.AddrPort, error)
	CloseSocket(engine.SocketID)
	// CheckRoute returns why the host cannot send to remote, if it knows.
	CheckRoute(local netip.Addr, remote netip.AddrPort) error
}

// Client is an [engine.Endpoint] that dials. Its servers share its sockets, and no
// packet or Flush costs more for there being many of them.
type Client struct {
	engine.Core
	host       Host
	memory     *Memory
	rand       *rand.Rand
	ports      portTable
	unanswered timer.Bucket  // hellos, at helloCost each
	now        time.Duration // of the current call, for callbacks that are not told

	remotes  map[netip.AddrPort]*remote
	sessions map[uint64]*session
	waiting  map[*remote]struct{} // those with dials that have no session, or with approaches
	timers   timer.Heap[*remote]
	awake    ring.Queue[*remote] // those that the next Flush visits
}

// New returns a client without sockets. It has the use of memory, which may be nil,
// until Shutdown.
func New(cfg engine.Config, host Host, memory *Memory) *Client {
	if memory == nil {
		memory = new(Memory)
	}
	cl := &Client{
		host: host, memory: memory, rand: rand.New(rand.NewChaCha8(cfg.Seed)), remotes: make(map[netip.AddrPort]*remote),
		sessions: make(map[uint64]*session), waiting: make(map[*remote]struct{}),
	}
	cl.Init(cfg, 0, host)
	cl.ports = newPortTable(&cl.Core, host, memory)
	cl.ports.rand = cl.rand
	return cl
}

// Dial starts a connection to the server at addr. Progress tells when it is
// established or has failed. A dial that nothing answers fails after the peer timeout.
func (cl *Client) Dial(now time.Duration, addr netip.AddrPort) *engine.Conn {
	c, r := cl.NewConn(), cl.remote(now, addr)
	r.await(now).addDial(dial{conn: c})
	r.discover(now)
	return c
}

func (cl *Client) remote(now time.Duration, addr netip.AddrPort) *remote {
	if cl.now = now; cl.remotes[addr] == nil {
		cl.remotes[addr] = newRemote(cl, addr, cl.memory.take(addr))
	}
	return cl.remotes[addr]
}

// Idle implements [engine.Endpoint].
func (cl *Client) Idle() bool {
	if !cl.Core.Idle() {
		return false
	}
	for r := range cl.waiting {
		if r.waiters.holdsRemote() {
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
	for cl.timers.Next() <= now {
		cl.timers.Pop().wake()
	}
	// A remote gives its sessions dials and paths, and they may hand dials back.
	for again := true; again; again = cl.awake.Len() > 0 {
		for cl.awake.Len() > 0 {
			cl.awake.Pop().flush(now)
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
	// The source does not matter: once a DNAT entry is gone, it is the server's own address.
	if s := cl.sessions[h.ID]; s != nil && h.Type == framing.TypeSession {
		s.Receive(now, a, &h, frames)
		return
	}
	switch pt := cl.ports.find(a.Route); {
	case pt == nil || pt.state == retired || pt.state == active && pt.sentHello(h.ID):
		// It is late for a port that we have given up, or answers a repeated hello.
	case pt.state == active && h.ID == pt.session.ID && h.Type != framing.TypeHello:
		pt.session.onControl(now, pt, &h)
	case pt.state == pending && pt.sentHello(h.ID) && h.Type == framing.TypeCookie:
		cl.Counters.PacketsReceived++
		cl.unanswered.Spend(now, -helloCost)
		pt.hellos.onCookie(now, a, pt, &h)
	case pt.state == pending && pt.sentHello(h.ID) && h.Type == framing.TypeVersion:
		cl.Counters.Drops.Version++
		pt.hellos.onRefusal(now, pt, h.ID, engine.ErrVersion)
	default:
		cl.Counters.Drops.Unknown++
	}
}

// Unreachable handles an ICMP error. Anyone can forge one, so a session believes it
// only if it quotes the ID, or if the system passes no quotes on.
func (cl *Client) Unreachable(now time.Duration, e engine.ICMPError) {
	cl.now = now
	id, quoted := framing.QuotedID(e.Quote)
	switch pt := cl.ports.find(e.Route); {
	case pt == nil:
	case pt.state == pending && (!quoted || pt.sentHello(id)):
		pt.hellos.onRefusal(now, pt, id, e.Cause)
	case pt.state != active || quoted && id != pt.session.ID:
	case quoted || !pt.session.Confirmed:
		pt.session.onICMPError(now, pt, e.Cause, true)
	case e.Unquoted:
		pt.session.onICMPError(now, pt, e.Cause, false)
	}
}

func isRefusal(err error) bool { return errors.Is(err, engine.ErrRefused) }
