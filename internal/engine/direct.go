package engine

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// directPaths is how many further paths lead to a direct address, until the
	// dialled one is lost.
	directPaths = 4
	// An address that has never answered gets so many rounds of fewPorts hellos.
	directRounds = 6
	// A server names any address that it likes. So each hello to one costs
	// directCost unless the instance answers it, up to a debt of directDebt for
	// everything behind one dialled address.
	directCost = time.Second
	directDebt = 16 * directCost
)

// direct is an address that is said to reach a session's instance alone (§4).
type direct struct {
	target
	eager     bool // it gets paths even while the dialled address works
	closing   bool // the server wants all paths here
	validated bool // the instance has answered there
	refused   bool // somebody else has
	backoff
}

// untried reports whether d, which may be nil, may yet turn out to reach the instance.
func (d *direct) untried() bool { return d != nil && !d.validated && !d.refused }

// moved reports that the session lives on its direct address.
func (s *clientSession) moved() bool {
	d := s.directTo
	return d != nil && d.validated && (s.rerouted || d.closing)
}

func (s *clientSession) evacuating() bool { return s.moved() && s.directTo.closing }

// announced takes the direct address, if the server has named one.
func (s *clientSession) announced(_ time.Duration, a wire.Announce) {
	if d := s.newDirect(a.Direct); d != nil {
		d.eager, s.directTo = true, d
	}
}

func (s *clientSession) addressed(a wire.Address) {
	s.closing = s.closing || a.Closing
	switch d := s.newDirect(a.Addr); {
	case d == nil, s.private != nil, s.directTo != nil && s.directTo.closing:
	case s.directTo == nil:
		d.eager, d.closing, s.directTo = a.Closing, a.Closing, d
	case !a.Closing:
	case d.remote == s.directTo.remote:
		s.directTo.eager, s.directTo.closing = true, true
	default:
		d.eager, d.closing, s.private = true, true, d
	}
}

// newDirect returns nil if the address is of no use.
func (s *clientSession) newDirect(addr netip.AddrPort) *direct {
	r, ip, dialled := s.r, addr.Addr().Unmap(), s.r.addr.Addr()
	if ip.IsUnspecified() || ip == dialled.WithZone("") {
		ip = dialled
	}
	addr = netip.AddrPortFrom(ip, addr.Port())
	// Another host's loopback and link-local addresses are not ours.
	usable := ip.IsGlobalUnicast() || ip == dialled || ip.IsLoopback() && dialled.IsLoopback()
	if !usable || addr.Port() == 0 || slices.ContainsFunc(r.targets, func(t *target) bool { return t.remote == addr }) {
		return nil
	}
	d := &direct{target: target{remote: addr, owner: s}}
	if local := r.targets[0].local; local.Is4() == ip.Is4() {
		d.local = local
	}
	r.wake()
	return d
}

func (s *clientSession) directWidth() int { return min(directPaths, s.r.width(s)) }

// drawDirect greets d, which may be nil, if paths to it are wanted, and returns when
// to do so again.
func (s *clientSession) drawDirect(now time.Duration, d *direct) time.Duration {
	if d == nil || !s.used() {
		return Never
	}
	want, budget := fewPorts, &s.r.draws.direct
	silent := s.AllPathsDown() && now-s.LastAck() > validationTimeout && !d.remote.Addr().IsLoopback()
	switch {
	case d.validated:
		bad := s.bad(now)
		if !s.moved() {
			bad &= s.directSlots
		}
		want = max(bad.Len(), s.directWidth()-(s.directSlots&^bad).Len())
	case !d.eager && !s.rerouted && !silent:
		d.hurry()
		return Never
	case d.rounds >= directRounds:
		return Never
	}
	if at := d.due(now, want); at > now {
		return at
	}
	want = min(want, budget.Room(now, directCost, directDebt))
	for range want {
		if ok, _ := s.r.openPort(now, &d.target, false); ok { // the next round tries again
			budget.Spend(now, directCost)
		}
	}
	d.at = now + timer.Backoff(max(drawWait, s.Timeout()), 2*d.rounds, maxDrawWait)
	if want > 0 {
		d.rounds++
	}
	return d.at
}

func (s *clientSession) directOf(t *target) *direct {
	for _, d := range []*direct{s.directTo, s.private} {
		if d != nil && &d.target == t {
			return d
		}
	}
	return nil
}

// onDirectRefusal handles a hello to a direct address that has not reached the instance.
func (s *clientSession) onDirectRefusal(now time.Duration, t *target, cause error) {
	if d := s.directOf(t); d != nil && errors.Is(cause, ErrRefused) {
		d.refused = true
		s.endIfUnreachable(now)
	}
}

// onDirectAnswer handles the answer to a hello to a direct address.
func (s *clientSession) onDirectAnswer(now time.Duration, pt *port, route Route, h *framing.Header) {
	d := s.directOf(pt.target)
	if d == nil || h.Type != framing.TypeCookie || h.Instance != s.instance {
		s.r.closePort(pt)
		s.onDirectRefusal(now, pt.target, ErrRefused)
		return
	}
	s.r.draws.direct.Spend(now, -directCost)
	if !d.validated {
		d.validated = true
		d.hurry()
	}
	if d == s.private {
		s.directTo, s.private, s.directSlots = d, nil, 0
	}
	s.closing = s.closing || h.Closing
	s.place(now, pt, route, h.Cookie)
}
