package congestion

import (
	"math"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// burstWindow is where a window starts, and returns to after a pause. It
	// lets a full message and its repairs leave at once, with room for another.
	burstWindow = 144 * Segment
	// startWindow is what of it a backlog may use before anything has arrived.
	startWindow = 20 * Segment
	minWindow   = 2 * Segment
	maxWindow   = 256 << 20

	// CUBIC's constants (RFC 9438): the part of the window that congestion takes,
	// the segments that it gains in a round at least, and segments/s³.
	decrease = 0.3
	increase = 0.53
	cubic    = 0.4

	// slowStartQueue is the least queueing delay that ends slow start.
	slowStartQueue = 400 * time.Microsecond
	// maxFlows is the most TCP flows that a session's connections count for.
	maxFlows = 4
	// tolerance is the loss that we put down to faults, while no queue shows.
	tolerance = 0.03
)

// window bounds the bytes in flight, and acts once for each round trip. It
// answers marks as DCTCP does and loss as CUBIC does, and otherwise keeps its
// own queue short. A bottleneck sees about one flow for each backlogged
// connection, up to maxFlows, however many paths cross it.
//
// Loss leaves traffic that does not fill the window alone, unless most of it goes
// missing: repairs answer a stray loss, and a smaller window would only stretch
// the next message over more round trips.
type window struct {
	size      int
	threshold int    // slow start ends here
	proven    int    // no more than this is usable by a backlog; it grows with what arrives
	cutOrder  uint64 // packets up to this order left before the last cut
	wasFull   bool   // in the round before
	wasPoor   bool   // likewise: more went missing than arrived
	round     round
	undo      undo
	delay     delayWatch
	marks     markWatch

	peak     int // the size at the last loss or classic mark; 0: forgotten
	peakTime time.Duration
}

// undo takes back a cut for packets that were only late, as after a stall of
// either process.
type undo struct {
	size, threshold int
	bytes           int // that must still turn up; 0 if there is nothing to take back
}

type round struct {
	end              uint64 // over when a packet beyond this order arrives
	flows            int    // connections that were held back; 0 if none was
	long             bool   // a long flow had something to send
	acked, missed    int    // bytes that left after the last cut
	most             int    // bytes in flight
	all, marked      int    // bytes that arrived, whenever they left
	paths            uint32 // that those in acked took
	fresh            bool   // one of those was marked
	lost             bool
	congested        bool // lost on a path with a queue
	leastRTT, sumRTT time.Duration
	samples          int
}

// meanRTT needs a sample.
func (r *round) meanRTT() time.Duration { return r.sumRTT / time.Duration(r.samples) }

// outcome is what a round has shown.
type outcome uint8

const (
	unknown outcome = iota
	clean
	congested
)

func newWindow() window {
	return window{size: burstWindow, threshold: maxWindow, proven: startWindow, marks: newMarkWatch(), round: round{leastRTT: timer.Never}}
}

func (w *window) usable() int { return min(w.size, w.proven) }

func (w *window) backlogged() bool { return w.round.flows > 0 || w.wasFull }

// fill notes that so many connections are held back, and at least one.
func (w *window) fill(conns int) { w.round.flows = min(max(w.round.flows, conns, 1), maxFlows) }

// use notes the bytes in flight. A flow that only the reader's window holds back
// is as long as any.
func (w *window) use(inFlight int) {
	if w.round.most = max(w.round.most, inFlight); inFlight > burstWindow {
		w.fill(1)
	}
}

// rest moves the window toward burstWindow, by a factor of two for every two
// timeouts in which nothing was sent.
func (w *window) rest(idle, timeout time.Duration) {
	steps := int(min(idle/(2*timeout), 16))
	if w.size < burstWindow {
		w.size = min(w.size<<min(steps, 8), burstWindow)
	} else {
		w.size = max(w.size>>steps, burstWindow)
	}
	w.wasFull, w.wasPoor, w.round.flows, w.peak = false, false, 0, 0
}

func (w *window) arrived(p Packet, marked, wasLate bool) {
	r := &w.round
	if r.all += p.Size; marked {
		r.marked += p.Size
	}
	if p.Order <= w.cutOrder {
		if u := &w.undo; wasLate && u.bytes > 0 {
			if u.bytes = max(0, u.bytes-p.Size); u.bytes == 0 {
				w.size, w.threshold = max(w.size, u.size), u.threshold
			}
		}
		return
	}
	r.acked += p.Size
	if r.paths |= 1 << p.Path; marked {
		r.fresh = true
		w.marks.paths[0] |= 1 << p.Path
	}
	switch {
	case r.congested || w.marks.everywhere(r):
	case w.proven < w.size:
		w.proven += p.Size
	case w.size < w.threshold && w.backlogged():
		w.size = min(w.size+p.Size, w.threshold)
		w.proven = max(w.proven, w.size)
	}
}

func (w *window) missed(p Packet) {
	if p.Order > w.cutOrder {
		w.round.missed += p.Size
	}
}

