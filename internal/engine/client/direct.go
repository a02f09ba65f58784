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
	// An address that has not answered gets so many rounds of hellos in a row.
	directRounds = 6
	// A server can name any address. So each hello to one costs directCost unless the
	// instance answers it, up to a debt of directDebt for all behind one dialled address.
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
	wrong                 // somebody else has
)

// A directAddress is said to reach a session's instance alone (§4). Until it is
// validated it gets only hellos.
type directAddress struct {
	session *session
	target  target
	use     directUse
	state   directState
	hellos  helloSet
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

// addDirect takes the first usable address, and the first exclusive one.
func (s *session) addDirect(addr netip.AddrPort, use directUse) {
	r, n := s.remote, len(s.directs)
	ip, dialled := addr.Addr().Unmap(), r.addr.Addr()
	if ip.IsUnspecified() || ip == dialled.WithZone("") {
		ip = dialled
	}
	addr = netip.AddrPortFrom(ip, addr.Port())
	switch {
	case n > 0 && (use != exclusive || s.directs[n-1].use == exclusive):
	case !ip.IsGlobalUnicast() && ip != dialled && (!ip.IsLoopback() || !dialled.IsLoopback()):
		// Another host's loopback and link-local addresses are not ours.
	case slices.ContainsFunc(r.targets.list, func(t *target) bool { return t.remote == addr }):
	case n > 0 && s.directs[0].target.remote == addr:
		s.directs[0].use = exclusive
	default:
		d := &directAddress{session: s, target: target{remote: addr}, use: use}
		d.hellos = helloSet{ports: &r.ports, owner: d}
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

// directSlots returns the paths that lead to that address.
func (s *session) directSlots() (slots paths.Mask) {
	if d := s.direct(); d != nil {
		for slot, pt := range s.ports {
			if pt.target == &d.target {
				slots |= 1 << slot
			}
		}
	}
	return slots
}

// moved reports that the session lives on its direct address.
func (s *session) moved() bool { return s.rerouted && s.direct() != nil || s.evacuating() }

// evacuating reports that all other paths should make way for paths to it.
func (s *session) evacuating() bool { return s.direct() != nil && s.direct().use == exclusive }

// maintainDirect sends the hellos that are due to the direct addresses, closes the ports
// that have waited so long, and returns when to do so again.
func (s *session) maintainDirect(now, wait time.Duration) time.Duration {
	next := engine.Never
	for _, d := range s.directs {
		next = min(next, d.sendHellos(now), d.hellos.expire(now, wait))
	}
	return next
}

// replaceable returns the paths whose slots a port to the validated address may take, and
// how many paths that address lacks besides.
func (d *directAddress) replaceable(now time.Duration) (slots paths.Mask, lacking int) {
	s := d.session
	if slots = s.badPaths(now); !s.moved() {
		slots &= s.directSlots()
	}
	return slots, min(directPaths, s.remote.width(directPaths)) - s.directSlots().Len()
}

// wanted returns how many ports to the address the session should try.
func (d *directAddress) wanted(now time.Duration) int {
	s := d.session
	switch {
	case !s.used() || s.evacuating() && d != s.direct():
		return 0
	case d.state == validated && s.PathManager.Silent() && !s.Validating && !s.moved():
		return 0
	case d.state == validated:
		slots, lacking := d.replaceable(now)
		return max(slots.Len(), lacking)
	}
	// A rule that is gone may drop packets without an error. Loopback drops none: silence
	// there comes from a proxy, which its user does not want bypassed.
	dropped := s.PathManager.AllPathsDown() && now-s.PathManager.LastAck() > engine.ValidationTimeout && !d.target.remote.Addr().IsLoopback()
	if d.use == standby && !s.rerouted && !dropped {
		d.backoff.rounds = 0
	} else if d.backoff.rounds < directRounds {
		return fewPorts
	}
	return 0
}

func (d *directAddress) sendHellos(now time.Duration) time.Duration {
	n, r := d.wanted(now), d.session.remote
	if n == 0 {
		return engine.Never
	}
	if now < d.backoff.at || d.state == validated && !d.backoff.due(now) {
		return d.backoff.at
	}
	budget := &r.schedule.direct
	if n = min(n, budget.Room(now, directCost, directDebt)); n == 0 {
		return now + directCost
	}
	for range n {
		if pt, _ := r.ports.open(now, &d.target, false, maxFresh); pt != nil { // the next round tries again
			d.hellos.send(now, pt, hello{})
			budget.Spend(now, directCost)
		}
	}
	// The interval grows fourfold, so that the few rounds span several seconds.
	return d.backoff.advance(now, min(max(firstInterval, d.session.Timeout())<<min(d.backoff.rounds, directRounds), maxWidenInterval), maxWidenInterval)
}

// onCookie implements helloOwner.
func (d *directAddress) onCookie(now time.Duration, pt *port, a answer) bool {
	s := d.session
	if a.Instance != s.instance {
		d.onRefusal(now, pt, engine.ErrRefused, a.rtt)
		return false
	}
	s.remote.schedule.direct.Spend(now, -directCost)
	s.remote.ports.sockets.markNeeded(pt.socket)
	s.remote.wake()
	if s.closing = s.closing || a.Closing; d.state != validated {
		d.state, d.backoff = validated, backoff{}
	}
	slots, lacking := d.replaceable(now)
	if slots == 0 && lacking > 0 && len(s.ports) == framing.MaxPaths {
		slots = s.PathManager.Slots() &^ s.directSlots()
	}
	return d == s.direct() && s.addPath(now, pt, a, slots, lacking > 0)
}

// onRefusal implements helloOwner.
func (d *directAddress) onRefusal(now time.Duration, _ *port, cause error, _ time.Duration) {
	switch {
	case !isRefusal(cause):
	case d.state == untried:
		d.state = wrong
		d.session.endIfUnreachable(now)
	case d == d.session.direct(): // the host may have no ICMP errors left for the paths
		d.session.Validate(now)
	}
}
