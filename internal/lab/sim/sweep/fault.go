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
	// A message becomes readable all at once, and each sender may have two under way. So goodput is
	// taken over an interval that holds eight from each, or those alone could move it by more than a fifth.
	// step runs on for a part of that, and returns the bytes that arrived in the last interval.
	const steps = 8
	interval := max(4*c.RTT, sim.Rate(c.reach()).Time(len(senders)*800_000))
	var totals []int
	step := func() int {
		d.clock.Run(interval / steps)
		total := 0
		for _, delivered := range senders {
			total += delivered()
		}
		totals = append(totals, total)
		return total - totals[max(len(totals)-1-steps, 0)]
	}
	d.clock.Run(d.duration / 3)
	usual := 0
	for range steps + 1 {
		usual = step()
	}
	healthy, offered := d.bottleneck.Conditions, d.offered

	f.Apply(&d.bottleneck.Conditions)
	d.clock.RunUntil(max(2*time.Second, 10*c.RTT), func() bool { return d.offered-offered > d.length()*packetSize })
	d.bottleneck.Conditions = healthy

	totals = nil
	for took := -interval; took < 10*c.RecoveryBound(); took += interval / steps {
		if step() >= usual*8/10 || d.err != nil {
			return max(took, 0), d.err
		}
	}
	return 0, fmt.Errorf("no recovery in %v", 10*c.RecoveryBound())
}
