package client

import (
	"cmp"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// This file decides when a remote sends hellos to the dialled address (§4). They leave
// in rounds, for one of four purposes. A dial's first round uses all ports, its next two
// use fewPorts, and later ones use one.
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
	// Later ones may try fresh sockets, and yield to the hellos of other addresses.
	earlyRounds = 3
	// helloBurst is the size of a round that looks for one instance among many. It is also
	// how many dials in a row may each send a hello to discover backends. After that, one
	// dial in each second may.
	helloBurst = 16

	// helloCost limits a client to a thousand unanswered hellos at once, and a thousand a second.
	helloCost = time.Millisecond

	// A port waits up to slowAnswer for its answer. If a session shows that the server is
	// answering, the port waits only a few of that session's timeouts, but at least quickAnswer.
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

// due reports whether a round should leave now. The backoff starts again if no round has
// been needed for a second.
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

// maintainPorts closes unanswered ports, sends the hellos that are due, and returns when
// to do so again.
func (r *remote) maintainPorts(now time.Duration) time.Duration {
	interval, wait, dialling := firstInterval, slowAnswer, r.needsSession()
	if len(r.sessions) > 0 {
		if interval = max(interval, r.sessions[0].Timeout()); !dialling && !r.sessions[0].PathManager.Silent() {
			wait = max(quickAnswer, 4*interval)
		}
	}
	r.expirePorts(now, wait)
	next, missing, down, waiting := engine.Never, 0, false, r.pendingPorts()
	for _, s := range r.sessions {
		for _, d := range s.directs {
			next = min(next, d.sendHellos(now))
		}
		missing, down = max(missing, s.missingPaths(now)), down || s.used() && s.PathManager.AllPathsDown()
	}
	b, n, most := &r.widening, missing, maxWidenInterval
	switch {
	case dialling:
		b, n, most = &r.history.dial, r.dialPorts(now), maxDialInterval
	case missing > 0 && len(waiting) > 0:
		// The hellos that are on their way may bring all the missing paths, so we wait for them.
		b.at = max(b.at, waiting[len(waiting)-1].lastHello()+interval)
	case missing == 0 && down:
		// Behind a load balancer only some ports reach each instance, so more sessions need more hellos.
		b, n = &r.recovery, min(fewPorts*len(r.sessions), helloBurst)
		interval, most = min(max(interval, maxDialInterval), timer.MaxBackoff), timer.MaxBackoff
	}
	if n > 0 {
		next = min(next, r.sendRound(now, b, n, interval, most))
	}
	return min(next, r.expirePorts(now, wait))
}

// dialPorts returns the size of the next round for a dial.
func (r *remote) dialPorts(now time.Duration) int {
	switch b := &r.history.dial; {
	case b.due(now) && b.rounds == 0 && r.waiters.state != refusedEarlier:
		return r.width(engine.InitialPaths)
	case b.early():
		return min(fewPorts, r.width(fewPorts))
	}
	return 1
}

// sendRound sends up to n hellos if b says that a round is due, and returns when the next
// is. The intervals double from first to most.
//
// Early rounds get a few hellos even if the client has too many unanswered ones, so that
// silent servers cannot starve the others.
func (r *remote) sendRound(now time.Duration, b *backoff, n int, first, most time.Duration) time.Duration {
	if !b.due(now) {
		return b.at
	}
	if allowed := r.cl.unanswered.Room(now, helloCost, time.Second); b.early() {
		n = min(n, max(allowed, fewPorts))
	} else if allowed < n {
		n, most = max(allowed, 0), max(most, time.Second)
	}
	r.cl.unanswered.Spend(now, time.Duration(n)*helloCost)
	r.cl.unanswered.Forgive(now, time.Second)
	// A load balancer may have tied the ring's ports to other backends, or to one that is gone.
	// So after a refusal, or when the early rounds have failed, some hellos use fresh sockets.
	fresh := 0
	switch dialling := b == &r.history.dial; {
	case r.waiters.state == refusedEarlier && b.rounds == 0, r.balanced && !b.early():
		fresh = n
	case !b.early(), dialling && now < r.history.balancedUntil:
		fresh = r.freshDue(now)
	}
	if !b.early() && len(r.sessions) == 1 {
		r.sessions[0].keepFreshSockets()
	}
	r.sendHellos(now, n, fresh, !b.early() && !r.has(answering))
	return b.advance(now, first, most)
}

// discover may open one more port, so that new backends of a load balancer are found.
func (r *remote) discover(now time.Duration) {
	if q := &r.discovery; q.Room(now, time.Second, helloBurst*time.Second) > 0 && !r.targets.explicit && r.has(answering) {
		q.Spend(now, time.Second)
		r.sendHellos(now, 1, r.freshDue(now), false)
	}
}

// freshDue returns 1 if the address may have a further fresh socket, and otherwise 0.
func (r *remote) freshDue(now time.Duration) int {
	if now < r.freshAt || r.cl.spares() >= r.maxSpare() {
		return 0
	}
	r.freshAt = now + freshInterval
	return 1
}

// maxSpare returns how many spare sockets the client may have before this remote gets no
// further fresh one. Half of spareSockets is reserved for the remotes whose callers wait.
func (r *remote) maxSpare() int {
	switch {
	case len(r.sessions) > 1 || len(r.sessions) == 1 && r.sessions[0].state() == leaving:
		return maxFresh // sessions with other instances may hold much of the ring
	case r.needsSession():
		return spareSockets
	}
	return spareSockets / 2
}

// sendHellos sends n hellos from new ports, to the targets that have the fewest good paths.
// Fresh says how many of those should have fresh sockets. If too few ports can be opened, it
// repeats the hellos of the pending ones that have waited longest. For suspect, see [engine.Batch].
func (r *remote) sendHellos(now time.Duration, n, fresh int, suspect bool) {
	size, dialling, waiting := framing.HelloSize, r.needsSession(), r.pendingPorts()
	if r.history.silent = r.history.silent || dialling; dialling && r.cl.Config.FullHellos {
		size = engine.BasePacketSize
	}
	load := make(map[*target]int)
	for _, s := range r.sessions {
		bad := s.badPaths(now)
		for slot, pt := range s.ports {
			if !bad.Has(slot) {
				load[pt.target]++
			}
		}
		// If the server is dead, its host may send only one ICMP error. A ping goes first, so
		// that the error quotes the session's ID and can end the session.
		if n > 0 && s.PathManager.AllPathsDown() && s.used() {
			s.PingSuspect(now, r.cl.rand.IntN(len(s.ports)))
		}
	}
	var failure error
	for i := range min(n, ringSize-len(waiting)) {
		pt, err := r.openPort(now, r.targets.pick(load), i < fresh, r.maxSpare())
		if failure = cmp.Or(err, failure); pt != nil {
			pt.sendHello(now, size, suspect)
			n--
		} else if idle := slices.IndexFunc(r.sessions, func(s *session) bool { return !s.used() }); idle >= 0 && len(r.sessions) > 1 {
			r.sessions[idle].Leave(now) // its ports are free for the next try
		}
	}
	for _, pt := range waiting[:min(n, len(waiting))] {
		if pt.lastHello() < now {
			pt.sendHello(now, size, suspect)
		}
	}
	if failure != nil && dialling && len(r.pendingPorts()) == 0 {
		r.waiters.refuse(now, failure)
	}
}
