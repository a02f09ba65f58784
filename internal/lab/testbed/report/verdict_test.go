package report

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// repeats returns a row with one ramp for each step, in µs. Its goodput is the step in Mbit/s.
func repeats(name string, steps ...float64) Row {
	var runs []Run
	for _, step := range steps {
		runs = append(runs, ramp(time.Duration(step*1000), step*1e6))
	}
	return NewRow(name, runs...)
}

func TestVerdicts(t *testing.T) {
	tcp := repeats("tcp", 10, 10.2, 9.8)
	failing := func(r Row, n int) Row {
		r.Failures = n
		return r
	}
	slowMedian := repeats("cb", 10, 10.2, 9.9)
	slowMedian.P50 *= 2
	for name, c := range map[string]struct {
		ours, theirs Row
		matters      Metric
		want         Outcome
		text         string
	}{
		"shorter":          {repeats("cb", 5, 5.1, 4.9), tcp, P99, Helps, "p99 is 4.97 ms against TCP's 9.95 (0.500×, 95% interval 0."},
		"longer":           {repeats("cb", 20, 21, 19), tcp, P99, KeepTCP, "1.00× TCP's processor time and 1.00× its bytes"},
		"more goodput":     {repeats("cb", 20, 21, 19), tcp, Goodput, Helps, "goodput is 20.0 Mbit/s"},
		"barely shorter":   {repeats("cb", 9.5, 9.5, 9.5), tcp, P99, Unclear, "no clear difference"},
		"noisy":            {repeats("cb", 2, 7, 9), tcp, P99, Unclear, "interval"},
		"slow median":      {slowMedian, tcp, P99, KeepTCP, "p50 is 10.0 ms"},
		"fast but failing": {failing(repeats("cb", 5, 5, 5), 20), tcp, P99, KeepTCP, "20 of 3000 calls failed"},
		"one failure":      {failing(repeats("cb", 5, 5, 5), 1), tcp, P99, Unclear, "1 of 3000 calls failed"},
		"TCP fails":        {repeats("cb", 10, 10, 10), failing(tcp, 20), P99, Helps, "20 of 3000 over TCP"},
		"one repeat":       {repeats("cb", 1), tcp, P99, NoVerdict, "--repeats"},
		"few calls":        {NewRow("cb", Run{Calls: 1, Latencies: []time.Duration{1}}), tcp, P99, NoVerdict, "too few calls"},
		"blocked":          {Row{Transport: "cb", Error: "no answer"}, tcp, P99, NoVerdict, "no answer"},
	} {
		s := Scenario{Name: "raw", Rows: []Row{c.ours, c.theirs}}
		s.Judge("cb", "tcp", true, c.matters)
		require.Len(t, s.Verdicts, 1, name)
		assert.Equal(t, c.want, s.Verdicts[0].Outcome, name)
		assert.Contains(t, s.Verdicts[0].Text, c.text, name)

		var b strings.Builder
		require.NoError(t, Report{Scenarios: []Scenario{s}}.WriteVerdicts(&b))
		assert.Equal(t, "Verdict on raw, with TLS: "+s.Verdicts[0].Text, strings.Join(strings.Fields(b.String()), " "), name)
	}
}

func verdict(ours, theirs Row) Verdict {
	s := Scenario{Rows: []Row{ours, theirs}}
	s.Judge(ours.Transport, theirs.Transport, false, P99)
	return s.Verdicts[0]
}

// stalling returns a row of ten runs of 750 calls, which are ramps of about that
// step in µs. In each run the slowest call is replaced by a stall of about that many ms.
func stalling(name string, step, stall float64) Row {
	runs := make([]Run, 10)
	for i := range runs {
		luck := 1 + 0.03*float64(i)
		runs[i] = ramp(time.Duration(step*luck*1000), 0)
		runs[i].Calls, runs[i].Latencies = 750, runs[i].Latencies[250:]
		runs[i].Latencies[0] = time.Duration(stall * luck * 1e6)
	}
	return NewRow(name, runs...)
}

// At 1% loss TCP's slowest call waits for a retransmission timeout in every run,
// but such calls are too few to move its p99.
func TestVerdictWeighsTheFarTail(t *testing.T) {
	tcp := stalling("tcp", 10, 211)
	v := verdict(stalling("cb", 10, 50), tcp)
	assert.Equal(t, Helps, v.Outcome)
	assert.Contains(t, v.Text, "slowest call in a typical run is 56.6 ms against TCP's 239")

	assert.Equal(t, KeepTCP, verdict(stalling("cb", 10, 800), tcp).Outcome)
	assert.Equal(t, Mixed, verdict(stalling("cb", 20, 50), tcp).Outcome)
	assert.Equal(t, Mixed, verdict(stalling("cb", 5, 800), tcp).Outcome)
}

func TestOneStallDecidesNothing(t *testing.T) {
	unlucky := ramp(10*time.Microsecond, 0)
	unlucky.Latencies[0] = time.Second
	usual := ramp(10*time.Microsecond, 0)
	assert.Equal(t, Unclear, verdict(NewRow("cb", usual, usual, usual), NewRow("tcp", usual, unlucky, usual)).Outcome)
}

func TestOpenVerdictSaysHowManyMoreRepeats(t *testing.T) {
	ours, theirs := []float64{6, 8, 10}, []float64{9, 10, 11}
	open := verdict(repeats("cb", ours...), repeats("tcp", theirs...))
	require.Equal(t, Unclear, open.Outcome)
	require.Positive(t, open.MoreRepeats)
	assert.Contains(t, open.Text, fmt.Sprintf("--repeats %d would decide it", 3+open.MoreRepeats))

	more := func(steps []float64) []float64 { return slices.Repeat(steps, maxRepeats)[:3+open.MoreRepeats] }
	assert.Equal(t, Helps, verdict(repeats("cb", more(ours)...), repeats("tcp", more(theirs)...)).Outcome)

	level := verdict(repeats("cb", 10, 10, 10.01), repeats("tcp", 10, 10.01, 10))
	assert.Zero(t, level.MoreRepeats)
	assert.Contains(t, level.Text, "more repeats would not change this")
}

// Two transports are the same, and each run has luck of its own.
func TestIntervalCoversTheTruth(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	row := func() Row {
		runs := make([]Run, 5)
		for i := range runs {
			luck := math.Exp(0.2 * rng.NormFloat64())
			for range 200 {
				runs[i].Latencies = append(runs[i].Latencies, time.Duration(1e6*luck*rng.ExpFloat64()))
			}
		}
		return NewRow("", runs...)
	}
	const trials = 200
	covered := 0
	for range trials {
		if c, _ := P99.column().compare(row(), row()); c.Low <= 1 && 1 <= c.High {
			covered++
		}
	}
	assert.GreaterOrEqual(t, covered, trials*93/100)
}
