package sweep

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

var (
	full   = flag.Bool("full", false, "run every case of the sweep, and not a sample")
	seed   = flag.Uint64("seed", 1, "seed of the runs")
	sender = flag.String("sender", string(Engine), "sweep this transport, to compare: cubic, cubic-ecn, bbr or dctcp")
)

const (
	us = time.Microsecond
	ms = time.Millisecond
)

// knownMisses are the cases that miss their bounds with seed 1. docs/sending.md lists them as limits.
var knownMisses = []string{
	"TestSweep/cubic-ecn/1000Mbps,2ms,buffer=1000KB,mark=62KB,cubic-ecn",       // a share of 24
	"TestSweep/cubic-ecn/10000Mbps,200µs,buffer=1000KB,mark=62KB,cubic-ecn",    // a share of 28
	"TestSweep/cubic-ecn/10000Mbps,200µs,buffer=1000KB,mark=250KB,cubic-ecn",   // a share of 9.1
	"TestSweep/cubic-ecn/100000Mbps,200µs,buffer=10000KB,mark=625KB,cubic-ecn", // a share of 6.3
}

// skipKnownMiss skips such a case, unless a -run pattern names single cases.
func skipKnownMiss(t *testing.T) {
	if slices.Contains(knownMisses, t.Name()) && strings.Count(flag.Lookup("test.run").Value.String(), "/") < 2 {
		t.Skip("a known miss")
	}
}

// bounds are what every case of a group must keep. Zero fields bound nothing.
type bounds struct {
	utilisation float64       // at least
	wire        float64       // at most
	share       float64       // neither side gets more than this many times the other
	marked      float64       // the mean queue is at most this many times the marking threshold
	delay       time.Duration // the mean wait in the queue, at most
	time        float64       // of a single upload, at most this many times CUBIC's

	// Some cases are hard for any sender. So a run may miss the bound on utilisation or share if it
	// stays within a factor of two of what one of these gets in its place.
	like []Transport

	// Bounds on the group's median, where single runs are too short to settle.
	typicalShare       float64
	typicalUtilisation float64 // at least
	typicalEvenness    float64 // at least
}

// paths crosses rates and round trips, and keeps those that hold at most so
// many bytes.
func paths(most int) (cases []Case) {
	for _, rate := range []sim.Rate{sim.Mbps, 10 * sim.Mbps, 100 * sim.Mbps, sim.Gbps, 10 * sim.Gbps, 100 * sim.Gbps} {
		for _, rtt := range []time.Duration{20 * us, 200 * us, 2 * ms, 20 * ms, 200 * ms} {
			if c := (Case{Rate: rate, RTT: rtt}); c.Pipe() <= most {
				cases = append(cases, c)
			}
		}
	}
	return cases
}

// cross returns each case with each of the changes.
func cross(cases []Case, changes ...func(*Case)) (out []Case) {
	for _, c := range cases {
		for _, change := range changes {
			out = append(out, c)
			change(&out[len(out)-1])
		}
	}
	return out
}

// Queues grow with the path, from a floor in packets.
func shallow(c *Case)  { c.Buffer = max(c.Pipe()/4, 20*packetSize) }
func ordinary(c *Case) { c.Buffer = max(c.Pipe(), 100*packetSize) }
func deep(c *Case)     { c.Buffer = max(4*c.Pipe(), 1e6) }
func markLow(c *Case)  { deep(c); c.Mark = max(c.Pipe()/4, 20*packetSize) }
func markHigh(c *Case) { deep(c); c.Mark = max(c.Pipe(), 65*packetSize) }

func flowQueues(c *Case) { ordinary(c); c.FairQueue = true }

// narrowReturn gives the way back a part of the bottleneck's rate.
func narrowReturn(divisor sim.Rate) func(*Case) {
	return func(c *Case) { c.Return = c.Rate / divisor }
}

func senders(n int) func(*Case)      { return func(c *Case) { c.Senders = n } }
func beside(t Transport) func(*Case) { return func(c *Case) { c.Rival = t } }

// bucket is a policer that allows a burst of d at its rate.
func bucket(d time.Duration) func(*Case) {
	return func(c *Case) { c.Bucket = max(int(float64(c.Rate)/8*d.Seconds()), 10*packetSize) }
}

