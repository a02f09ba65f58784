package stream

import (
	"math/bits"
	"time"
)

// FirstBound is the upper bound of a Histogram's first bucket. Each further bound is twice
// the one before, and the last bucket has none.
const FirstBound = 25 * time.Microsecond

// Histogram counts durations. The root package documents the fields.
type Histogram struct {
	Counts [20]uint64
	Sum    time.Duration
}

func (h *Histogram) record(d time.Duration) {
	h.Counts[min(bits.Len64(uint64((d-1)/FirstBound)), len(h.Counts)-1)]++
	h.Sum += d
}

// Add adds the counts of o.
func (h *Histogram) Add(o *Histogram) {
	for i, n := range o.Counts {
		h.Counts[i] += n
	}
	h.Sum += o.Sum
}

// Waits sums up the time for which connections are Blocked.
type Waits struct {
	Count int           // the waits that still last
	sum   time.Duration // the times at which waits ended, less the times at which they began
}

// add begins n waits, or ends them if n is negative.
func (w *Waits) add(now time.Duration, n int) {
	w.Count += n
	w.sum -= time.Duration(n) * now
}

// total returns the length of all waits up to now.
func (w *Waits) total(now time.Duration) time.Duration { return w.sum + time.Duration(w.Count)*now }

// timing is what a connection measures of its writes. It times the delivery of one Write
// at a time, as TCP times one segment.
type timing struct {
	writeEnd uint64        // the offset at which the latest Write ends, once all of it is accepted
	timedEnd uint64        // the same for the Write that is being timed, or 0 if none is
	timedAt  time.Duration // when that Write began
	delivery Histogram
	waits    Waits
}

// SetTime sets the clock by which the connections' statistics and progress are timed. Call it before Write.
func (e *Env) SetTime(now time.Duration) { e.now = max(e.now, now) }

// SetTime is Env.SetTime, for a caller that has only the connection.
func (c *Conn) SetTime(now time.Duration) { c.env.SetTime(now) }

// timeWrite notes a Write of the bytes from offset start to end. A Write that follows a
// short count continues the one before it.
func (c *Conn) timeWrite(start, end uint64) {
	t := &c.timing
	if t.timedEnd == 0 && start >= t.writeEnd {
		t.timedEnd, t.timedAt = end, c.env.now
	} else if start < t.timedEnd {
		t.timedEnd = end
	}
	t.writeEnd = end
	c.timeWait()
}

// timeDelivery records the timed Write, if the peer has confirmed it.
func (c *Conn) timeDelivery() {
	if t := &c.timing; t.timedEnd > 0 && c.Delivered(t.timedEnd) {
		took := c.env.now - t.timedAt
		t.timedEnd = 0
		t.delivery.record(took)
		c.env.Delivery.record(took)
	}
}

// timeWait begins or ends a wait, if Blocked has changed.
func (c *Conn) timeWait() {
	change := -c.timing.waits.Count
	if c.Blocked() {
		change++
	}
	c.timing.waits.add(c.env.now, change)
	c.env.Waits.add(c.env.now, change)
}

// Timing returns how long the timed writes took to be delivered, and how long the
// connection has been Blocked in all.
func (c *Conn) Timing() (Histogram, time.Duration) {
	return c.timing.delivery, c.timing.waits.total(c.env.now)
}

// BlockedFor returns how long all connections together have been Blocked.
func (e *Env) BlockedFor() time.Duration { return e.Waits.total(e.now) }
