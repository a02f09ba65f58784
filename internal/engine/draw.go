package engine

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// Hellos leave in rounds, at intervals that double from drawWait. They reach
	// maxDrawWait while a session stays short of good ports, and huntWait while the
	// server is silent.
	drawWait    = 10 * time.Millisecond
	maxDrawWait = 5 * time.Second
	huntWait    = 200 * time.Millisecond
	// repeatRounds is how many rounds after the first greet the same ports again.
	// Later ones try others, and so other routes.
	repeatRounds = 2

	// A silent server gets a burst of hellos that covers the ring, and then one for
	// each huntWait if a dial waits, or else for each strandedWait.
	strandedWait = 700 * time.Millisecond
	// All silent servers together get one for each huntCost, after a second's worth.
	huntCost = time.Millisecond

	// fewPorts is what a dial starts with if the server has just refused, or if
	// crowd ports of the client are waiting for answers already.
	fewPorts = 2
	crowd    = 1024

	// A port waits for its answer for slowAnswer, or for a few timeouts of a session
	// that answers, but at least quickAnswer.
	slowAnswer  = 8 * time.Second
	quickAnswer = 100 * time.Millisecond

	// maxScouts is how many dials in a row each draw a port to look for further
	// instances. One more is allowed each second.
	maxScouts = 16
	// freshInterval is the least time between ports from outside the ring, for a
	// server that has not refused.
	freshInterval = 2 * time.Second
)

// backoff spaces the rounds of hellos to one address.
type backoff struct {
	at     time.Duration // of the next
	rounds int           // in a row, without the need being met
}

func (b *backoff) hurry() { *b = backoff{} }

// due returns when a round may leave, if so many ports are wanted.
func (b *backoff) due(now time.Duration, want int) time.Duration {
	if want != 0 {
		return b.at
	}
	if now > b.at+time.Second {
		b.rounds = 0
	}
	return Never
}

// draws is when a remote may next greet (§4).
type draws struct {
	backoff
	last    time.Duration
	freshAt time.Duration
	scouts  timer.Bucket
	direct  timer.Bucket
}

// hurry lets the next flush draw ports, whatever the backoff.
func (r *remote) hurry() {
	r.draws.hurry()
	r.wake()
}

// scout may draw a port, so that new backends of a load balancer are found.
func (r *remote) scout(now time.Duration) {
	if q := &r.draws.scouts; q.Room(now, time.Second, maxScouts*time.Second) > 0 && len(r.cl.cfg.Routes) == 0 && r.answering() {
		q.Spend(now, time.Second)
		r.draw(now, 1, r.freshDue(now))
	}
}

// freshDue returns how many ports of a routine draw should come from outside the
// ring: a load balancer may have tied all the ring's to backends of the past.
func (r *remote) freshDue(now time.Duration) int {
	if now < r.draws.freshAt || r.cl.sockets.spare >= spareSockets/2 {
		return 0
	}
	r.draws.freshAt = now + freshInterval
	return 1
}

// review gives up unanswered ports, draws those that are wanted, and returns when
// to do so again.
func (r *remote) review(now time.Duration) time.Duration {
	patience, wait := slowAnswer, drawWait
	if len(r.sessions) > 0 {
		s := r.sessions[0]
		if wait = max(wait, s.Timeout()); !s.Silent() && !r.unserved() {
			patience = max(quickAnswer, 4*wait)
		}
	}
	r.closePorts(func(pt *port) bool { return pt.s == nil && now >= pt.greeted+patience })
	next := r.drawWanted(now, wait)
	for _, s := range r.sessions {
		next = min(next, s.drawDirect(now, s.directTo), s.drawDirect(now, s.private))
	}
	for _, pt := range r.ports {
		if pt.s == nil {
			next = min(next, pt.greeted+patience)
		}
	}
	return next
}

