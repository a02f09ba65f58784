package client

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// maxPorts bounds the ports of one dialled address.
	maxPorts = ringSize + maxFresh
	// helloMemory is how many of a port's latest hellos can be told apart, by the
	// low bits of their IDs, so that an answer gives the round trip.
	helloMemory = 4
)

// portState is a step in a port's life, which runs in this order.
type portState uint8

const (
	// A pending port has sent a hello, and belongs to a helloSet.
	pending portState = iota
	// An active port is a path of a session.
	active
	// A retired port has lost its slot to another. It stays open until the server has
	// acknowledged that, since a closed port would suggest that we are dead.
	retired
)

// A port is one four-tuple: a socket, as it is used with one server address.
type port struct {
	state  portState
	socket *socket
	target *target

	hellos  *helloSet // that opened it
	fresh   bool      // its number was new then
	firstID uint64    // of its hellos
	sent    int
	sentAt  [helloMemory]time.Duration

	session *session // nil while it is pending
	slot    int
}

func (pt *port) route() engine.Route {
	return engine.Route{Socket: pt.socket.id, Remote: pt.target.remote}
}

func (pt *port) sentHello(id uint64) bool { return id-pt.firstID < uint64(min(pt.sent, helloMemory)) }

func (pt *port) lastHello() time.Duration { return pt.sentAt[(pt.sent-1)%helloMemory] }

// roundTrip returns the time since the hello with the given ID, or else the latest, left.
func (pt *port) roundTrip(now time.Duration, id uint64) time.Duration {
	if !pt.sentHello(id) {
		return now - pt.lastHello()
	}
	return max(now-pt.sentAt[id-pt.firstID], 0)
}

// portKey is a four-tuple. It leaves out the zone, which has several spellings, so
// two links' servers of one address take different sockets.
type portKey struct {
	ip     [16]byte
	socket engine.SocketID
	port   uint32
}

func keyOf(r engine.Route) portKey {
	return portKey{r.Remote.Addr().As16(), r.Socket, uint32(r.Remote.Port())}
}

// portTable is all ports of a client.
type portTable struct {
	core    *engine.Core
	sockets socketPool
	rand    *rand.Rand
	byKey   map[portKey]*port
	warnAt  time.Duration
}

func newPortTable(core *engine.Core, host Host, memory *Memory) portTable {
	return portTable{core: core, sockets: socketPool{host: host, memory: memory}, byKey: make(map[portKey]*port)}
}

func (t *portTable) find(r engine.Route) *port { return t.byKey[keyOf(r)] }

func (t *portTable) warn(now time.Duration, err error) {
	if err != nil && now >= t.warnAt {
		t.warnAt = now + time.Minute
		t.core.Config.Logger.LogAttrs(context.Background(), slog.LevelWarn, "cannot open a source port", slog.String("error", err.Error()))
	}
}

// portSet is the ports of one dialled address, with those to its direct addresses. No two
// share a socket: they may lead to one host, and a NAT could not tell their answers apart.
type portSet struct {
	*portTable
	inUse []*socket
}

// open returns a further port to t, or nil. It tries a fresh socket first if preferFresh
// is set, and otherwise when the ring has none left.
func (ps *portSet) open(now time.Duration, t *target, preferFresh bool, maxSpare int) (_ *port, err error) {
	if len(ps.inUse) >= maxPorts {
		return nil, nil
	}
	var s *socket
	if preferFresh {
		s, _ = ps.sockets.takeFresh(now, t, maxSpare) // the ring may do instead
	}
	if s == nil {
		s, err = ps.sockets.takeShared(now, t, func(s *socket) bool {
			return slices.Contains(ps.inUse, s) || ps.find(engine.Route{Socket: s.id, Remote: t.remote}) != nil
		})
	}
	if s == nil && err == nil {
		s, err = ps.sockets.takeFresh(now, t, maxSpare)
	}
	if ps.warn(now, err); s == nil {
		return nil, err
	}
	pt := &port{socket: s, target: t, fresh: s.numberedAt == now, firstID: ps.rand.Uint64()}
	ps.inUse, ps.byKey[keyOf(pt.route())] = append(ps.inUse, s), pt
	return pt, nil
}

func (ps *portSet) close(pt *port) {
	ps.inUse = remove(ps.inUse, pt.socket)
	delete(ps.byKey, keyOf(pt.route()))
	ps.sockets.release(pt.socket, ps.core.SendQueued)
}

func remove[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(o T) bool { return o == item })
}

// answer is a cookie that a hello has brought.
type answer struct {
	framing.Header
	route engine.Route // with our address
	rtt   time.Duration
}

// helloOwner hears what becomes of the ports of a helloSet.
type helloOwner interface {
	// onCookie reports whether it has made the port a path. Otherwise the port is closed.
	onCookie(now time.Duration, pt *port, a answer) bool
	// onRefusal tells of an ICMP error or another wire version. The port is closed already.
	onRefusal(now time.Duration, pt *port, cause error, rtt time.Duration)
}

// helloSet is the pending ports to one address.
type helloSet struct {
	ports   *portSet
	owner   helloOwner
	pending []*port // by their latest hello, oldest first
}

// hello says how to send one.
type hello struct {
	size    int
	suspect bool // see [engine.Batch]
}

// send sends a hello from a port that is new, or is no longer in the list.
func (hs *helloSet) send(now time.Duration, pt *port, how hello) {
	try := pt.sent % helloMemory
	pt.hellos, pt.sent, pt.sentAt[try] = hs, pt.sent+1, now
	hs.pending = append(hs.pending, pt)
	h := framing.Header{Type: framing.TypeHello, ID: pt.firstID + uint64(try)}
	hs.ports.core.SendPadded(pt.route(), &h, max(how.size, framing.HelloSize), how.suspect)
}

// resend repeats up to n hellos, those that have waited longest.
func (hs *helloSet) resend(now time.Duration, n int, how hello) {
	for ; n > 0 && len(hs.pending) > 0 && hs.pending[0].lastHello() < now; n-- {
		hs.send(now, hs.take(hs.pending[0]), how)
	}
}

func (hs *helloSet) take(pt *port) *port {
	hs.pending = remove(hs.pending, pt)
	return pt
}

// expire closes the ports that have waited so long, and returns when the next one will have.
func (hs *helloSet) expire(now, wait time.Duration) time.Duration {
	for len(hs.pending) > 0 {
		if at := hs.pending[0].lastHello() + wait; at > now {
			return at
		}
		hs.ports.close(hs.take(hs.pending[0]))
	}
	return engine.Never
}

func (hs *helloSet) closeAll() { hs.expire(engine.Never, 0) }

func (hs *helloSet) onCookie(now time.Duration, a engine.Arrival, pt *port, h *framing.Header) {
	route := pt.route()
	route.Local, route.LocalPort = cmp.Or(a.Route.Local, pt.socket.local.Addr()), pt.socket.local.Port()
	if !hs.owner.onCookie(now, hs.take(pt), answer{*h, route, pt.roundTrip(min(a.At, now), h.ID)}) {
		hs.ports.close(pt)
	}
}

func (hs *helloSet) onRefusal(now time.Duration, pt *port, id uint64, cause error) {
	hs.ports.close(hs.take(pt))
	hs.owner.onRefusal(now, pt, cause, pt.roundTrip(now, id))
}
