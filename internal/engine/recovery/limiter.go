package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// An endpoint may send probeBurst probes at once, and one for each probeGap.
	probeBurst = 512
	probeGap   = 250 * time.Microsecond
	// Its sessions may time out timeoutBurst times at once, and once for each
	// timeoutGap, before their timeouts are stretched.
	timeoutBurst = 128
	timeoutGap   = 2 * time.Millisecond
	// fewSessions cannot swamp a host. Each further one may add sessionSlack, which is
	// several times what a host spends on a small call.
	fewSessions  = 16
	sessionSlack = 250 * time.Microsecond
	// freshSilence is how long a silent peer's timeouts count. Later ones are sparse,
	// and must not slow the recovery of live peers.
	freshSilence = time.Second
)

// ProbeLimiter keeps the sessions of an endpoint from swamping it. When a host falls
// behind they all time out together, and their probes and the answers would keep it
// behind for good. So their timeouts are stretched until they are few, and probes
// of all kinds have a bound. The zero value is full.
type ProbeLimiter struct {
	probes, timeouts timer.Bucket
	sessions         int
	mostSlack        time.Duration
}

// Share sets the number of sessions, which give up after the given silence.
func (r *ProbeLimiter) Share(sessions int, timeout time.Duration) {
	r.sessions = sessions
	r.mostSlack = min(time.Duration(max(sessions-fewSessions, 0))*sessionSlack, timeout/16)
}

// Slack returns what is added to every session's timeout.
func (r *ProbeLimiter) Slack(now time.Duration) time.Duration {
	return max(0, min(r.timeouts.Debt(now)-timeoutBurst*timeoutGap, r.mostSlack))
}

// timedOut counts a timeout of a peer that has owed an answer for so long.
func (r *ProbeLimiter) timedOut(now, silence time.Duration) {
	if silence < freshSilence+r.Slack(now) {
		r.timeouts.Spend(now, timeoutGap)
		r.timeouts.Forgive(now, timeoutBurst*timeoutGap+2*r.mostSlack)
	}
}

// has reports whether so many probes may leave. Half of the ration is kept for those
// that are first after an answer, so that silent peers cannot crowd out live ones.
func (r *ProbeLimiter) has(now time.Duration, probes int, first bool) bool {
	most := probeBurst * probeGap
	if !first {
		most /= 2
	}
	return r.probes.Room(now, probeGap, most) >= probes
}

// take is like has, and counts the probes if they may leave.
func (r *ProbeLimiter) take(now time.Duration, probes int, first bool) bool {
	ok := r.has(now, probes, first)
	if ok {
		r.probes.Spend(now, time.Duration(probes)*probeGap)
	}
	return ok
}
