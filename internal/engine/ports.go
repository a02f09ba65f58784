package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// A session starts with initialPaths, and grows to its mode's busyPaths after
	// growAfter bytes.
	initialPaths = 8
	growAfter    = 256 << 10
	// helloMemory is how many of a port's latest hellos can be told apart, by the
	// low bits of their IDs, so that an answer gives the round trip.
	helloMemory = 4
	// maxGuess caps the round trip that a session starts with: the server may have
	// been paused. Its first timeout is three times as long.
	maxGuess = time.Second
)

// target is where ports can lead.
type target struct {
	local  netip.Addr
	remote netip.AddrPort
	owner  *clientSession // whose direct address it is; nil for a dialled one

	ports   int // good ones, as of the latest draw
	drawn   int // ever
	next    int // the place in the ring of sockets to try next
	started bool
	routed  bool // the host has found a route since callers began to wait
}

func (t *target) direct() bool { return t.owner != nil }

// targets returns where the ports for a dialled address lead.
func (c *Config) targets(addr netip.AddrPort) (targets []*target) {
	routes, numbers := c.Routes, []uint16{addr.Port()}
	if len(routes) == 0 {
		routes = []AddrPair{{}}
	}
	for _, number := range c.ServerPorts {
		if !slices.Contains(numbers, number) {
			numbers = append(numbers, number)
		}
	}
	for _, number := range numbers {
		for _, r := range routes {
			if !r.Remote.IsValid() {
				r.Remote = addr.Addr()
			}
			targets = append(targets, &target{local: r.Local, remote: netip.AddrPortFrom(r.Remote, number)})
		}
	}
	return targets
}

// port is one server's use of a socket. It greets until a cookie names its
// instance, and is then a path of the session with that instance.
type port struct {
	r      *remote
	s      *clientSession // nil while it greets
	slot   int
	socket *socket
	target *target

	hello   uint64 // the ID of its first hello
	tries   int
	sentAt  [helloMemory]time.Duration
	opened  time.Duration
	greeted time.Duration // last
}

// portKey finds a port by its four-tuple. It leaves out the zone, which has
// several spellings, so two links' servers of one address take different sockets.
type portKey struct {
	ip     [16]byte
	socket SocketID
	port   uint32
}

func keyOf(r Route) portKey {
	return portKey{r.Remote.Addr().As16(), r.Socket, uint32(r.Remote.Port())}
}

func (pt *port) route() Route { return Route{Socket: pt.socket.ID, Remote: pt.target.remote} }

// sent reports whether id is that of the port's packets.
func (pt *port) sent(id uint64) bool {
	if pt.s != nil {
		return id == pt.s.id
	}
	return pt.sentHello(id)
}

func (pt *port) sentHello(id uint64) bool { return id-pt.hello < uint64(min(pt.tries, helloMemory)) }

// roundTrip returns the time since the hello with the given ID, or else the latest, left.
func (pt *port) roundTrip(now time.Duration, id uint64) time.Duration {
	if !pt.sentHello(id) {
		return now - pt.greeted
	}
	return max(now-pt.sentAt[id-pt.hello], 0)
}

// greeting counts the ports that wait for an answer from the dialled address.
func (r *remote) greeting() int { return r.greetingSince(Never) }

// greetingSince counts those that have waited since the given time, or longer.
func (r *remote) greetingSince(since time.Duration) (n int) {
	for _, pt := range r.ports {
		if pt.s == nil && !pt.target.direct() && pt.opened <= since {
			n++
		}
	}
	return n
}

// width returns how many paths to the dialled address a session should have. It may be nil.
func (r *remote) width(s *clientSession) int {
	switch cfg := &r.cl.cfg; {
	case cfg.Paths > 0:
		return cfg.Paths
	case len(cfg.Routes) > 0:
		return min(len(r.targets), framing.MaxPaths)
	case s != nil && s.symbols > growAfter:
		return r.cl.mode.busyPaths
	}
	return initialPaths
}

// bad returns the paths that should make way for fresh ports.
func (s *clientSession) bad(now time.Duration) paths.Mask {
	bad, stranded := s.BadPaths(now), s.AllPathsDown()
	for p := range s.allPaths {
		// What is said of a slot may be about the port that held it before.
		settled := now-p.Routed > 4*(PathProbeInterval+s.Timeout())
		leaving := s.evacuating() && !s.directSlots.Has(p.Slot)
		if p.unreachable || leaving || settled && (stranded || paths.Mask(s.peerBad).Has(p.Slot)) {
			bad |= 1 << p.Slot
		}
	}
	return bad
}

// onUnreachable handles an ICMP error for a hello.
func (r *remote) onUnreachable(now time.Duration, pt *port, cause error, rtt time.Duration) {
	r.closePort(pt)
	if pt.target.direct() {
		pt.target.owner.onDirectRefusal(now, pt.target, cause)
	} else {
		r.note.refuse(now, cause, rtt)
		r.note.hellos = timer.Bucket{}
		r.refuse(now, cause, rtt)
	}
}

