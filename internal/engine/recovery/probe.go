package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// symbolProbes is how many timeouts in a row are answered with symbols.
	symbolProbes = 2
	// wideProbes is how many after those are answered on every path. A peer that
	// stays silent is probed sparingly.
	wideProbes = 2
	// longSilence is when a timeout draws only one ping.
	longSilence = 10 * time.Second
	// leastPutOff is the least that a timeout waits for the ration.
	leastPutOff = 5 * time.Millisecond
	// strandedAfter is about how long no path may answer before all are replaced.
	strandedAfter = 50 * time.Millisecond
	// ScoutInterval is the least time between two scouts.
	ScoutInterval = 2 * time.Millisecond
	// After scoutIdle without payload, scoutEvery packets must have left since the last.
	// What a scout learns is stale by the next of such rare calls.
	scoutIdle  = 100 * time.Millisecond
	scoutEvery = 8
)

// prober holds the timers for the packets that a session sends to learn
// something: after a timeout, on paths that are down or stale, and when idle.
type prober struct {
	since    time.Duration // the latest flying packet, or news of one
	timeouts int           // in a row
	putOff   time.Duration // the ration has put the next timeout off until then
	revived  bool          // the peer has just answered after a long silence
	turn     int           // the slot that was probed last
	scoutAt  time.Duration
	scouted  uint64        // the order of the latest scout
	aliveAt  time.Duration // the latest keep-alive
	bad      paths.Mask    // as last logged and told to the peer
}

func (p *prober) answered(now time.Duration) {
	p.revived = p.revived || p.timeouts > symbolProbes
	p.since, p.timeouts, p.putOff = now, 0, 0
}

// Silent reports that the peer has left several probes unanswered.
func (l *History[T]) Silent() bool { return l.prober.timeouts > symbolProbes }

// Stranded reports that none of the session's paths seems to work.
func (l *History[T]) AllPathsDown() bool {
	return l.Silent() && timer.Backoff(l.rtt.Timeout(), l.prober.timeouts, timer.Never) > strandedAfter
}

// Stale reports that no packet has been sent or reported for so long that what
// is known of the paths may be wrong.
func (l *History[T]) Stale(now time.Duration) bool { return now-l.prober.since > timer.MaxBackoff/2 }

// KnownBad returns the paths that were Bad when last reviewed.
func (l *History[T]) KnownBad() paths.Mask { return l.prober.bad }

// Probe sends the probes that are due, and returns when the next is.
func (l *History[T]) Probe(now time.Duration) time.Duration {
	if l.active == now && now >= l.prober.scoutAt {
		l.scout(now)
	}
	l.checkECN(now)
	if l.prober.revived {
		// A paused peer's buffer may have overflowed, and its late reports have
		// stretched the timeout. Ask now what is missing.
		l.prober.revived = false
		for p := range l.Paths {
			if p.InFlight > 0 && l.limiter.take(now, 1, false) {
				l.ping(now, p, true)
			}
		}
	}
	next := min(l.keepAlive(now), l.probePaths(now))
	if l.flying > 0 && now >= l.timeoutAt() {
		l.onTimeout(now)
	}
	if l.flying > 0 {
		next = min(next, l.timeoutAt())
	}
	return next
}

func (l *History[T]) ping(now time.Duration, p *Path[T], urgent bool) {
	priority := 0
	if urgent && l.priorities > 1 { // it must not overtake the packets that it asks about
		for q := range l.Paths {
			for i := range q.sent.Len() {
				if sent := q.sent.At(i); sent.state == flying {
					priority = max(priority, int(sent.priority))
				}
			}
		}
	}
	l.sender.Ping(now, Ping{Slot: p.Slot, Urgent: urgent, Priority: priority})
}

func (l *History[T]) timeoutAt() time.Duration {
	wait := timer.Backoff(l.rtt.Timeout(), l.prober.timeouts, min(timer.MaxBackoff, l.liveness.timeout/5))
	return max(l.prober.since+wait, l.prober.putOff)
}

