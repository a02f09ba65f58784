package client

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// This file decides when a remote sends hellos to the dialled address (§4). They leave
// in rounds, for one of four purposes:
//
//	purpose    when                         ports in a round      interval
//	dial       callers have no session      all, fewPorts, one    10 ms, doubling to 200 ms
//	recover    a session has no path up     fewPorts              200 ms, doubling to 500 ms
//	widen      a session lacks good paths   those that it lacks   10 ms, doubling to 5 s
//	discover   a dial has found a session   one                   with each dial
//
// A server that does not answer may be overloaded, so the first two send few hellos.

const (
	firstInterval    = 10 * time.Millisecond
	maxDialInterval  = 200 * time.Millisecond
	maxWidenInterval = 5 * time.Second
	// fewPorts is the size of a round for an address that may not answer.
	fewPorts = 2
	// earlyRounds is how many rounds assume that a hello or its answer was merely lost.
	// Later ones try other ports, and so other routes.
	earlyRounds = 3
	// helloBurst is the size of a round that looks for one instance among many. It is also
	// how many dials in a row each discover, before one a second.
	helloBurst = 16

	// A port waits for its answer for slowAnswer. Beside a session that answers, it
	// waits for a few timeouts, but at least quickAnswer.
	slowAnswer  = 8 * time.Second
	quickAnswer = 100 * time.Millisecond

	// An address that is not known to have many instances gets one fresh socket in each
	// freshInterval, and all such addresses together may have spareSockets of them.
	freshInterval = 2 * time.Second
	spareSockets  = 6
)

// backoff spaces rounds of hellos.
type backoff struct {
	at     time.Duration // of the next round
	rounds int           // so far
}

// due reports whether a round should leave now. It starts afresh after a second without need.
func (b *backoff) due(now time.Duration) bool {
	if now > b.at+time.Second {
		b.rounds = 0
	}
	return now >= b.at
}

// advance counts a round, and returns when the next is due. The wait doubles from first up to most.
func (b *backoff) advance(now, first, most time.Duration) time.Duration {
	b.at, b.rounds = now+timer.Backoff(first, b.rounds, most), b.rounds+1
	return b.at
}

func (b *backoff) early() bool { return b.rounds < earlyRounds }

// helloSchedule is when a remote may next send hellos for each purpose.
type helloSchedule struct {
	recover, widen backoff // that for dials is in the history
	discover       timer.Bucket
	direct         timer.Bucket // for all direct addresses of the remote's sessions
	freshAt        time.Duration
}

// helloLimiter bounds a client's unanswered hellos to all addresses together: a thousand
// at once, and a thousand a second.
type helloLimiter struct{ timer.Bucket }

func (l *helloLimiter) take(now time.Duration, n int) int {
	n = min(n, l.Room(now, time.Millisecond, time.Second))
	l.Spend(now, time.Duration(n)*time.Millisecond)
	return n
}

func (l *helloLimiter) refund(now time.Duration) { l.Spend(now, -time.Millisecond) }

// A round is hellos that leave together.
type round struct {
	ports  int
	fresh  int  // of them, from outside the ring
	repeat bool // pending ports go first
	hello
}

// maintainPorts closes unanswered ports, sends the hellos that are due, and returns when
// to do so again.
func (r *remote) maintainPorts(now time.Duration) time.Duration {
	interval, wait, dialling := firstInterval, slowAnswer, r.needsSession()
	if len(r.sessions) > 0 {
		if interval = max(interval, r.sessions[0].Timeout()); !dialling && !r.sessions[0].Silent() {
			wait = max(quickAnswer, 4*interval)
		}
	}
	r.hellos.expire(now, wait)
	next, missing, down := engine.Never, 0, false
	for _, s := range r.sessions {
		next = min(next, s.maintainDirect(now, wait))
		missing, down = max(missing, s.missingPaths(now)), down || s.used() && s.AllPathsDown()
	}
	switch {
	case dialling:
		next = min(next, r.dialRound(now, interval))
	case missing > 0:
		next = min(next, r.widenRound(now, interval, missing))
	case down:
		next = min(next, r.recoverRound(now, interval))
	}
	return min(next, r.hellos.expire(now, wait))
}

func (r *remote) dialRound(now, interval time.Duration) time.Duration {
	b := &r.history.dial
	if !b.due(now) {
		return b.at
	}
	rd := round{ports: min(fewPorts, r.width(fewPorts)), repeat: b.early()}
	switch {
	case !b.early():
		rd.ports, rd.fresh = 1, r.freshDue(now)
	case b.rounds > 0:
	case r.waiters.state == refusedEarlier:
		rd.fresh = fewPorts
	case now < r.history.balancedUntil:
		rd.fresh = 1 // or every dial would go to the backend of the ring's first port
		fallthrough
	default:
		rd.ports = r.width(engine.InitialPaths)
	}
	if b.rounds == 0 {
		if err := r.targets.checkRoute(r.cl.host); err != nil { // an unconnected socket would not tell
			r.waiters.fail(err)
			return engine.Never
		}
	}
	r.history.silent = true
	return r.sendLimited(now, rd, b, interval, maxDialInterval)
}

