package client

import (
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// directPaths is how many paths lead to a direct address, beside those to the dialled one.
	directPaths = 4
	// directRounds is the most rounds of hellos in a row for an address that has not answered.
	directRounds = 6
	// A server can name any address, and must not be able to aim a flood of hellos at it.
	// So all sessions of a remote together may send helloBurst unanswered hellos to direct
	// addresses, and then one in each directCost.
	directCost = time.Second
	directDebt = helloBurst * directCost
)

// directUse is when a session should have paths to a direct address.
type directUse uint8

const (
	standby   directUse = iota // only once the dialled address stops leading to the instance
	always                     // a few, at all times
	exclusive                  // all of them, now: the server is closing
)

// directState is what hellos to a direct address have shown.
type directState uint8

const (
	untried   directState = iota
	validated             // the instance has answered there
	wrong                 // another instance has, or the port is closed
)

// A directAddress is an address that, according to the server, reaches the session's instance
// and no other (§4). We send it only hellos until that instance has answered there.
type directAddress struct {
	session *session
	target  target
	use     directUse
	state   directState
	backoff backoff
}

// OnAnnounce takes the direct address, if the server has named one.
func (s *session) OnAnnounce(_ time.Duration, a wire.Announce) { s.addDirect(a.Direct, always) }

// OnAddress takes the server's own address, or its private port.
func (s *session) OnAddress(a wire.Address) {
	if a.Closing {
		s.closing = true
		s.addDirect(a.Addr, exclusive)
	} else {
		s.addDirect(a.Addr, standby)
	}
}

// addDirect notes an address that the server has named. A session keeps at most two: the
// first that is usable, and the first that is exclusive.
func (s *session) addDirect(addr netip.AddrPort, use directUse) {
	r, n := s.remote, len(s.directs)
	ip, dialled := addr.Addr().Unmap(), r.addr.Addr()
	if ip.IsUnspecified() || ip == dialled.WithZone("") {
		ip = dialled
	}
	addr = netip.AddrPortFrom(ip, addr.Port())
	switch {
	case n > 0 && (use != exclusive || s.directs[n-1].use == exclusive):
		// The session has an address of this kind already.
	case !ip.IsGlobalUnicast() && ip != dialled && (!ip.IsLoopback() || !dialled.IsLoopback()):
		// From here, the server's loopback or link-local address would lead to another host.
	case slices.ContainsFunc(r.targets.list, func(t *target) bool { return t.remote == addr }):
		// The session's ordinary paths lead there already.
	case n > 0 && s.directs[0].target.remote == addr:
		s.directs[0].use = exclusive
	default:
		d := &directAddress{session: s, use: use}
		d.target = target{remote: addr, direct: d}
		if local := r.targets.list[0].local; local.Is4() == ip.Is4() {
			d.target.local = local
		}
		s.directs = append(s.directs, d)
	}
	r.wake()
}

// direct returns the latest address that is validated, or nil.
func (s *session) direct() *directAddress {
	for _, d := range slices.Backward(s.directs) {
		if d.state == validated {
			return d
		}
	}
	return nil
}

// directSlots returns the paths that lead to the latest validated address.
func (s *session) directSlots() (slots paths.Mask) {
	for slot, pt := range s.ports {
		if d := pt.target.direct; d != nil && d == s.direct() {
			slots |= 1 << slot
		}
	}
	return slots
}

// moved reports that new paths should go to the direct address, because the server is closing or
// the dialled address has stopped leading to it.
func (s *session) moved() bool { return s.rerouted && s.direct() != nil || s.migrating() }

// migrating reports that all paths should move to the direct address.
func (s *session) migrating() bool { return s.direct() != nil && s.direct().use == exclusive }

// replaceable returns the slots that a new port to the validated address may take over. Those
// are the bad direct paths, or all bad paths once the session has moved. It also returns how many
// paths the address is short of directPaths.
func (d *directAddress) replaceable(now time.Duration) (slots paths.Mask, lacking int) {
	s := d.session
	if slots = s.badPaths(now); !s.moved() {
		slots &= s.directSlots()
	}
	return slots, min(directPaths, s.remote.width(directPaths)) - s.directSlots().Len()
}

// wanted returns how many ports to the address the session should try. While a standby address
// is not needed, it also resets the count of that address's rounds.
func (d *directAddress) wanted(now time.Duration) int {
	s := d.session
	switch {
	case !s.used() || s.migrating() && d != s.direct():
		return 0
	case d.state == validated && s.PathManager.Silent() && !s.Validating && !s.moved():
		return 0
	case d.state == validated:
		slots, lacking := d.replaceable(now)
		return max(slots.Len(), lacking)
	}
	// When a load balancer forgets a backend, it may drop our packets without an ICMP error.
	// So long silence is also a reason to try a standby address, but not on loopback. Silence
	// there comes from a proxy, which its user does not want bypassed.
	dropped := s.PathManager.AllPathsDown() && now-s.PathManager.LastAck > engine.ValidationTimeout && !d.target.remote.Addr().IsLoopback()
	if d.use == standby && !s.rerouted && !dropped {
		d.backoff.rounds = 0
	} else if d.backoff.rounds < directRounds {
		return fewPorts
	}
	return 0
}

// sendHellos sends the hellos that are due, and returns when the next are.
func (d *directAddress) sendHellos(now time.Duration) time.Duration {
	n, r := d.wanted(now), d.session.remote
	if n == 0 {
		return engine.Never
	}
	if now < d.backoff.at || d.state == validated && !d.backoff.due(now) {
		return d.backoff.at
	}
	if n = min(n, r.directHellos.Room(now, directCost, directDebt)); n == 0 {
		return now + directCost
	}
	for range n {
		if pt, _ := r.openPort(now, &d.target, false, maxFresh); pt != nil { // on failure, the next round tries again
			pt.session = d.session
			pt.sendHello(now, framing.HelloSize, false)
			r.directHellos.Spend(now, directCost)
		}
	}
	// The interval grows fourfold, so that the few rounds span several seconds.
	return d.backoff.advance(now, min(max(firstInterval, d.session.Timeout())<<min(d.backoff.rounds, directRounds), maxWidenInterval), maxWidenInterval)
}

// onCookie validates the address if the right instance has answered, and offers the port as a path.
func (d *directAddress) onCookie(now time.Duration, pt *port, a answer) {
	s := d.session
	if a.Instance != s.instance {
		d.onRefusal(now)
		return
	}
	s.remote.directHellos.Spend(now, -directCost) // only unanswered hellos are limited
	pt.socket.needed = true
	s.remote.wake()
	if s.closing = s.closing || a.Closing; d.state != validated {
		d.state, d.backoff = validated, backoff{}
	}
	slots, lacking := d.replaceable(now)
	if slots == 0 && lacking > 0 && len(s.ports) == framing.MaxPaths {
		slots = s.PathManager.Slots() &^ s.directSlots() // no slot is free, so a good path makes way
	}
	if d == s.direct() {
		s.addPath(now, pt, a, slots, lacking > 0)
	}
}

// onRefusal handles a sign that the instance is not at the address.
func (d *directAddress) onRefusal(now time.Duration) {
	switch {
	case d.state == untried:
		d.state = wrong
		d.session.endIfUnreachable(now)
	case d == d.session.direct():
		// The server may be dead. Its host limits the rate of ICMP errors, so the paths may get none.
		d.session.Validate(now)
	}
}