func (w *window) lost(p Packet, queued bool) {
	if p.Order > w.cutOrder {
		w.round.lost = true
		w.round.congested = w.round.congested || queued
	}
}

// update closes the round if it is over.
func (w *window) update(now time.Duration, n *Network) (o outcome) {
	r := &w.round
	if n.Arrived <= r.end {
		return unknown
	}
	// A short burst that meets one full queue also misses most of its packets, so
	// that alone is not enough.
	poor := r.missed > r.acked && r.missed >= min(8*Segment, w.usable()/2)
	if w.marks.endRound(r); r.marked > 0 {
		w.delay.blur()
	}
	switch o = congested; {
	case poor && (r.missed >= burstWindow/4 || w.wasPoor):
		// An incast or an outage. What got through is what there is room for.
		before := undo{w.size, w.threshold, r.missed / 2}
		w.cut(n, min(w.size/2, r.acked))
		w.threshold, w.undo = max(w.size, min(r.missed/2, before.threshold)), before
	case w.backlogged() && (r.congested || r.lost && n.Loss > tolerance):
		w.delay.blur()
		w.backOff(now, n, decrease)
	case w.marks.everywhere(r):
		if part := w.marks.classicCut(r); part > 0 && r.long && n.RTT > classicRTT {
			w.backOff(now, n, part)
		} else {
			w.shrink(n, w.marks.alpha/2)
		}
	default:
		w.marks.calmRound(r)
		o = w.steer(now, n)
	}
	if r.flows > 0 {
		w.size = min(w.size, max(3*r.most, burstWindow))
	}
	w.wasFull, w.wasPoor = r.flows > 0, poor
	*r = round{end: n.Sent, leastRTT: timer.Never}
	return o
}

// steer handles a round without loss or marks.
func (w *window) steer(now time.Duration, n *Network) outcome {
	r := &w.round
	if !w.backlogged() {
		switch {
		case w.size > burstWindow && r.acked < w.size/2:
			w.size -= (w.size - burstWindow) / 16
		case w.size < burstWindow:
			w.size = min(w.size+r.acked/4, burstWindow)
		}
		return clean
	}
	if r.leastRTT == timer.Never {
		w.grow(now, n)
		return clean
	}
	if !w.marks.seen() && r.acked > 0 {
		before := min(w.usable(), max(r.most, r.all, minWindow))
		switch size := w.delay.judge(now, before, r.leastRTT, r.meanRTT(), n.LeastRTT); {
		case size < before:
			w.cut(n, size)
			w.peak = 0
			return unknown
		case size > before: // somebody else's queue had made us yield
			w.threshold = max(w.threshold, size)
			return unknown
		}
	}
	// Leave slow start when even the fastest path has a queue, unless it is not ours.
	if w.usable() < w.threshold && !w.delay.foreign && r.leastRTT > n.LeastRTT+max(n.LeastRTT/4, slowStartQueue) {
		w.size = min(w.size, w.proven)
		w.threshold = w.size
	}
	w.grow(now, n)
	return clean
}

// grow adds a round's gain to a window that is in use and past slow start.
func (w *window) grow(now time.Duration, n *Network) {
	if !w.backlogged() || w.size < w.threshold || w.size > w.usable() || w.delay.yielding() {
		return
	}
	gain := float64(max(w.round.flows, 1) * Segment)
	if r := &w.round; r.marked > 0 {
		gain *= 1 - float64(r.marked)/float64(r.all)
	}
	switch {
	case w.peak > 0:
		k := math.Cbrt(float64(max(w.peak-w.threshold, 0)) / Segment / cubic)
		t := (now - w.peakTime + n.RTT).Seconds() - k
		gain = max(increase*gain, min(float64(w.peak-w.size)+cubic*t*t*t*Segment, float64(w.size)/4))
	case !w.marks.seen() && w.delay.hasCalls(now) && !w.delay.foreign:
		gain = Segment / 2
	}
	if !w.marks.seen() && w.round.leastRTT <= n.Unqueued {
		// No queue: a long, fast pipe would take minutes to fill by segments.
		gain = max(gain, float64(w.size)/32)
	}
	w.size = min(w.size+int(gain), maxWindow)
	w.proven = max(w.proven, w.size)
}

// backOff answers a loss, or a mark that stands for one.
func (w *window) backOff(now time.Duration, n *Network, part float64) {
	peak := min(w.size, w.proven)
	if peak < w.peak { // leave room for a newcomer (RFC 9438 §4.7)
		peak -= int(float64(peak)*part/2) / max(w.round.flows, 1)
	}
	w.shrink(n, part)
	w.peak, w.peakTime = peak, now
}

// shrink takes a part of the window of one of the flows.
func (w *window) shrink(n *Network, part float64) {
	size := w.size
	if w.backlogged() {
		size = min(size, w.proven)
	}
	w.cut(n, size-int(float64(size)*part)/max(w.round.flows, 1))
	w.peak = 0
}

func (w *window) cut(n *Network, size int) {
	w.size = max(size, minWindow)
	w.threshold, w.cutOrder, w.undo = w.size, n.Sent, undo{}
}
