// Package report turns measurements into tables, verdicts, JSON and plots.
package report

import (
	"cmp"
	"encoding/json"
	"io"
	"math"
	"slices"
	"time"
)

// A Report is everything that one command measured.
type Report struct {
	Version   string     `json:"version"`
	CPUs      int        `json:"cpus"`
	Seconds   float64    `json:"seconds_per_run"`
	Scenarios []Scenario `json:"scenarios"`
}

// WriteJSON writes the report, indented.
func (r Report) WriteJSON(w io.Writer) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(r)
}

// A Scenario is several transports under the same conditions.
type Scenario struct {
	Name        string       `json:"name"`
	Title       string       `json:"title,omitempty"` // for a reader who does not know the name
	Conditions  string       `json:"conditions"`
	Interrupted bool         `json:"interrupted,omitempty"` // some runs were not made
	Rows        []Row        `json:"rows"`
	Comparisons []Comparison `json:"comparisons"`
	// MedianComparisons are those of the rows' Median figures.
	MedianComparisons []Comparison `json:"median_comparisons,omitempty"`
	LeastTime         *LeastTime   `json:"least_time,omitempty"` // of which the rows' Slowdowns are multiples
	Verdicts          []Verdict    `json:"verdicts,omitempty"`
}

func (s Scenario) row(transport string) (Row, bool) {
	i := slices.IndexFunc(s.Rows, func(r Row) bool { return r.Transport == transport })
	if i < 0 {
		return Row{}, false
	}
	return s.Rows[i], true
}

// A Run is one measurement of one transport. What was not measured is zero.
type Run struct {
	Latencies       []time.Duration
	Sizes           []int // of the calls in Latencies, if slowdowns are wanted
	Calls, Failures int
	Bytes           int64         // of payload that arrived
	WireBytes       uint64        // that the payload's sender put on its link
	CPU             time.Duration // of both ends
	CallRate        float64       // calls that succeeded, per second
	Goodput         float64       // bit/s, as are the next two
	Downloads       float64       // of the same client's other connections
	Background      float64       // of other hosts
	Share           float64       // Goodput as a fraction of that and Background
	Bystander       []time.Duration
	Footprint       Footprint
	Machine         Machine
	Client, Server  Cost
	Note            string // says what could not be measured
}

// A Cost is what one end spends on one call.
type Cost struct {
	Packets  float64 `json:"packets,omitempty"` // that it sends
	Bytes    float64 `json:"bytes,omitempty"`   // in those, with all headers
	Syscalls float64 `json:"syscalls,omitempty"`
	Wakeups  float64 `json:"wakeups,omitempty"`
	CPU      float64 `json:"cpu_us,omitempty"`
}

func (c *Cost) add(other Cost, weight float64) {
	c.Packets += weight * other.Packets
	c.Bytes += weight * other.Bytes
	c.Syscalls += weight * other.Syscalls
	c.Wakeups += weight * other.Wakeups
	c.CPU += weight * other.CPU
}

// A Footprint is what a client spends on its servers.
type Footprint struct {
	Connect     time.Duration // to dial and call each for the first time
	Memory      float64       // bytes of heap and stack for each
	Descriptors int           // for all together
}

// A Machine tells what the processors did during a run, as fractions of their time.
type Machine struct {
	Busy, Stolen float64
	Disturbed    bool // the run may have measured them, and not the network
}

// A Row is all runs of one transport. Its percentiles are those of the pooled
// latencies, not means of percentiles.
type Row struct {
	Transport string `json:"transport"`
	Error     string `json:"error,omitempty"` // what ended its runs early
	Note      string `json:"note,omitempty"`
	Figures
	Repeats []Figures `json:"repeats"`
	// Median has the median over the repeats of each figure, if there are three or more.
	Median    *Figures   `json:"median,omitempty"`
	Slowdowns []Slowdown `json:"slowdowns,omitempty"`
	Tail      Tail       `json:"tail,omitzero"`

	sized     []sizedCall
	allButOne []Figures // for each run, those of the others; nil if there is one
}

// Figures sum up one or more runs. What was not measured is zero, and so is a
// percentile beyond which no sample lies.
type Figures struct {
	Calls    int      `json:"calls"`
	Failures int      `json:"failures"`
	Samples  int      `json:"samples"` // latencies: of calls, or of rounds
	P50      float64  `json:"p50_ms,omitempty"`
	P99      float64  `json:"p99_ms,omitempty"`
	P999     float64  `json:"p999_ms,omitempty"`
	Max      float64  `json:"max_ms,omitempty"`
	Slowest  float64  `json:"slowest_ms,omitempty"` // the geometric mean of the runs' Max
	Rough    []Metric `json:"rough,omitempty"`      // percentiles with under firmSamples beyond them

	CallRate     float64 `json:"calls_per_second,omitempty"`
	Goodput      float64 `json:"goodput_mbit"`
	Downloads    float64 `json:"downloads_mbit,omitempty"`
	Background   float64 `json:"background_mbit,omitempty"`
	Share        float64 `json:"share_percent,omitempty"`
	BystanderP50 float64 `json:"bystander_p50_ms,omitempty"`
	BystanderMax float64 `json:"bystander_max_ms,omitempty"`
	Wire         float64 `json:"wire,omitempty"` // bytes sent for each byte of payload
	CPU          float64 `json:"cpu_us_per_call,omitempty"`

	Client Cost `json:"client_per_call,omitzero"`
	Server Cost `json:"server_per_call,omitzero"`

	Connect     float64 `json:"connect_us_per_server,omitempty"`
	Memory      float64 `json:"memory_kb_per_server,omitempty"`
	Descriptors float64 `json:"descriptors,omitempty"`

	Busy      float64 `json:"busy_percent,omitempty"` // of the worst run, as is Stolen
	Stolen    float64 `json:"stolen_percent,omitempty"`
	Disturbed int     `json:"disturbed_runs,omitempty"`
}