// onAnswer handles the answer to a hello.
func (r *remote) onAnswer(now time.Duration, a Arrival, pt *port, h *framing.Header) {
	cl, rtt := r.cl, pt.roundTrip(min(a.At, now), h.ID)
	switch h.Type {
	case framing.TypeCookie:
		cl.totals.PacketsReceived++
	case framing.TypeVersion:
		cl.totals.Drops.Version++
	default:
		cl.totals.Drops.Unknown++
		return
	}
	route := pt.route()
	if route.Local = a.Route.Local; !route.Local.IsValid() {
		route.Local = pt.socket.Local.Addr()
	}
	r.wake()
	if pt.target.direct() {
		pt.target.owner.onDirectAnswer(now, pt, route, h)
		return
	}
	r.note.refusal, r.note.hellos, r.wait.presumeAt = nil, timer.Bucket{}, 0
	if h.Type == framing.TypeVersion {
		r.wait.fresh = true
		r.closePort(pt)
		r.refuse(now, ErrVersion, rtt)
		return
	}
	if h.Closing {
		r.refuse(now, ErrRefused, rtt)
	}
	if s := r.sessionWith(now, pt, h, route, rtt); s != nil {
		s.place(now, pt, route, h.Cookie)
	} else {
		r.closePort(pt)
	}
	if r.balanced {
		r.note.balancedUntil = now + balancerMemory
	}
}

// sessionWith returns the session with the instance that has answered pt. It
// starts one unless the instance is closing.
func (r *remote) sessionWith(now time.Duration, pt *port, h *framing.Header, route Route, rtt time.Duration) *clientSession {
	for _, s := range r.sessions {
		if s.instance == h.Instance {
			s.closing, s.rerouted = h.Closing, false
			r.balanced = r.balanced || slices.ContainsFunc(r.sessions, func(o *clientSession) bool {
				return o != s && o.Heard() >= s.found // else it may be this server before a restart
			})
			return s
		}
	}
	if h.Closing {
		return nil
	}
	r.balanced = r.balanced || slices.ContainsFunc(r.sessions, func(s *clientSession) bool { return s.Heard() >= pt.opened })
	r.draws.scouts = timer.Bucket{}
	s := &clientSession{r: r, instance: h.Instance, found: now}
	r.cl.addSession(now, &s.Session, s, r.cl.rand.Uint64(), route, min(rtt, maxGuess))
	r.sessions, r.cl.byID[s.id] = append(r.sessions, s), s
	return s
}

// place makes a port a path, in a bad path's slot or a free one, or closes it.
func (s *clientSession) place(now time.Duration, pt *port, route Route, cookie framing.Cookie) {
	victims, room := s.roomFor(now, pt.target)
	slot := len(s.paths)
	switch {
	case victims != 0:
		old := s.victim(victims, pt.target)
		slot = old.slot
		old.socket.users++
		s.replaced = append(s.replaced, replacedPort{slot, old.socket})
		s.r.closePort(old)
		s.peerBad &^= 1 << slot
	case !room:
		s.r.closePort(pt)
		return
	}
	s.r.cl.greeting--
	pt.s, pt.slot = s, slot
	if s.directSlots &^= 1 << slot; pt.target.direct() {
		s.directSlots |= 1 << slot
	}
	p := s.route(now, slot, route)
	if !s.confirmed {
		// Nothing else is up yet, and a handshake too goes on several paths.
		p.SetUp()
		if slot > 0 && slot < 3 {
			s.conns.Repeat(slot + 1)
		}
	}
	s.join(now, p, cookie)
}

// roomFor returns the slots that a port to t may take over, and whether it may
// have a new one otherwise.
func (s *clientSession) roomFor(now time.Duration, t *target) (victims paths.Mask, room bool) {
	bad, dialled, free := s.bad(now), s.Slots()&^s.directSlots, len(s.paths) < framing.MaxPaths
	switch {
	case !t.direct() && s.evacuating() && !s.AllPathsDown():
		return 0, false
	case !t.direct():
		return bad & dialled, free && dialled.Len() < s.r.width(s)
	case s.moved() && bad != 0:
		return bad, false
	case bad&s.directSlots != 0 || s.directSlots.Len() >= s.directWidth():
		return bad & s.directSlots, false
	case !free:
		return dialled, false
	}
	return 0, true
}

// victim returns the port of one of the slots, if possible one that led to t.
func (s *clientSession) victim(slots paths.Mask, t *target) (victim *port) {
	for _, pt := range s.r.ports {
		if pt.s == s && slots.Has(pt.slot) && (victim == nil || pt.target == t && victim.target != t) {
			victim = pt
		}
	}
	return victim
}

func (r *remote) closePort(pt *port) { r.closePorts(func(o *port) bool { return o == pt }) }

func (r *remote) closePorts(match func(*port) bool) {
	cl := r.cl
	r.ports = slices.DeleteFunc(r.ports, func(pt *port) bool {
		if !match(pt) {
			return false
		}
		if pt.s == nil {
			cl.greeting--
		}
		if pt.socket.users == 1 {
			cl.out.send() // batches must not outlive their socket
		}
		delete(cl.ports, keyOf(pt.route()))
		cl.sockets.release(pt.socket)
		return true
	})
}
