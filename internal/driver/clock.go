package driver

import "time"

// origin is time zero for every engine of the process, so that a time means the
// same to all shards.
var origin = time.Now()

// Now returns the time as engines count it. It is monotonic.
func Now() time.Duration { return time.Since(origin) }

const (
	// stepSize is the smallest change in the offset between the wall clock and the monotonic
	// clock that counts as a step. Slewing does not count, since it moves both clocks alike.
	stepSize = 100 * time.Microsecond
	// stepHoldoff is how long after a step timestamps are ignored, since packets that were
	// stamped before it may still wait in the sockets.
	stepHoldoff = time.Second
)

// stampClock converts the kernel's receive timestamps from the wall clock to the engines' clock.
type stampClock struct {
	now     time.Duration
	offset  time.Duration // the wall clock minus ours; 0 before the first reading
	trustAt time.Duration // timestamps are ignored until then
}

// read returns the present time, and updates the offset that arrival uses.
func (c *stampClock) read() time.Duration {
	t := time.Now()
	if c.stepped(t.Sub(origin), t.UnixNano()) {
		t = time.Now() // time.Now may have been preempted between its readings of the two clocks
	}
	c.set(t.Sub(origin), t.UnixNano())
	return c.now
}

func (c *stampClock) stepped(now time.Duration, wall int64) bool {
	return c.offset != 0 && (time.Duration(wall)-now-c.offset).Abs() >= stepSize
}

func (c *stampClock) set(now time.Duration, wall int64) {
	if c.stepped(now, wall) {
		c.trustAt = now + stepHoldoff
	}
	c.now, c.offset = now, time.Duration(wall)-now
}

// arrival returns the time of a stamp, or the present if it cannot be trusted.
func (c *stampClock) arrival(stamp int64) time.Duration {
	at := time.Duration(stamp) - c.offset
	if stamp == 0 || c.now < c.trustAt || at < 0 || at > c.now {
		return c.now
	}
	return at
}