// drawWanted sends a round of hellos if one is due, and returns when the next is.
// An answer may take up to wait.
func (r *remote) drawWanted(now, wait time.Duration) time.Duration {
	d, dialling := &r.draws, r.unserved()
	if dialling && r.wait.refusal != nil {
		// Ports that were used before may be tied to a backend that is leaving.
		if dialling = false; !r.wait.fresh {
			r.wait.fresh, r.wait.grace = true, min(r.wait.rtt, timer.MaxBackoff)
			r.draw(now, fewPorts, fewPorts)
		}
	}
	want, stranded := r.wanted(now)
	if dialling {
		want = max(want, r.firstWidth())
	}
	if at := d.due(now, want); at > now {
		return at
	}
	most, fresh := maxDrawWait, 0
	if dialling || stranded {
		want, most = r.hunt(now, want, dialling)
	}
	switch {
	case d.rounds > repeatRounds && r.balanced && !dialling && !stranded:
		fresh = want // what is left of the ring leads to other instances
	case d.rounds > repeatRounds:
		fresh = r.freshDue(now)
	case d.rounds > 0 && !stranded:
		want -= r.repeat(now, want)
	case dialling && r.wait.presumeAt != 0:
		fresh = want
	case dialling && now < r.note.balancedUntil:
		fresh = 1 // or every dial would go to the backend of the ring's first port
	}
	r.draw(now, want, fresh)
	r.cl.out.suspect = false
	d.at, d.last = now+timer.Backoff(wait, d.rounds, most), now
	d.rounds++
	return d.at
}

// firstWidth returns how many ports look for a first session.
func (r *remote) firstWidth() int {
	if r.wait.presumeAt != 0 || r.cl.greeting > crowd {
		return min(fewPorts, r.width(nil))
	}
	return r.width(nil)
}

// wanted returns how many more ports to the dialled address the sessions need,
// and whether it is because one has no path that works.
func (r *remote) wanted(now time.Duration) (want int, stranded bool) {
	for _, s := range r.sessions {
		lost := s.AllPathsDown()
		// An idle session that works can make do with what it has.
		if !s.used() || !lost && !s.validating && (s.moved() || now-s.LastActive() >= time.Second) {
			continue
		}
		good := s.Slots() &^ s.directSlots &^ s.bad(now)
		if n := r.width(s) - good.Len(); n > 0 && lost {
			// Few routes work, and a hello needs one in each direction.
			want, stranded = max(want, 2*r.width(nil)), true
		} else {
			want = max(want, n)
		}
	}
	return want, stranded
}

// hunt returns how many of the wanted hellos a server may get that does not answer,
// and the longest wait for the next round.
func (r *remote) hunt(now time.Duration, want int, dialling bool) (n int, most time.Duration) {
	own, all, cost, debt := &r.note.hellos, &r.cl.hunts, strandedWait, ringSize*strandedWait
	if dialling {
		cost, debt = huntWait, (ringSize+repeatRounds*initialPaths)*huntWait
	}
	own.Forgive(now, debt)
	if slices.ContainsFunc(r.sessions, func(s *clientSession) bool { return s.Heard() > r.draws.last }) {
		*own = timer.Bucket{}
	}
	n, most = min(want, own.Room(now, cost, debt)), huntWait
	early := r.draws.rounds <= repeatRounds // nothing says yet that it is gone
	if !early || !dialling {
		if room := all.Room(now, huntCost, time.Second); room < n {
			n, most = min(room, 1), time.Second
		}
		all.Spend(now, time.Duration(n)*huntCost)
	}
	if r.cl.out.suspect = !early; early && (dialling || r.draws.rounds == 0) {
		n = max(n, min(want, fewPorts)) // so that the silent cannot crowd it out
	}
	own.Spend(now, time.Duration(n)*cost)
	return n, most
}

// repeat greets up to n unanswered ports again, those that have waited longest
// first, and returns how many.
func (r *remote) repeat(now time.Duration, n int) (sent int) {
	for ; sent < n; sent++ {
		var oldest *port
		for _, pt := range r.ports {
			if pt.s == nil && !pt.target.direct() && pt.greeted < now && (oldest == nil || pt.greeted < oldest.greeted) {
				oldest = pt
			}
		}
		if oldest == nil {
			break
		}
		r.greet(now, oldest)
	}
	return sent
}

