package paths

import "time"

const (
	// lossGain is the weight of one packet in a path's loss rate.
	lossGain = 1.0 / 64
	// markGain is the same for marks, which come and go with a queue.
	markGain = 1.0 / 8
	// staleAfter is the age at which a delay sample says little: queues in a
	// datacenter fill and drain faster than this.
	staleAfter = 25 * time.Millisecond
)

// Path is the state of one path in the sending direction.
type Path struct {
	// InFlight counts the packets that are expected to arrive. The caller keeps it.
	InFlight int

	up        bool
	downSince time.Duration
	rtt       time.Duration
	deviation time.Duration
	sampled   time.Duration // when rtt was last measured
	loss      float64
	marks     float64       // recent fraction of packets with an ECN mark
	runEnd    time.Duration // losses before this time belong to the same run as the last one
}

// Reset forgets the path's past, for a new route whose delay is about rtt. The
// path is down until it is told otherwise.
func (p *Path) Reset(now, rtt time.Duration) {
	*p = Path{InFlight: p.InFlight, downSince: now, rtt: rtt, deviation: rtt / 4, sampled: now}
}

// Up reports whether the path carries data.
func (p *Path) Up() bool { return p.up }

// RTT returns the smoothed round-trip time.
func (p *Path) RTT() time.Duration { return p.rtt }

// Deviation returns the smoothed distance of samples from RTT.
func (p *Path) Deviation() time.Duration { return p.deviation }

// Loss returns the recent fraction of packets lost.
func (p *Path) Loss() float64 { return p.loss }

// SetUp lets the path carry data.
func (p *Path) SetUp() { p.up = true }

// SetDown takes all data off the path.
func (p *Path) SetDown(now time.Duration) {
	if p.up {
		p.up, p.downSince = false, now
	}
}

// Sample records a round-trip time. Samples on one path are sparse, so each
// weighs half, and it replaces a stale one.
func (p *Path) Sample(now, rtt time.Duration) {
	p.deviation += ((rtt - p.rtt).Abs() - p.deviation) / 4
	if p.stale(now) {
		p.rtt, p.marks = rtt, 0
		p.loss -= p.loss / 16 // A lossy path gets few packets, so its rate must also decay with time.
	} else {
		p.rtt += (rtt - p.rtt) / 2
	}
	p.sampled = now
}

// stale reports whether the latest RTT sample is too old to say much.
func (p *Path) stale(now time.Duration) bool { return now-p.sampled > staleAfter+4*p.rtt }

// Delivered records that a packet arrived.
func (p *Path) Delivered() {
	// The floor keeps the rate from decaying into slow subnormal numbers.
	if p.loss > 1e-9 {
		p.loss -= p.loss * lossGain
	}
	if p.marks > 1e-9 {
		p.marks -= p.marks * markGain
	}
}

// Marked records that the packet last Delivered had an ECN mark.
func (p *Path) Marked() { p.marks += markGain }

// Lost records that a packet did not arrive. Losses within half a round trip count as one.
// Such a run comes from a full queue, which shows in the delay and soon passes, whereas the
// loss rate is meant to find a faulty link.
func (p *Path) Lost(now time.Duration) {
	if now >= p.runEnd {
		p.loss += (1 - p.loss) * lossGain
		p.runEnd = now + p.rtt/2
	}
}
