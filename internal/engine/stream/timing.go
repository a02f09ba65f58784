package stream

import (
	"math/bits"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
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

// stopwatch measures a time that begins with a Write. Write is not told the time, since that
// would cost a clock read, so the stopwatch starts at the flush that follows.
type stopwatch struct {
	running bool
	since   time.Duration // timer.Never until that flush
}

func (e *Env) start(w *stopwatch) {
	*w = stopwatch{running: true, since: timer.Never}
	e.starting = append(e.starting, w)
}

func (e *Env) elapsed(w stopwatch) time.Duration {
	if !w.running {
		return 0
	}
	return max(e.now-w.since, 0)
}

// SetTime sets the clock by which the connections' statistics are timed.
func (e *Env) SetTime(now time.Duration) {
	e.now = max(e.now, now)
	for i, w := range e.starting {
		w.since, e.starting[i] = e.now, nil
	}
	e.starting = e.starting[:0]
}

// SetTime is Env.SetTime, for a caller that has only the connection.
func (c *Conn) SetTime(now time.Duration) { c.env.SetTime(now) }

// timing is what a connection measures of its writes. It times the delivery of one Write
// at a time, as TCP times one segment.
type timing struct {
	writeEnd uint64 // the offset at which the latest Write ends, once all of it is accepted
	timedEnd uint64 // the same for the Write that is being timed
	write    stopwatch
	delivery Histogram

	blocked    stopwatch // runs while the connection is Blocked
	blockedFor time.Duration
}

// timeWrite notes a Write of the bytes from offset start to end. A Write that follows a
// short count continues the one before it.
func (c *Conn) timeWrite(start, end uint64) {
	t := &c.timing
	if !t.write.running && start >= t.writeEnd {
		c.env.start(&t.write)
		t.timedEnd = end
	} else if start < t.timedEnd {
		t.timedEnd = end
	}
	t.writeEnd = end
	if c.Blocked() && !t.blocked.running {
		c.env.start(&t.blocked)
	}
}

// timeStop records the times that a STOP has ended.
func (c *Conn) timeStop() {
	if t := &c.timing; t.write.running && c.Delivered(t.timedEnd) {
		took := c.env.elapsed(t.write)
		t.write.running = false
		t.delivery.record(took)
		c.env.Delivery.record(took)
	}
	if !c.Blocked() {
		c.endBlocked()
	}
}

func (c *Conn) endBlocked() {
	took := c.env.elapsed(c.timing.blocked)
	c.timing.blocked.running = false
	c.timing.blockedFor += took
	c.env.BlockedFor += took
}

// Timing returns how long the timed writes took to be delivered, and how long the
// connection has been Blocked in all.
func (c *Conn) Timing() (delivery Histogram, blockedFor time.Duration) {
	return c.timing.delivery, c.timing.blockedFor + c.env.elapsed(c.timing.blocked)
}

// Blocked returns the number of connections that are Blocked, and the sum of their present
// waits, which Env.BlockedFor does not include yet.
func (x *Mux) Blocked() (n int, waited time.Duration) {
	for _, c := range x.conns {
		if c.Blocked() {
			n++
		}
		waited += x.env.elapsed(c.timing.blocked)
	}
	return n, waited
}
