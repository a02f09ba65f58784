package recovery

import (
	"cmp"
	"time"
)

const (
	// granularity is the least margin on any timer, for scheduling jitter.
	granularity = 100 * time.Microsecond
	// maxJump is the most timeouts that the samples of one round trip can count for.
	maxJump = 4
	// minLifetime is how long the minimum round trip is kept, since routes change.
	minLifetime = 10 * time.Second
)

// RTT estimates the round-trip time over all paths of a session. It keeps the time in the
// network apart from the time that a packet and its ACK wait in the two hosts. Only the
// first says anything about congestion, but a timeout must allow for both.
type RTT struct {
	// AckDelay is how long the peer may hold an ACK on purpose. The caller keeps it up to date.
	AckDelay time.Duration

	smoothed  time.Duration
	deviation time.Duration
	min       time.Duration
	nextMin   time.Duration // the minimum since minAt
	minAt     time.Duration
	measured  bool
	hostDelay time.Duration // smoothed wait in the hosts, beyond AckDelay

	// One pause of the peer must not leave a long timeout behind, but a peer that stays slow must
	// soon get one. So samples are cut down to a ceiling, which rises when two successive
	// round trips have been slow.
	lastRound time.Duration // the timeout when ceiling was set, or that round trip if it was longer
	ceiling   time.Duration
	ceilingAt time.Duration
}

// newRTT starts from a guess, which the first sample replaces.
func newRTT(guess time.Duration) RTT {
	return RTT{AckDelay: ShortAckDelay, smoothed: guess, deviation: guess / 2, min: guess, nextMin: guess}
}

// onAck starts the samples of a packet that left at sentAt, and has just been acknowledged.
func (r *RTT) onAck(now, sentAt time.Duration) {
	if sentAt >= r.ceilingAt {
		round := max(r.Timeout(), now-sentAt)
		r.ceiling, r.ceilingAt, r.lastRound = maxJump*min(round, cmp.Or(r.lastRound, r.Timeout())), now, round
	}
}

// sample takes a round trip in the network, and returns the value used.
// The minimum does not expire while the sender is backlogged, or it would rise by the
// sender's own queue.
func (r *RTT) sample(now, rtt time.Duration, backlogged bool) time.Duration {
	rtt = min(rtt, r.ceiling)
	// A sample far below the minimum shows that all earlier ones were taken during a pause.
	if !r.measured || maxJump*maxJump*rtt+time.Millisecond < r.min {
		r.smoothed, r.deviation, r.min, r.nextMin, r.minAt, r.measured = rtt, rtt/2, rtt, rtt, now, true
	}
	r.deviation += ((rtt - r.smoothed).Abs() - r.deviation) / 8
	r.smoothed += (rtt - r.smoothed) / 16
	if now-r.minAt > minLifetime && !backlogged {
		r.min, r.nextMin, r.minAt = r.nextMin, rtt, now
	}
	r.min, r.nextMin = min(r.min, rtt), min(r.nextMin, rtt)
	return rtt
}

// sampleHostDelay takes the time that a packet and its ACK waited in the hosts. The estimate
// rises faster than it falls, so that an overloaded peer soon stops getting needless probes.
func (r *RTT) sampleHostDelay(delay time.Duration) {
	change := min(max(delay-r.AckDelay, 0), r.ceiling) - r.hostDelay
	r.hostDelay += max(change/4, change/16)
}

// Timeout returns how long an ACK may take before the sender probes: QUIC's probe timeout
// (RFC 9002 §6.2.1), with the wait in the hosts added.
func (r *RTT) Timeout() time.Duration {
	return r.smoothed + max(4*r.deviation, granularity) + r.AckDelay + 2*r.hostDelay
}

// Smoothed returns the recent mean.
func (r *RTT) Smoothed() time.Duration { return r.smoothed }

// Min returns the round trip without queues.
func (r *RTT) Min() time.Duration { return r.min }

// ShowsQueue reports whether a round trip is so far above the minimum that the packet has
// probably stood in a queue.
func (r *RTT) ShowsQueue(rtt time.Duration) bool { return rtt > r.min+r.min/8 }

// HasStandingQueue reports whether most recent round trips show a queue. The mean alone would
// also rise with a few late packets, as on a path that reorders.
func (r *RTT) HasStandingQueue() bool { return r.ShowsQueue(r.smoothed - r.deviation) }
