package congestion

import "time"

const (
	// The queueing delay, on every path, that a long flow tolerates: bulkQueue, or
	// the time of bulkBytes on a fast link; callQueue while calls of its own session
	// have had to overtake it within callMemory.
	bulkQueue  = time.Millisecond
	bulkBytes  = 128 * Segment
	callQueue  = 150 * time.Microsecond
	callMemory = time.Second
	// leastQueued is what we may keep in a queue whatever its delay. A cut of less
	// shows nothing.
	leastQueued = 4 * Segment
	// emptyQueue is the delay under which a queue holds nothing of anybody else's.
	emptyQueue = 2 * callQueue
	// foreignAfter is how many signs make a queue somebody else's, if they
	// last for foreignTime: a stall of either host passes sooner.
	foreignAfter = 3
	foreignTime  = 10 * time.Millisecond
	// A foreign queue is tested after testAfter rounds, and testInterval at least.
	testAfter    = 32
	testInterval = 250 * time.Millisecond
)

// delayWatch keeps our queue in the sender, where a short message can overtake.
//
// That would starve us beside a flow that heeds only loss. So, like Copa (Arun and
// Balakrishnan, NSDI 2018), it tells our own queue from a foreign one. Ours falls
// in step with our window. In a foreign queue only loss counts, and now and then
// we yield for a round, to see whether that still holds.
type delayWatch struct {
	callAt  time.Duration
	foreign bool
	emptyAt time.Duration // when there was last no sign
	signs   int           // of a foreign queue
	pace    float64       // seconds for a byte
	best    float64       // the highest rate of a round, lately
	yielded int           // the window before we began to yield

	// What a cut should do to the round trip, if the queue is ours. 0 without a cut.
	from, to time.Duration

	rounds int // since the last test
	testAt time.Duration
}

func (d *delayWatch) hasCalls(now time.Duration) bool {
	return d.callAt != 0 && now-d.callAt < callMemory
}

// yielding reports that the effect of a cut is yet to be seen.
func (d *delayWatch) yielding() bool { return d.from != 0 }

// blur takes a round whose loss or marks will hide what a cut has done.
func (d *delayWatch) blur() { d.from = 0 }

func (d *delayWatch) target(now, base time.Duration, rate float64) time.Duration {
	if d.hasCalls(now) {
		return max(base/8, callQueue)
	}
	fast := time.Duration(bulkBytes / rate * float64(time.Second))
	return max(base/4, min(max(fast, 2*callQueue), bulkQueue))
}

// judge takes a round's least and mean round trips, and returns what the window
// should be.
func (d *delayWatch) judge(now time.Duration, size int, least, mean, base time.Duration) int {
	rtt := least // the queue that cannot be steered around
	if d.hasCalls(now) {
		rtt = mean // a call of several packets meets them all
	}
	rate := float64(size) / max(rtt, time.Microsecond).Seconds()
	queued := size - int(rate*base.Seconds()) // our bytes in the queue
	target := d.target(now, base, rate)
	long := rtt-base > target
	fall, due := d.from-rtt, d.from-d.to
	cut := d.from != 0
	if d.pace == 0 {
		d.pace = 1 / rate
	}
	d.pace += (1/rate - d.pace) / 8 // smoothed as time for a byte, which one fast round cannot sway
	d.from, d.best = 0, max(min(rate, 1/d.pace), d.best*(1-1.0/256))

	if d.foreign {
		switch d.rounds++; {
		case cut && (3*fall >= 2*due || least-base < emptyQueue):
			*d = delayWatch{callAt: d.callAt}
		case cut:
			return max(size, d.yielded)
		case d.rounds >= testAfter && now >= d.testAt && queued > 2*leastQueued:
			d.rounds, d.testAt, d.yielded = 0, now+testInterval, size
			return d.yield(size, size-queued/2, rtt)
		}
		return size
	}
	// Signs add up until the queue has nearly gone. A rival takes up what each cut
	// frees, so cuts that are far apart and half work would starve us by degrees.
	switch {
	case least-base < max(emptyQueue, target/2):
		d.signs, d.yielded = 0, 0
	case cut && 2*fall < due, !cut && long && queued <= 2*leastQueued && 1/d.pace < d.best/4:
		d.signs++
	}
	if d.signs == 0 {
		d.emptyAt = now
	}
	if d.signs >= foreignAfter && now-d.emptyAt >= foreignTime {
		d.foreign, d.rounds, d.testAt = true, 0, now+testInterval
		return max(size, d.yielded)
	}
	if !long || queued <= leastQueued {
		return size
	}
	// Empty the queue, so that the least round trip stays true.
	d.yielded = max(d.yielded, size)
	return d.yield(size, max(size-queued, size/2, minWindow), rtt)
}

func (d *delayWatch) yield(size, to int, rtt time.Duration) int {
	if size-to >= leastQueued {
		d.from, d.to = rtt, time.Duration(float64(rtt)*float64(to)/float64(size))
	}
	return to
}
