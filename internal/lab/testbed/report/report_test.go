package report

import (
	"bytes"
	"encoding/json"
	"image/png"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// ramp returns a run of 1000 calls that took 1, 2, ... 1000 steps.
func ramp(step time.Duration, goodput float64) Run {
	run := Run{Calls: 1000, Bytes: 2000, WireBytes: 2500, CPU: 50 * time.Millisecond, Goodput: goodput}
	for i := 1000; i > 0; i-- {
		run.Latencies = append(run.Latencies, time.Duration(i)*step)
	}
	return run
}

func sample() Scenario {
	s := Scenario{Name: "loss", Conditions: "some", Rows: []Row{
		NewRow("ours", ramp(time.Microsecond, 100e6)),
		NewRow("quick", ramp(4*time.Microsecond, 50e6)),
		NewRow("wide", ramp(8*time.Microsecond, 200e6)),
		NewRow("other", ramp(time.Nanosecond, 900e6)),
	}}
	s.Compare("ours", []string{"quick", "wide", "absent"})
	return s
}

func TestRowPoolsItsRuns(t *testing.T) {
	row := NewRow("x", ramp(time.Millisecond, 100e6), ramp(3*time.Millisecond, 300e6))
	rough := []Metric{P999}
	assert.Equal(t, Figures{Calls: 1000, Samples: 1000, P50: 500, P99: 990, P999: 999, Max: 1000, Slowest: 1000, Rough: rough, Goodput: 100, Wire: 1.25, CPU: 50}, row.Repeats[0])
	assert.InDelta(t, 1732, row.Slowest, 0.1)
	assert.Equal(t, Figures{Calls: 2000, Samples: 2000, P50: 750, P99: 2940, P999: 2994, Max: 3000, Slowest: row.Slowest, Rough: rough, Goodput: 200, Wire: 1.25, CPU: 50}, row.Figures)
}

func TestPercentilesNeedSamplesBeyondThem(t *testing.T) {
	figures := func(n int) Figures {
		return NewRow("", Run{Latencies: ramp(time.Millisecond, 0).Latencies[:n]}).Figures
	}
	assert.Zero(t, figures(99).P99)
	assert.Equal(t, 999.0, figures(100).P99)
	assert.Equal(t, []Metric{P99}, figures(999).Rough)
	assert.Zero(t, figures(999).P999)
	assert.Equal(t, []Metric{P999}, figures(1000).Rough)
}

func TestTableComparesWithTheBestBaselineOfEachMetric(t *testing.T) {
	s := sample()
	s.Rows[2].Disturbed, s.Rows[2].Stolen = 1, 9
	s.Rows[3], s.Interrupted = Row{Transport: "other", Error: "no answer"}, true
	var b strings.Builder
	require.NoError(t, s.WriteTable(&b))
	assert.Equal(t, `loss: some
  transport      calls  failed  p50 ms  p99 ms  p99.9 ms  max ms  Mbit/s   wire  CPU µs/call
  ours            1000       0   0.500   0.990    ~0.999    1.00     100   1.25         50.0
  quick           1000       0    2.00    3.96     ~4.00    4.00    50.0   1.25         50.0
  wide *          1000       0    4.00    7.92     ~7.99    8.00     200   1.25         50.0
  other !            0       0       -       -         -       -       -      -            -
  ours / best                   0.250×  0.250×   ~0.250×  0.250×  0.500×  1.00×        1.00×
    the best is                  quick   quick     quick   quick    wide   wide         wide
  ~ Rough: fewer than 10 samples lie beyond this percentile.
  * wide: 1 of 1 runs may have measured the machine, which was up to 0% busy and 9% stolen.
  ! other: no answer
  Interrupted: the table has the runs that had finished.

`, b.String())
}

func TestJSON(t *testing.T) {
	var b bytes.Buffer
	require.NoError(t, Report{Scenarios: []Scenario{sample()}}.WriteJSON(&b))
	var back Report
	require.NoError(t, json.Unmarshal(b.Bytes(), &back))
	assert.Equal(t, sample().Comparisons, back.Scenarios[0].Comparisons)
	assert.Equal(t, sample().Rows[0].Figures, back.Scenarios[0].Rows[0].Figures)
}

func TestPlotCopesWithFewSamples(t *testing.T) {
	r := Report{Scenarios: []Scenario{
		sample(),
		{Name: "none", Rows: []Row{NewRow("ours", Run{})}},
		{Name: "one", Rows: []Row{NewRow("ours", Run{Latencies: []time.Duration{0}})}},
	}}
	var b bytes.Buffer
	require.NoError(t, r.WritePlot(&b, "png"))
	img, err := png.Decode(&b)
	require.NoError(t, err)
	assert.Greater(t, img.Bounds().Dx(), 3*img.Bounds().Dy())

	_, err = PlotFormat("tail.gif")
	assert.ErrorContains(t, err, "must end in")
}

func TestMediansIgnoreOneBadRun(t *testing.T) {
	run := func(step time.Duration, packets float64) Run {
		r := ramp(step, 100e6)
		r.Server.Packets = packets
		return r
	}
	s := Scenario{Rows: []Row{
		NewRow("ours", run(time.Microsecond, 2), run(time.Second, 90), run(2*time.Microsecond, 3)),
		NewRow("tcp", run(4*time.Microsecond, 1), run(4*time.Microsecond, 2), run(5*time.Microsecond, 2)),
	}}
	s.Compare("ours", []string{"tcp"})
	assert.Equal(t, 1.98, s.Rows[0].Median.P99)
	assert.Contains(t, s.MedianComparisons, Comparison{Transport: "ours", Metric: P99, Value: 0.5, Peer: "tcp"})
	var b strings.Builder
	require.NoError(t, s.WriteTable(&b))
	assert.Contains(t, b.String(), `
  median for each call  packets
  ours                     3.00
  tcp                      2.00
  ours / tcp              1.50×
`)
}

func TestSlowdownBySize(t *testing.T) {
	const ms = time.Millisecond
	sizes := []int{100, 101, 11_000}
	s := Scenario{Rows: []Row{
		NewRow("quick", Run{Sizes: sizes, Latencies: []time.Duration{ms, 2 * ms, 11 * ms}}),
		NewRow("slow", Run{Sizes: sizes, Latencies: []time.Duration{3 * ms, 4 * ms, 55 * ms}}),
	}}
	s.AddSlowdowns(Bottleneck{Mbit: 8, BurstBytes: 1000}) // 1000 bytes a millisecond
	assert.Equal(t, []Slowdown{{100, 1, 1, 1}, {1000, 1, 2, 2}, {100_000, 1, 1, 1}}, s.Rows[0].Slowdowns)
	assert.Equal(t, []Slowdown{{100, 1, 3, 3}, {1000, 1, 4, 4}, {100_000, 1, 5, 5}}, s.Rows[1].Slowdowns)

	s.AddSlowdowns(Bottleneck{})
	assert.Equal(t, &LeastTime{Base: 1, Bottleneck: Bottleneck{Mbit: 8}}, s.LeastTime, "the best call gives the rate")
}

func TestTailReachesAsFarAsItsSamples(t *testing.T) {
	one := ramp(time.Millisecond, 0)
	tail := NewRow("", slices.Repeat([]Run{one}, 10)...).Tail.curve()
	assert.InDelta(t, 3, tail[len(tail)-1].X, 1e-9)
	assert.Equal(t, []float64{500, 999}, []float64{tail[0].Y, tail[len(tail)-1].Y})
	assert.Equal(t, 2.0, NewRow("", one).Tail.Nines)
}