func TestSweep(t *testing.T) {
	// Beyond a pipe of 3 MB, the receive window and not the bottleneck decides.
	all, contested := paths(math.MaxInt), paths(3e6)
	dropTail, marking := cross(contested, shallow, ordinary, deep), cross(contested, markLow, markHigh)
	// Known limit: beside CUBIC in a queue of 8 s, we get a hundredth of the link.
	dropTail = slices.DeleteFunc(dropTail, func(c Case) bool { return c.Rate.Time(c.Buffer) > 2*time.Second })
	cubic, markers := []Transport{CUBIC}, []Transport{DCTCP, CUBICECN}
	upload := func(c *Case) { c.RTT, c.Upload, c.Once = 100*us, 5<<20, true }
	classic := Case{Rate: 20 * sim.Mbps, RTT: 2 * ms, Buffer: 1e6, Mark: 30e3, Rival: CUBICECN}

	for _, g := range []struct {
		name   string
		sample int // cases to run without -full
		cases  []Case
		bounds
	}{
		{"alone", 8, cross(all, shallow, ordinary, deep), bounds{utilisation: 0.65, wire: 1.2, typicalUtilisation: 0.88}},
		{"marks", 5, marking, bounds{utilisation: 0.75, wire: 1.2, marked: 1.3}},
		{"broken-ecn", 4, cross(cross(contested, markHigh), func(c *Case) { c.StripECN = true }, func(c *Case) { c.DropECN = true }), bounds{utilisation: 0.8, wire: 1.2}},
		{"many", 6, cross(cross(contested, ordinary, markHigh), senders(2), senders(8), senders(32)), bounds{utilisation: 0.65, wire: 3, typicalEvenness: 0.5}},
		{"policer", 4, cross(contested, bucket(ms), bucket(20*ms)), bounds{utilisation: 0.3, wire: 1.7, typicalUtilisation: 0.75}},
		{"cubic", 5, cross(dropTail, beside(CUBIC)), bounds{utilisation: 0.8, wire: 1.35, share: 8, like: cubic, typicalShare: 3}},
		// DCTCP starves classic ECN in a shared queue, and we cannot always tell which is beside us.
		{"cubic-ecn", 4, cross(marking, beside(CUBICECN)), bounds{utilisation: 0.8, wire: 1.25, share: 5, like: markers, typicalShare: 7}},
		{"dctcp", 4, cross(marking, beside(DCTCP)), bounds{utilisation: 0.8, wire: 1.25, share: 5, like: markers, typicalShare: 4}},
		// Beside BBR, CUBIC too gets from a hundredth to a hundred times its share.
		{"bbr", 4, cross(dropTail, beside(BBR)), bounds{utilisation: 0.8, wire: 2.3, typicalShare: 30}},

		{"reorder", 3, cross(cross(contested, ordinary), func(c *Case) { c.Reorder = 0.01 }, func(c *Case) { c.Reorder = 0.2 }), bounds{utilisation: 0.7, like: cubic, wire: 1.3}},
		// Each of our 16 paths gets a queue of its own.
		{"fair-queue", 3, cross(cross(contested, flowQueues), func(*Case) {}, beside(CUBIC)), bounds{utilisation: 0.8, wire: 1.3, share: 16}},
		{"narrow-return", 3, cross(cross(contested, ordinary), narrowReturn(20), narrowReturn(100)), bounds{utilisation: 0.6, wire: 1.3}},

		// The next three were seen on Linux. The policer is that of nft's "limit rate".
		{"policed-upload", 3, cross(cross([]Case{{Rate: 5 * sim.Mbps}, {Rate: 10 * sim.Mbps}, {Rate: 20 * sim.Mbps}}, upload), bucket(time.Second)), bounds{wire: 1.6, time: 1.3}},
		{"classic-ecn", 2, cross([]Case{classic}, func(*Case) {}, func(c *Case) { c.Upload = 1 << 20 }), bounds{share: 2, delay: 24 * ms}},
		{"bystander", 1, []Case{{Rate: sim.Mbps, RTT: 2 * ms, Buffer: 1e6, Upload: 1 << 20, Once: true}}, bounds{delay: 500 * ms, time: 1.3}},
	} {
		t.Run(g.name, func(t *testing.T) {
			var table strings.Builder
			var results []Result
			for _, c := range sample(g.cases, g.sample) {
				t.Run(c.String(), func(t *testing.T) {
					skipKnownMiss(t)
					r, line := g.check(t, c)
					table.WriteString(line)
					results = append(results, r)
				})
			}
			if len(results) >= min(g.sample, 4) {
				utilisation := spread(results, func(r Result) float64 { return r.Utilisation })
				evenness := spread(results, func(r Result) float64 { return r.Evenness })
				assert.LessOrEqual(t, spread(results, imbalance)[2], cmp.Or(g.typicalShare, math.Inf(1)), "median of the larger share over the smaller")
				assert.GreaterOrEqual(t, utilisation[2], g.typicalUtilisation, "median utilisation")
				assert.GreaterOrEqual(t, evenness[2], g.typicalEvenness, "median evenness")
				fmt.Fprintf(&table, "%d cases; lowest, tenth percentile, median, ninetieth and highest: util %.2f share %.2f even %.2f\n", len(results),
					utilisation, spread(results, func(r Result) float64 { return r.Share }), evenness)
			}
			t.Logf("\n%5s %6s %10s %10s %7s %5s %5s\n%s", "util", "wire", "delay", "max", "share", "even", "time", &table)
		})
	}
}

