package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// refreshInterval is the longest that a client leaves a port unused, with
	// time for retries inside the 30 s after which a NAT forgets it.
	refreshInterval = 20 * time.Second
	// firstKeepAlive is the silence after traffic that draws a client's first ping.
	// If a NAT has just moved it, nothing else tells the server where it is. It waits
	// sessionKeepAlive for each session if that is longer, or a client with thousands
	// would send more of these than calls.
	firstKeepAlive   = 250 * time.Millisecond
	sessionKeepAlive = time.Millisecond
	// reportTries is the fewest timeouts that a peer gets for a report, if it is heard.
	reportTries = 8
)

// Liveness is when one end pings an idle peer, and when it gives up (§4).
type Liveness struct {
	timeout     time.Duration
	first, last time.Duration // the wait before a keep-alive doubles from one to the other
	refresh     time.Duration // the longest that a path stays unused; 0: any time
}

// ServerLiveness leaves several tries before the given timeout.
func ServerLiveness(timeout time.Duration) Liveness {
	return Liveness{timeout: timeout, first: timeout / 5, last: timeout / 5}
}

// ClientLiveness pings sooner than a server would, so that only one end has to.
func ClientLiveness(timeout time.Duration) Liveness {
	return Liveness{timeout: timeout, first: firstKeepAlive, last: timeout / 5 * 3 / 4, refresh: refreshInterval}
}

// OnPacket notes that the peer has been heard.
func (l *History[T]) OnPacket(now time.Duration) {
	l.heard, l.asked = now, timer.Never
	l.excused = 0
}

// Excuse notes a time, up to now, in which our process did not run. It is
// not the peer's silence.
func (l *History[T]) Excuse(now, pause time.Duration) {
	l.excused += pause
	if pause > l.liveness.timeout/5 {
		l.resumed = now
	}
	if l.asked != timer.Never {
		l.asked += pause
	}
}

// LimitKeepAlive has an idle peer pinged after at most d from now on.
func (l *History[T]) LimitKeepAlive(d time.Duration) { l.liveness.last = min(l.liveness.last, d) }

// OnPayload notes that the peer has sent a symbol.
func (l *History[T]) OnPayload(now time.Duration) { l.active = now }

// Heard returns when the last packet came.
func (l *History[T]) Heard() time.Duration { return l.heard }

// Reported returns when the peer last told of a packet that had reached it.
func (l *History[T]) Reported() time.Duration { return l.reported }

// Asked returns since when the peer has owed an answer, or Never.
func (l *History[T]) Asked() time.Duration { return l.asked }

// Active returns when payload last came or went.
func (l *History[T]) Active() time.Duration { return l.active }

// Expiry returns when the peer counts as dead, unless it is heard.
func (l *History[T]) Expiry() time.Duration {
	expiry := l.heard + l.excused + l.liveness.timeout
	// A peer that talks but reports nothing is as good as silent. Behind a queue of
	// seconds, though, a few lost reports take longer than the timeout.
	wait := max(l.liveness.timeout, reportTries*l.rtt.Timeout())
	for _, p := range l.paths {
		if p != nil && p.InFlight > 0 && p.sent.At(0).state == flying {
			expiry = min(expiry, max(p.sent.At(0).time+l.excused, l.resumed, l.reported+l.excused)+wait)
		}
	}
	return expiry
}

// Resting reports that a keep-alive has just left, and no payload for a while.
func (l *History[T]) Resting(now time.Duration) bool {
	return l.prober.aliveAt == now && now-l.active > time.Second
}

// keepAlive pings a peer that has been silent. Timeouts repeat the ping.
func (l *History[T]) keepAlive(now time.Duration) time.Duration {
	first := max(l.liveness.first, time.Duration(l.limiter.sessions)*sessionKeepAlive)
	interval := min(max(2*(l.heard-l.active), first+l.rtt.Timeout()), l.liveness.last)
	since := max(l.heard, l.prober.aliveAt)
	if now < since+interval {
		return since + interval
	}
	if !l.Silent() && (now-l.heard >= l.liveness.last || l.limiter.take(now, 1, false)) {
		l.ping(now, l.nextInTurn(), false)
	}
	l.prober.aliveAt = now
	return now + interval
}
