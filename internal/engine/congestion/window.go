package congestion

import (
	"math"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/recovery"
)

const (
	// minWindow is the least that ordinary congestion leaves of the window. Heavy loss can take
	// it down to what minRate needs, because two packets in a round trip of 100 µs are still
	// 230 Mbit/s, and a rate limit may allow far less.
	minWindow = 2 * Segment
	minRate   = 16 * Segment
	maxWindow = 256 << 20

	// A loss rate below lightLoss is blamed on faulty links, unless the delay shows a queue.
	// From heavyLoss on, the window may fall below minWindow.
	lightLoss = 0.03
	heavyLoss = 0.25
	// Above extremeLoss, the window falls even if the sender is not backlogged.
	extremeLoss = 0.5

	// CUBIC's constants (RFC 9438): what a decrease leaves of the window, the least growth in
	// segments for each round trip, and the curve's scale in segments/s³.
	cubicBeta  = 0.7
	cubicAlpha = 0.53
	cubicC     = 0.4
	// dctcpGain is the weight of one round in the fraction of marked bytes (RFC 8257).
	dctcpGain = 1.0 / 16

	// Switches that are set up for DCTCP mark when their queue is well under classicDelay. Behind a
	// longer queue, other flows treat a mark like a loss (RFC 3168). We then do the same, because
	// DCTCP's smaller decrease would starve them.
	classicDelay = 3 * time.Millisecond

	// queueFreeRounds is how many rounds in a row without a queue show that the link has room.
	queueFreeRounds = 8
	// A decrease within repeatRounds of the last one tells nothing of where the link is full.
	repeatRounds = 4
)

// window is the congestion window, and what decides its changes.
type window struct {
	size        float64       // bytes
	threshold   float64       // slow start ends here
	decreasedAt time.Duration // when size last fell; signals from packets sent before are stale

	peak      float64 // CUBIC's W_max; 0 unless the last decrease was CUBIC's
	alpha     float64 // DCTCP's recent fraction of marked bytes; 0 if the network has not lately marked
	queueFree int     // rounds in a row without a queue, since the window passed its peak
	delay     delayControl
}

func newWindow(now time.Duration) window {
	return window{size: burstWindow, threshold: maxWindow, decreasedAt: now - 1}
}

func (w *window) inSlowStart() bool { return w.size < w.threshold }

// onRound applies the first rule that fits the round.
//
// A sender that is not backlogged keeps its window after a loss, unless most packets are lost.
// Its repairs cover a stray loss, and a smaller window would only spread its next message over
// more round trips.
func (w *window) onRound(now time.Duration, r *recovery.Round, net *recovery.Measurements, backlogged bool) {
	w.updateAlpha(r)
	lost := (backlogged || net.Loss > extremeLoss) && r.Lost > 0 && (r.LostInQueue || net.Loss > lightLoss)
	marked := r.Marked > 0 && r.MarkedSentAt >= w.decreasedAt
	floor := min(minRate*roundTrip(net).Seconds(), minWindow)
	if w.size = max(w.size, floor); net.Loss < heavyLoss {
		floor = min(w.size, minWindow)
	}
	// Delay is ignored where the network marks, because unlike marks it also rises with queues on
	// the way back. It is also ignored in the round after a decrease, which still shows the old queue.
	target := w.size
	if backlogged && w.alpha == 0 && r.MinRTT > 0 && r.Start > w.decreasedAt {
		target = w.delay.onRound(now, w.size, r, net)
	}
	switch {
	case r.Lost > r.Acked && r.Lost >= burstWindow/4:
		// After an incast or an outage, what got through is what there is room for.
		threshold := min(w.threshold, float64(r.Lost)/2)
		w.decrease(now, max(min(w.size/2, float64(r.Acked)), min(w.size, minWindow)))
		w.threshold = max(w.size, threshold)
	case lost && r.LostSentAt >= w.decreasedAt, marked && backlogged && r.MarkedRTT-net.RTT.Min() > classicDelay:
		w.cubicDecrease(now, roundTrip(net), floor)
	case marked:
		w.decrease(now, max(w.size*(1-w.alpha/2), floor))
	case target < w.size:
		w.decrease(now, target)
	case target > w.size:
		w.threshold = max(w.threshold, target) // slow start regains what the delay rule gave up
	case !backlogged:
		w.size = max(w.size, min(w.size+float64(r.Acked), burstWindow))
	case !lost || w.size < minWindow:
		w.increase(now, r, net)
	}
}

// updateAlpha adds a round to the fraction of marked bytes. The first mark sets it to a half.
func (w *window) updateAlpha(r *recovery.Round) {
	switch {
	case r.Marked > 0 && w.alpha == 0:
		w.alpha = 0.5
	case r.Acked > 0:
		if w.alpha += dctcpGain * (float64(r.Marked)/float64(r.Acked) - w.alpha); w.alpha < 1.0/1024 {
			w.alpha = 0
		}
	}
}

func (w *window) decrease(now time.Duration, size float64) {
	w.size, w.threshold, w.decreasedAt, w.peak, w.queueFree = size, size, now, 0, 0
}

// cubicDecrease shrinks the window to cubicBeta of its size, but not below floor. It remembers
// the old size as the peak that CUBIC's curve grows back to.
func (w *window) cubicDecrease(now, rtt time.Duration, floor float64) {
	peak := w.size
	switch {
	case now-w.decreasedAt < repeatRounds*rtt:
		peak = 0
	case peak < w.peak:
		peak *= (1 + cubicBeta) / 2 // leave room for a new flow (RFC 9438 §4.7)
	}
	w.decrease(now, max(w.size*cubicBeta, floor))
	w.peak = peak
}

// increase grows the window of a backlogged sender after a round without congestion.
func (w *window) increase(now time.Duration, r *recovery.Round, net *recovery.Measurements) {
	if w.queueFree++; r.Marked > 0 || w.size < w.peak || net.RTT.HasStandingQueue() {
		w.queueFree = 0
	}
	var gain float64
	switch {
	case w.size < minWindow:
		// A whole segment could multiply so small a window, so each packet adds a sixteenth of it.
		gain = w.size / 16 * float64(r.Acked) / Segment
	case w.inSlowStart():
		gain = min(float64(r.Acked), w.threshold-w.size)
	case w.queueFree >= queueFreeRounds:
		// The link has room, so the window grows in proportion to its size. By single segments
		// it would take minutes to fill a long, fast link after a fault has ended.
		gain = max(w.size*min(float64(w.queueFree-queueFreeRounds)/64, 0.25), Segment)
	case w.peak > 0: // CUBIC's curve (RFC 9438 §4.2)
		k := math.Cbrt(max(w.peak-w.threshold, 0) / Segment / cubicC)
		t := (now - w.decreasedAt + roundTrip(net)).Seconds() - k
		gain = max(cubicAlpha*Segment, min(w.peak+cubicC*t*t*t*Segment-w.size, w.size/4))
	default:
		gain = Segment
	}
	// A window that is not used proves nothing, and must not grow for ever (RFC 7661).
	w.size = min(w.size+gain, max(3*float64(r.MaxInFlight), burstWindow), maxWindow)
}

// onIdle moves the window toward burstWindow, by a factor of two for each timeout in which
// the sender had nothing to send.
func (w *window) onIdle(periods int) {
	if w.size < burstWindow {
		w.size = min(math.Ldexp(w.size, periods), burstWindow)
	} else {
		w.size = max(math.Ldexp(w.size, -periods), burstWindow)
	}
	w.peak = 0
}