// NewRow sums up the runs of a transport.
func NewRow(transport string, runs ...Run) Row {
	row := Row{Transport: transport}
	var sorted []time.Duration
	row.Figures, sorted = sum(runs...)
	row.Tail = newTail(sorted)
	for _, run := range runs {
		row.Note = cmp.Or(row.Note, run.Note)
		for i, size := range run.Sizes {
			row.sized = append(row.sized, sizedCall{size, milliseconds(run.Latencies[i])})
		}
	}
	if len(runs) == 1 {
		row.Repeats = []Figures{row.Figures}
		return row
	}
	for i, run := range runs {
		own, _ := sum(run)
		others, _ := sum(slices.Concat(runs[:i], runs[i+1:])...)
		row.Repeats, row.allButOne = append(row.Repeats, own), append(row.allButOne, others)
	}
	if len(runs) >= 3 {
		row.Median = median(row.Repeats)
	}
	return row
}

// median takes each column's median by itself, and likewise the counts of calls. A
// figure that some run lacks is left out.
func median(repeats []Figures) *Figures {
	middle := func(of func(Figures) float64) (mid, least float64) {
		var values []float64
		for _, f := range repeats {
			values = append(values, of(f))
		}
		slices.Sort(values)
		return (values[(len(values)-1)/2] + values[len(values)/2]) / 2, values[0]
	}
	var m Figures
	for _, col := range allColumns {
		if mid, least := middle(col.of); least > 0 {
			*col.field(&m) = mid
		}
		if slices.ContainsFunc(repeats, func(f Figures) bool { return slices.Contains(f.Rough, col.metric) }) {
			m.Rough = append(m.Rough, col.metric)
		}
	}
	calls, _ := middle(func(f Figures) float64 { return float64(f.Calls) })
	failures, _ := middle(func(f Figures) float64 { return float64(f.Failures) })
	samples, _ := middle(func(f Figures) float64 { return float64(f.Samples) })
	m.Calls, m.Failures, m.Samples = int(calls), int(math.Ceil(failures)), int(samples)
	return &m
}

func sum(runs ...Run) (f Figures, sorted []time.Duration) {
	var bytes, wire, cpu, logSlowest float64
	var bystander []time.Duration
	n := float64(len(runs))
	for _, run := range runs {
		sorted = append(sorted, run.Latencies...)
		bystander = append(bystander, run.Bystander...)
		f.Calls += run.Calls
		f.Failures += run.Failures
		f.CallRate += run.CallRate / n
		f.Goodput += run.Goodput / 1e6 / n
		f.Downloads += run.Downloads / 1e6 / n
		f.Background += run.Background / 1e6 / n
		f.Share += 100 * run.Share / n
		f.Connect += 1000 * milliseconds(run.Footprint.Connect) / n
		f.Memory += run.Footprint.Memory / 1000 / n
		f.Descriptors += float64(run.Footprint.Descriptors) / n
		f.Client.add(run.Client, 1/n)
		f.Server.add(run.Server, 1/n)
		f.Busy, f.Stolen = max(f.Busy, 100*run.Machine.Busy), max(f.Stolen, 100*run.Machine.Stolen)
		if run.Machine.Disturbed {
			f.Disturbed++
		}
		logSlowest += math.Log(milliseconds(slowest(run.Latencies))) / n
		bytes += float64(run.Bytes)
		wire += float64(run.WireBytes)
		cpu += float64(run.CPU.Microseconds())
	}
	slices.Sort(sorted)
	slices.Sort(bystander)
	f.setLatencies(sorted)
	f.BystanderP50, f.BystanderMax = milliseconds(Quantile(bystander, 0.5)), milliseconds(Quantile(bystander, 1))
	if f.Slowest = f.Max; len(runs) > 1 {
		f.Slowest = math.Exp(logSlowest)
	}
	f.Wire = ratio(wire, bytes)
	f.CPU = ratio(cpu, float64(f.Calls))
	return f, sorted
}

func slowest(latencies []time.Duration) time.Duration {
	if len(latencies) == 0 {
		return 0
	}
	return slices.Max(latencies)
}

// firmSamples is how many samples must lie beyond a percentile for it to be
// more than the luck of a few calls.
const firmSamples = 10

func (f *Figures) setLatencies(sorted []time.Duration) {
	percentile := func(m Metric, q float64) float64 {
		beyond := len(sorted) - rank(len(sorted), q)
		if beyond < 1 {
			return 0
		}
		if beyond < firmSamples {
			f.Rough = append(f.Rough, m)
		}
		return milliseconds(Quantile(sorted, q))
	}
	f.Samples, f.Max = len(sorted), milliseconds(Quantile(sorted, 1))
	f.P50 = percentile(P50, 0.5)
	f.P99 = percentile(P99, 0.99)
	f.P999 = percentile(P999, 0.999)
}

// Quantile returns the smallest sample that a fraction q of them do not exceed,
// or 0 if there is none.
func Quantile[T time.Duration | float64](sorted []T, q float64) T {
	if len(sorted) == 0 {
		return 0
	}
	return sorted[rank(len(sorted), q)-1]
}

// rank returns the place of a quantile among n samples, counted from 1.
func rank(n int, q float64) int {
	const roundingError = 1e-9
	return max(1, int(math.Ceil(q*float64(n)-roundingError)))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// ratio returns a/b, or 0 where that is undefined.
func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}
