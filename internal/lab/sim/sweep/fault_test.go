package sweep

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

var faults = []Fault{
	{"outage", func(c *sim.Conditions) { c.Dead = true }},
	{"loss-80", func(c *sim.Conditions) { c.Loss = 0.8 }},
	{"loss-30", func(c *sim.Conditions) { c.Loss = 0.3 }},
	{"loss-5", func(c *sim.Conditions) { c.Loss = 0.05 }},
	{"policer", func(c *sim.Conditions) { c.Police, c.Bucket = c.Rate/100, 10*packetSize }},
	{"slow", func(c *sim.Conditions) { c.Rate, c.Buffer = c.Rate/20, c.Buffer/20 }},
	{"delay", func(c *sim.Conditions) { c.Delay += 50 * ms }},
	{"marks", func(c *sim.Conditions) { c.Mark = 1 }},
	{"reorder", func(c *sim.Conditions) { c.Reorder, c.ReorderBy = 0.3, 20*ms }},
}

// Whatever has cut the rate, the sender must undo it once the cause has gone.
func TestRecovery(t *testing.T) {
	cases := cross(cross(paths(3e6), ordinary), senders(1), senders(4))
	for i, fault := range faults {
		t.Run(fault.Name, func(t *testing.T) {
			var table strings.Builder
			for _, c := range sample(cases[i%4:], 3) {
				t.Run(c.String(), func(t *testing.T) {
					c.Sender = Transport(*sender)
					took, err := c.Recover(*seed, fault)
					require.NoError(t, err)
					assert.LessOrEqual(t, took, c.RecoveryBound())
					fmt.Fprintf(&table, "%8v  %v\n", took.Round(time.Millisecond), c)
				})
			}
			t.Logf("\n%s", &table)
		})
	}
}
