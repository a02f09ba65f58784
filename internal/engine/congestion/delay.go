package congestion

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/recovery"
)

const (
	// targetDelay is the queueing delay that a backlogged sender accepts on its best path. On a
	// long path the target is a quarter of the round trip.
	targetDelay = time.Millisecond
	// minQueued is the bytes that a sender may always keep in a queue, whatever its delay.
	minQueued = 4 * Segment
	// A sender stops yielding once its rate has fallen to yieldLimit of the best.
	yieldLimit = 0.6
	// It then competes for competeRounds round trips, or competeTime if that is longer.
	competeRounds = 128
	competeTime   = 250 * time.Millisecond
)

// delayControl keeps a sender's backlog out of the network's queues, so that short messages
// need not wait behind it. When the delay passes its target, the sender yields: it takes its
// own bytes out of the queue, as TCP Vegas does.
//
// Beside a flow that reacts only to loss, that would starve it. Draining our own queue costs
// no throughput. So if yielding has cost 40% of the rate and the delay is still too high,
// the queue is somebody else's. The sender then takes its window back and competes: for a
// while it ignores delay, as in Copa's competitive mode (Arun and Balakrishnan, NSDI 2018).
type delayControl struct {
	bestRate     float64 // since the delay passed the target
	savedWindow  float64 // from before the sender began to yield
	competeUntil time.Duration
}

// onRound returns the window that a round's delay calls for.
func (d *delayControl) onRound(now time.Duration, window float64, r *recovery.Round, net *recovery.Measurements) float64 {
	rtt, base := r.MinRTT, net.RTT.Min()
	delay, target := rtt-base, max(targetDelay, base/4)
	if delay <= target/4 {
		d.bestRate, d.savedWindow = 0, 0 // the queue has drained, so it was ours
	}
	if delay <= target {
		return window
	}
	used := min(window, float64(max(r.MaxInFlight, minWindow)))
	queued := used * (1 - base.Seconds()/rtt.Seconds())
	// One round gives two rough rates. Both must agree that the rate has fallen.
	sent, delivered := used/rtt.Seconds(), float64(r.Acked)/(now-r.Start+1).Seconds()
	d.bestRate = max(d.bestRate, min(sent, delivered))
	switch {
	case now < d.competeUntil:
		return window
	case max(sent, delivered) < yieldLimit*d.bestRate:
		window, d.savedWindow = max(window, d.savedWindow), 0
		d.competeUntil = now + max(competeTime, competeRounds*rtt)
		d.bestRate *= 0.9 // the link itself may have become slower
		return window
	case queued <= minQueued:
		return window
	}
	if d.savedWindow == 0 {
		d.savedWindow = window
	}
	return max(used-queued, used/2, minWindow)
}
