package engine

import (
	"net/netip"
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
	checked bool // the instance has answered there
	backoff
}

// announced takes the direct address, if the server has named one.
func (s *clientSession) announced(_ time.Duration, a wire.Announce) {
	r, ip, dialled := s.r, a.Direct.Addr().Unmap(), s.r.addr.Addr()
	if ip.IsUnspecified() {
		ip = dialled
	}
	addr := netip.AddrPortFrom(ip, a.Direct.Port())
	// Another host's loopback and link-local addresses are not ours.
	usable := ip.IsGlobalUnicast() || ip == dialled || ip.IsLoopback() && dialled.IsLoopback()
	if !usable || addr.Port() == 0 || addr == r.addr {
		return
	}
	s.directTo = &direct{target: target{remote: addr, owner: s}}
	if local := r.targets[0].local; local.Is4() == ip.Is4() {
		s.directTo.local = local
	}
	r.wake()
}

func (s *clientSession) directWidth() int { return min(directPaths, s.r.width(s)) }

// drawDirect greets the direct address if paths to it are wanted, and returns when
// to do so again.
func (s *clientSession) drawDirect(now time.Duration) time.Duration {
	d, budget := s.directTo, &s.r.draws.direct
	if d == nil || !s.used() || !d.checked && d.rounds >= directRounds {
		return Never
	}
	bad := s.bad(now)
	if !s.moved {
		bad &= s.directSlots
	}
	want := max(bad.Len(), s.directWidth()-(s.directSlots&^bad).Len())
	if at := d.due(now, want); at > now {
		return at
	}
	if !d.checked {
		want = fewPorts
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

// onDirectAnswer handles the answer to a hello to the direct address.
func (s *clientSession) onDirectAnswer(now time.Duration, pt *port, route Route, h *framing.Header) {
	if h.Type != framing.TypeCookie || h.Instance != s.instance {
		s.r.closePort(pt)
		return
	}
	s.r.draws.direct.Spend(now, -directCost)
	if d := s.directTo; !d.checked {
		d.checked = true
		d.hurry()
	}
	s.closing = s.closing || h.Closing
	s.place(now, pt, route, h.Cookie)
}
