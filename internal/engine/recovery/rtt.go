package recovery

import "time"

const (
	// FeedbackDelay is the longest that feedback waits for company (§5).
	FeedbackDelay = 200 * time.Microsecond
	// granularity is the least slack on any timer, for scheduling jitter.
	granularity = 100 * time.Microsecond
	// leap is the most timeouts that one round of samples counts for.
	leap = 4
	// leastLifetime is how long a least RTT stands; routes change. It stands
	// longer for a sender that is backlogged, whose own queue would pass for the route.
	leastLifetime = 10 * time.Second
)

// RTT follows the round-trip time over all paths of a session. It keeps the
// network's part apart from the time that packets wait in either host.
type RTT struct {
	smoothed  time.Duration
	deviation time.Duration
	least     time.Duration
	nextLeast time.Duration // the least since leastAt
	leastAt   time.Duration
	measured  bool
	stall     time.Duration // smoothed wait in the hosts, beyond FeedbackDelay
	slack     time.Duration

	// A pause that a peer does not own up to looks like one round of long samples.
	// So none counts for more than ceiling, which moves once in a round trip.
	ceiling   time.Duration
	ceilingAt time.Duration
}

// newRTT starts from a guess, which the first sample replaces.
func newRTT(guess time.Duration) RTT {
	return RTT{smoothed: guess, deviation: guess / 2, least: guess, nextLeast: guess}
}

// sample takes the round trip of a packet that left at the given time, and
// returns what it counted for.
func (r *RTT) sample(now, left, rtt time.Duration, backlogged bool) time.Duration {
	if !r.measured {
		*r = newRTT(min(rtt, leap*r.Timeout()))
		r.leastAt, r.measured = now, true
	}
	if left >= r.ceilingAt {
		r.ceiling, r.ceilingAt = leap*r.Timeout(), now
	}
	if rtt = min(rtt, r.ceiling); leap*leap*rtt+time.Millisecond < r.least {
		*r = RTT{smoothed: rtt, deviation: rtt, least: rtt, nextLeast: rtt, leastAt: now, measured: true} // all before was a pause
	}
	r.deviation += ((rtt - r.smoothed).Abs() - r.deviation) / 8
	r.smoothed += (rtt - r.smoothed) / 16
	if now-r.leastAt > leastLifetime && !backlogged {
		r.least, r.nextLeast, r.leastAt = r.nextLeast, rtt, now
	}
	r.least, r.nextLeast = min(r.least, rtt), min(r.nextLeast, rtt)
	return rtt
}

// sampleStall takes the time that a packet and its report waited in the hosts.
func (r *RTT) sampleStall(stall time.Duration) {
	r.stall += (min(max(stall-FeedbackDelay, 0), max(r.ceiling, leap*FeedbackDelay)) - r.stall) / 16
}

// Timeout returns how long an answer may take before we ask again.
func (r *RTT) Timeout() time.Duration {
	return r.smoothed + max(4*r.deviation, granularity) + FeedbackDelay + 2*r.stall + r.slack
}

// SetSlack lengthens Timeout, for a reason that lies outside the session.
func (r *RTT) SetSlack(slack time.Duration) { r.slack = slack }

// Smoothed returns the recent mean.
func (r *RTT) Smoothed() time.Duration { return r.smoothed }

// Least returns the round trip without queues.
func (r *RTT) Least() time.Duration { return r.least }

// Unqueued returns the longest round trip that need not have stood in a queue. On a
// short, fast path a full queue takes less time than a host's jitter. In doubt it is
// a queue there, since even a small window is fast over such a round trip.
func (r *RTT) Unqueued() time.Duration {
	return r.least + max(r.least/32, min(r.least/8, granularity/4))
}
