package client

import (
	"cmp"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// maxPorts bounds the ports of one dialled address.
	maxPorts = ringSize + maxFresh
	// helloMemory is how many of a port's latest hellos have IDs of their own. An answer
	// repeats the ID, and so gives the round trip.
	helloMemory = 4
)

// portState is a step in a port's life. The package comment describes them.
type portState uint8

const (
	pending portState = iota
	answered
	active
	// A retired port stays open until the server has acknowledged the slot's new route.
	// Before that, the ICMP error from a closed port would suggest that we are dead.
	retired
)

// A port is one four-tuple: a socket, as it is used with one server address.
type port struct {
	remote *remote
	socket *socket
	target *target
	state  portState

	newNumber bool   // the socket got its port number for this port, so no load balancer knew it
	firstID   uint64 // of its hellos
	sent      int    // hellos
	sentAt    [helloMemory]time.Duration

	session *session // that it is a path of, or whose direct address it tries; otherwise nil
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

// portKey is a four-tuple. It leaves out the IPv6 zone, which has several spellings. So
// servers that have the same address on two links never share a socket.
type portKey struct {
	ip     [16]byte
	socket engine.SocketID
	port   uint32
}

func keyOf(r engine.Route) portKey {
	return portKey{r.Remote.Addr().As16(), r.Socket, uint32(r.Remote.Port())}
}

// openPort returns a further port to t, or nil. It tries a fresh socket first if preferFresh
// is set, and otherwise only when the ring has none left. For maxSpare, see freshSocket.
func (r *remote) openPort(now time.Duration, t *target, preferFresh bool, maxSpare int) (_ *port, err error) {
	if len(r.ports) >= maxPorts {
		return nil, nil
	}
	var s *socket
	cl := r.cl
	if preferFresh {
		s, _ = cl.freshSocket(now, t, maxSpare) // the ring may do instead
	}
	if s == nil {
		// No two ports of a remote share a socket. Their targets may lead to one host, and
		// a NAT could then not tell the answers apart.
		s, err = cl.sharedSocket(now, t, func(s *socket) bool {
			return slices.ContainsFunc(r.ports, func(pt *port) bool { return pt.socket == s }) ||
				cl.ports[keyOf(engine.Route{Socket: s.id, Remote: t.remote})] != nil
		})
	}
	if s == nil && err == nil {
		s, err = cl.freshSocket(now, t, maxSpare)
	}
	if err != nil && now >= cl.warnAt {
		cl.warnAt = now + time.Minute
		cl.Config.Logger.Warn("cannot open a source port", "error", err.Error())
	}
	if s == nil {
		return nil, err
	}
	pt := &port{remote: r, socket: s, target: t, newNumber: s.numberedAt == now, firstID: cl.rand.Uint64()}
	r.ports, cl.ports[keyOf(pt.route())] = append(r.ports, pt), pt
	return pt, nil
}

// closePorts closes the ports that match.
func (r *remote) closePorts(match func(*port) bool) {
	r.ports = slices.DeleteFunc(r.ports, func(pt *port) bool {
		if !match(pt) {
			return false
		}
		delete(r.cl.ports, keyOf(pt.route()))
		r.cl.releaseSocket(pt.socket)
		return true
	})
}

// expirePorts closes the ports that have waited so long for an answer, and the retired ones
// that the server no longer uses. It returns when the next wait will be over.
func (r *remote) expirePorts(now, wait time.Duration) time.Duration {
	next := engine.Never
	r.closePorts(func(pt *port) bool {
		at := pt.lastHello() + wait
		if pt.state == pending && at > now {
			next = min(next, at)
		}
		return pt.state == pending && at <= now || pt.state == retired && !pt.session.Path(pt.slot).Joining()
	})
	return next
}

// pendingPorts returns the ports that wait for an answer from the dialled address, in the
// order of their latest hellos.
func (r *remote) pendingPorts() (ports []*port) {
	for _, pt := range r.ports {
		if pt.session == nil && pt.state == pending {
			ports = append(ports, pt)
		}
	}
	slices.SortStableFunc(ports, func(a, b *port) int { return cmp.Compare(a.lastHello(), b.lastHello()) })
	return ports
}

// sendHello sends a hello of so many bytes. For suspect, see [engine.Batch].
func (pt *port) sendHello(now time.Duration, size int, suspect bool) {
	try := pt.sent % helloMemory
	pt.sent, pt.sentAt[try] = pt.sent+1, now
	pt.remote.cl.SendPadded(pt.route(), &framing.Header{Type: framing.TypeHello, ID: pt.firstID + uint64(try)}, size, suspect)
}

// answer is a cookie that a hello has brought.
type answer struct {
	framing.Header
	route engine.Route // with our address
	rtt   time.Duration
}

// onCookie handles the answer to a hello, and closes the port unless a session takes it.
func (pt *port) onCookie(now time.Duration, arrival engine.Arrival, h *framing.Header) {
	a := answer{*h, pt.route(), pt.roundTrip(min(arrival.At, now), h.ID)}
	a.route.Local, a.route.LocalPort = cmp.Or(arrival.Route.Local, pt.socket.local.Addr()), pt.socket.local.Port()
	if pt.state = answered; pt.target.direct != nil {
		pt.target.direct.onCookie(now, pt, a)
	} else {
		pt.remote.onCookie(now, pt, a)
	}
	pt.remote.closePorts(func(o *port) bool { return o.state == answered })
}

// onRefusal closes a port whose hello has brought an ICMP error, or news of another wire version.
func (pt *port) onRefusal(now time.Duration, id uint64, cause error) {
	pt.remote.closePorts(func(o *port) bool { return o == pt })
	if pt.target.direct == nil {
		pt.remote.onRefusal(now, pt, cause, pt.roundTrip(now, id))
	} else if isRefusal(cause) {
		pt.target.direct.onRefusal(now)
	}
}

func remove[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(o T) bool { return o == item })
}