// onTimeout answers silence with two packets, on paths taken in turn. Their
// report shows which packets before them are missing.
func (l *History[T]) onTimeout(now time.Duration) {
	pr := &l.prober
	wide := pr.timeouts >= symbolProbes && pr.timeouts < symbolProbes+wideProbes
	probes := 2
	if wide {
		probes = len(l.paths)
	} else if now-l.heard > longSilence {
		probes = 1
	}
	if waited := now - pr.since; !l.limiter.take(now, probes, pr.timeouts == 0) {
		if wide, probes = false, 2; waited < l.liveness.timeout/10 { // however many peers are silent, each gets some tries
			pr.putOff = now + min(max(waited, leastPutOff), l.liveness.timeout/10)
			return
		}
	}
	l.limiter.timedOut(now, now-l.asked)
	if pr.timeouts++; l.Silent() {
		l.ecn.on = false // in case that is what gets dropped
	}
	switch {
	case l.Silent() && !wide:
		for range probes {
			l.ping(now, l.nextOfAll(), true)
		}
	case wide:
		// Small packets on every path get through whatever still can.
		for p := range l.Paths {
			l.ping(now, p, true)
		}
	default:
		payload, ok := l.oldestInFlight()
		for range 2 {
			p := l.nextInTurn()
			if !ok || !p.Up() || !l.sender.Retry(now, payload, p.Slot) {
				l.ping(now, p, true)
			}
		}
	}
	pr.since = now
}

// nextOfAll returns the next path, up or down.
func (l *History[T]) nextOfAll() *Path[T] {
	for {
		l.prober.turn = (l.prober.turn + 1) % len(l.paths)
		if p := l.paths[l.prober.turn]; p != nil {
			return p
		}
	}
}

// nextInTurn returns the next path that is up, or any if none is. One with nothing
// in flight goes first: the others may be what has failed.
func (l *History[T]) nextInTurn() (best *Path[T]) {
	for i := range l.paths {
		p := l.paths[(l.prober.turn+1+i)%len(l.paths)]
		if p != nil && (best == nil || p.Up() && (!best.Up() || p.InFlight == 0 && best.InFlight > 0)) {
			best = p
		}
	}
	l.prober.turn = best.Slot
	return best
}

// oldestInFlight returns the open payload that has been out longest.
func (l *History[T]) oldestInFlight() (oldest T, ok bool) {
	order := l.order + 1
	for p := range l.Paths {
		for i := 0; i < p.sent.Len() && p.sent.At(i).order < order; i++ {
			if sent := p.sent.At(i); sent.state == flying && sent.payload.Open() {
				oldest, order, ok = sent.payload, sent.order, true
			}
		}
	}
	return oldest, ok
}

// scout measures a path that carried nothing lately, and reviews which are bad.
func (l *History[T]) scout(now time.Duration) {
	pr := &l.prober
	worth := now-pr.scoutAt < scoutIdle || l.order >= pr.scouted+scoutEvery
	pr.scoutAt = now + max(ScoutInterval, l.rtt.smoothed/2)
	if slot, ok := l.set.Scout(now); ok && worth && l.limiter.take(now, 1, false) {
		l.ping(now, l.paths[slot], false)
		pr.scouted = l.order
	}
	bad := l.set.Bad(now)
	for p := range l.Paths {
		if bad.Has(p.Slot) && !pr.bad.Has(p.Slot) {
			l.logPath("path bad", p)
		}
	}
	pr.bad = bad
}

// probePaths pings the paths that are down, with backoff, and a client's idle ports.
func (l *History[T]) probePaths(now time.Duration) time.Duration {
	next := timer.Never
	if l.Silent() { // timeouts take the paths in turn
		return next
	}
	for _, p := range l.paths {
		if p == nil || p.Up() && l.liveness.refresh == 0 {
			continue
		}
		if now >= l.pingAt(p) {
			// A path that is down can wait, but for the ping that keeps its port known.
			if p.Up() || now-p.lastSent >= refreshInterval || l.limiter.take(now, 1, false) {
				l.ping(now, p, !p.Up())
			}
			if !p.Up() {
				p.pings++
			}
		}
		next = min(next, max(l.pingAt(p), now+granularity))
	}
	return next
}

func (l *History[T]) pingAt(p *Path[T]) time.Duration {
	if p.Up() {
		return p.lastSent + l.liveness.refresh
	}
	return p.lastSent + timer.Backoff(l.rtt.Timeout(), p.pings, refreshInterval)
}
