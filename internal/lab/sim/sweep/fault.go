package sweep

import (
	"fmt"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// A Fault changes the bottleneck for a while.
type Fault struct {
	Name  string
	Apply func(*sim.Conditions)
}

// RecoveryBound returns how long the case may take to recover from a fault: 2 s or 40 round
// trips, and the time that the bottleneck needs for a full queue.
func (c Case) RecoveryBound() time.Duration {
	return max(2*time.Second, 40*c.RTT) + c.Rate.Time(c.Buffer)
}

// Recover lets the senders settle, and applies the fault for 2 s or ten round trips. On a fast
// link the fault ends once it has met as many packets as a whole run would have. Recover returns
// how long the senders then take to regain 80% of their goodput.
func (c Case) Recover(seed uint64, f Fault) (time.Duration, error) {
	d := newDumbbell(c, seed)
	senders := d.startSenders()
	// goodput runs on for one interval, and returns the bytes that arrived. A message becomes
	// readable all at once, so the interval must hold several.
	interval := max(4*c.RTT, sim.Rate(c.reach()).Time(len(senders)*400_000))
	goodput := func() (bytes int) {
		for _, delivered := range senders {
			bytes -= delivered()
		}
		d.clock.Run(interval)
		for _, delivered := range senders {
			bytes += delivered()
		}
		return bytes
	}
	d.clock.Run(d.duration / 3)
	usual, healthy, offered := min(goodput(), goodput()), d.bottleneck.Conditions, d.offered

	f.Apply(&d.bottleneck.Conditions)
	d.clock.RunUntil(max(2*time.Second, 10*c.RTT), func() bool { return d.offered-offered > d.length()*packetSize })
	d.bottleneck.Conditions = healthy

	for took := time.Duration(0); took < 10*c.RecoveryBound(); took += interval {
		if goodput() >= usual*8/10 || d.err != nil {
			return took, d.err
		}
	}
	return 0, fmt.Errorf("no recovery in %v", 10*c.RecoveryBound())
}