// recoverRound looks for a route that works. Behind a load balancer only some ports
// reach the session's instance, so it takes more.
func (r *remote) recoverRound(now, interval time.Duration) time.Duration {
	b, n := &r.schedule.recover, min(fewPorts*len(r.sessions), helloBurst)
	if !b.due(now) {
		return b.at
	}
	return r.sendLimited(now, round{ports: n, fresh: r.freshPorts(now, b, n)}, b, max(interval, maxDialInterval), timer.MaxBackoff)
}

// sendLimited sends a round to an address that has not answered, as far as the client's
// limiter allows, and returns when the next is due. Early rounds always get a few hellos,
// so that silent servers cannot starve the others.
func (r *remote) sendLimited(now time.Duration, rd round, b *backoff, first, most time.Duration) time.Duration {
	n := r.cl.limiter.take(now, rd.ports)
	if b.early() {
		n = max(n, min(rd.ports, fewPorts))
	} else if n < rd.ports {
		most = time.Second
	}
	rd.ports, rd.suspect = n, !b.early()
	r.sendHellos(now, rd)
	return b.advance(now, first, most)
}

func (r *remote) widenRound(now, interval time.Duration, missing int) time.Duration {
	b := &r.schedule.widen
	if n := len(r.hellos.pending); n > 0 { // their answers may be all that is missing
		b.at = max(b.at, r.hellos.pending[n-1].lastHello()+interval)
	}
	if !b.due(now) {
		return b.at
	}
	if !b.early() && len(r.sessions) == 1 {
		r.sessions[0].keepFreshSockets()
	}
	r.sendHellos(now, round{ports: missing, fresh: r.freshPorts(now, b, missing), repeat: b.early()})
	return b.advance(now, interval, maxWidenInterval)
}

// discover may open one more port, so that new backends of a load balancer are found.
func (r *remote) discover(now time.Duration) {
	if q := &r.schedule.discover; q.Room(now, time.Second, helloBurst*time.Second) > 0 && !r.targets.explicit && r.has(answering) {
		q.Spend(now, time.Second)
		r.sendHellos(now, round{ports: 1, fresh: r.freshDue(now)})
	}
}

// freshPorts returns how many of a round's n ports should come from outside the ring.
// A load balancer may have tied what is left of the ring to other backends.
func (r *remote) freshPorts(now time.Duration, b *backoff, n int) int {
	switch {
	case b.early():
		return 0
	case r.balanced:
		return n
	}
	return r.freshDue(now)
}

func (r *remote) freshDue(now time.Duration) int {
	if now < r.schedule.freshAt || r.cl.ports.sockets.spares() >= r.maxSpare() {
		return 0
	}
	r.schedule.freshAt = now + freshInterval
	return 1
}

// maxSpare returns how many spare sockets the client may have before this remote gets no
// fresh one. Half of them are kept for dials.
func (r *remote) maxSpare() int {
	switch {
	case len(r.sessions) > 1 || len(r.sessions) == 1 && r.sessions[0].state() == leaving:
		return maxFresh // sessions with other instances may hold much of the ring
	case r.needsSession():
		return spareSockets
	}
	return spareSockets / 2
}

func (r *remote) width(wanted int) int { return r.targets.width(r.cl.Config(), wanted) }

// sendHellos sends a round, to the targets that have the fewest good paths. Where no
// further port can be had, it repeats the hellos of pending ones.
func (r *remote) sendHellos(now time.Duration, rd round) {
	dialling := r.needsSession()
	if dialling && r.cl.Config().FullHellos {
		rd.size = engine.BasePacketSize
	}
	if rd.repeat {
		rd.ports -= r.hellos.resend(now, rd.ports, rd.hello)
	}
	r.makeRoom(now, rd.ports)
	load := make(map[*target]int)
	for _, s := range r.sessions {
		s.countGoodPaths(now, load)
	}
	var failure error
	for i := range min(rd.ports, ringSize-len(r.hellos.pending)) {
		if pt, err := r.ports.open(now, r.targets.pick(load), i < rd.fresh, r.maxSpare()); pt != nil {
			r.hellos.send(now, pt, rd.hello)
			rd.ports--
		} else if err != nil {
			failure = err
		}
	}
	r.hellos.resend(now, rd.ports, rd.hello)
	if failure != nil && dialling && len(r.hellos.pending) == 0 {
		r.waiters.refuse(now, failure)
	}
}

// makeRoom ends sessions without connections until n more ports fit.
func (r *remote) makeRoom(now time.Duration, n int) {
	for len(r.sessions) > 1 && !r.ports.hasRoom(n) {
		i := slices.IndexFunc(r.sessions, func(s *session) bool { return !s.used() })
		if i < 0 {
			return
		}
		r.sessions[i].Leave(now)
	}
}