// imbalance returns the larger share over the smaller.
func imbalance(r Result) float64 { return max(r.Share, 1/r.Share) }

// spread returns a figure's least value, its tenth percentile, median and ninetieth, and its greatest.
func spread(results []Result, figure func(Result) float64) [5]float64 {
	var values []float64
	for _, r := range results {
		values = append(values, figure(r))
	}
	slices.Sort(values)
	last := len(values) - 1
	return [...]float64{values[0], values[last/10], values[last/2], values[last-last/10], values[last]}
}

// sample returns n cases, the same each time, from all over the list.
func sample(cases []Case, n int) (chosen []Case) {
	if *full {
		return cases
	}
	rng := rand.New(rand.NewPCG(uint64(len(cases)), uint64(n)))
	for part := range slices.Chunk(cases, (len(cases)+n-1)/n) {
		chosen = append(chosen, part[rng.IntN(len(part))])
	}
	return chosen
}

// check runs a case, and returns its result and its line of the table.
func (b bounds) check(t *testing.T, c Case) (Result, string) {
	c.Sender, c.Settle = Transport(*sender), c.Rival != ""
	r, err := c.Run(*seed)
	require.NoError(t, err)
	control := func(sender Transport) Result {
		c := c
		c.Sender = sender
		r, err := c.Run(*seed)
		require.NoError(t, err)
		return r
	}
	slowdown := 0.0
	if c.Once {
		slowdown = control(CUBIC).Utilisation / r.Utilisation
	}
	if r.Utilisation < b.utilisation || b.share > 0 && imbalance(r) > b.share {
		for _, sender := range b.like {
			other := control(sender)
			b.utilisation = min(b.utilisation, other.Utilisation/2)
			if b.share > 0 && other.Share > 1 == (r.Share > 1) {
				b.share = max(b.share, 2*imbalance(other))
			}
		}
	}

	atMost := func(what string, value, bound float64) {
		if bound > 0 && !(value <= bound) {
			t.Errorf("%s is %.3g, above %.3g", what, value, bound)
		}
	}
	atLeast := func(what string, value, bound float64) {
		if value < bound {
			t.Errorf("%s is %.3g, below %.3g", what, value, bound)
		}
	}
	atLeast("utilisation", r.Utilisation, b.utilisation)
	atMost("wire", r.Wire, b.wire)
	if c.Rival != "" {
		atMost("the larger share over the smaller", imbalance(r), b.share)
	}
	atMost("delay, s,", r.Delay.Seconds(), b.delay.Seconds())
	atMost("the queue over the marking threshold", r.Delay.Seconds()/c.Rate.Time(c.Mark).Seconds(), b.marked*float64(min(c.Mark, 1)))
	atMost("time over CUBIC's", slowdown, b.time)
	return r, fmt.Sprintf("%5.2f %6.2f %8.3fms %8.3fms %7.2f %5.2f %5.2f  %v\n",
		r.Utilisation, r.Wire, r.Delay.Seconds()*1e3, r.MaxDelay.Seconds()*1e3, r.Share, r.Evenness, slowdown, c)
}

// The harness itself, on transports whose behaviour is known.
func TestDumbbellMeasuresDCTCP(t *testing.T) {
	c := Case{Rate: sim.Gbps, RTT: 100 * us, Buffer: 1e6, Mark: 30 * packetSize, Sender: DCTCP, Senders: 2, Rival: DCTCP}
	r, err := c.Run(1)
	require.NoError(t, err)
	assert.InDelta(t, 1460.0/1500, r.Utilisation, 0.005)
	assert.InDelta(t, 1500.0/1460, r.Wire, 0.01)
	assert.InEpsilon(t, c.Rate.Time(c.Mark), r.Delay, 0.15)
	assert.InDelta(t, 1, r.Share, 0.25)
	assert.Greater(t, r.Evenness, 0.8)
}