// draw greets on n further ports, the first so many of them fresh ones, to the
// targets that have the fewest good ones. Where no port is left it repeats hellos.
func (r *remote) draw(now time.Duration, n, fresh int) {
	if n <= 0 {
		return
	}
	r.makeRoom(now, n)
	r.countGoodPorts(now)
	var failure error
	drawn := 0
	for i := range min(n, ringSize-r.greeting()) {
		t := slices.MinFunc(r.targets, func(a, b *target) int {
			if a.ports != b.ports {
				return a.ports - b.ports
			}
			return a.drawn - b.drawn
		})
		t.ports++
		t.drawn++
		ok, err := r.openPort(now, t, i < fresh)
		if ok {
			drawn++
		}
		if err != nil {
			failure = err
			r.cl.warn(now, err)
		}
	}
	r.repeat(now, n-drawn)
	if failure != nil && r.greeting() == 0 && r.unserved() {
		r.wait.fresh = true
		r.refuse(now, failure, 0)
	}
}

func (r *remote) countGoodPorts(now time.Duration) {
	if len(r.targets) == 1 {
		return
	}
	for _, t := range r.targets {
		t.ports = 0
	}
	for _, pt := range r.ports {
		if pt.s == nil && pt.greeted == now || pt.s != nil && !pt.s.bad(now).Has(pt.slot) {
			pt.target.ports++
		}
	}
}

// makeRoom ends sessions without connections until n more ports fit.
func (r *remote) makeRoom(now time.Duration, n int) {
	full := func() bool {
		return len(r.ports)+n > maxPorts || len(r.ports)+n > ringSize && r.cl.sockets.extra+n > extraSockets
	}
	for i := len(r.sessions) - 1; i >= 0 && len(r.sessions) > 1 && full(); i-- {
		if s := r.sessions[i]; !s.used() {
			s.leave(now)
		}
	}
}

// openPort greets t from one more socket, and reports whether it found one.
func (r *remote) openPort(now time.Duration, t *target, fresh bool) (ok bool, err error) {
	cl, sp := r.cl, &r.cl.sockets
	if len(r.ports) >= maxPorts {
		return false, nil
	}
	// An unconnected socket would not tell that there is no route.
	if !t.routed && !t.direct() && r.unserved() {
		if err := cl.host.CheckRoute(t.local, t.remote); err != nil {
			return false, err
		}
		t.routed = true
	}
	var s *socket
	if fresh {
		s, _ = sp.takeFresh(t, r.balanced) // the ring may do instead
	}
	if s == nil {
		s, fresh, err = sp.take(now, t, func(s *socket) bool {
			// Two sessions cannot share a four-tuple, nor two addresses of one host a NAT's entry.
			return cl.ports[keyOf(Route{Socket: s.ID, Remote: t.remote})] != nil ||
				slices.ContainsFunc(r.ports, func(pt *port) bool { return pt.socket == s })
		})
	}
	// Sessions with other instances may hold much of the ring.
	if s == nil && err == nil && (t.direct() || len(r.sessions) > 1 || len(r.sessions) == 1 && r.sessions[0].leaving()) {
		s, err = sp.takeFresh(t, true)
	}
	if s == nil {
		return false, err
	}
	pt := &port{r: r, socket: s, target: t, hello: cl.rand.Uint64(), opened: now}
	r.ports, cl.ports[keyOf(pt.route())] = append(r.ports, pt), pt
	r.wait.fresh = r.wait.fresh || fresh && !t.direct()
	cl.greeting++
	r.greet(now, pt)
	return true, err
}

func (r *remote) greet(now time.Duration, pt *port) {
	try, size := pt.tries%helloMemory, framing.HelloSize
	pt.tries++
	pt.sentAt[try], pt.greeted = now, now
	if r.cl.cfg.FullHellos && r.unserved() && !pt.target.direct() {
		size = BasePacketSize
	}
	r.cl.sendPadded(pt.route(), &framing.Header{Type: framing.TypeHello, ID: pt.hello + uint64(try)}, size)
}

func (cl *Client) warn(now time.Duration, err error) {
	if now >= cl.warnAt {
		cl.warnAt = now + time.Minute
		cl.cfg.Logger.LogAttrs(context.Background(), slog.LevelWarn, "cannot open a source port", slog.String("error", err.Error()))
	}
}
