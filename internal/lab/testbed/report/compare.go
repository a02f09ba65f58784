package report

import (
	"math"
	"slices"
)

// A Metric names one of the Figures.
type Metric string

// The metrics that verdicts rest on.
const (
	P50     Metric = "p50"
	P99     Metric = "p99"
	P999    Metric = "p99.9"
	Slowest Metric = "slowest"
	Goodput Metric = "goodput"
	Wire    Metric = "wire"
	CPU     Metric = "cpu"
)

// A direction says which of two values is the better.
type direction int

const (
	lower direction = iota
	higher
	neither // the figure describes the run, and is not compared
)

// A column is a metric, as tables show it.
type column struct {
	metric Metric
	title  string
	better direction
	field  func(*Figures) *float64
}

func (col column) of(f Figures) float64 { return *col.field(&f) }

var columns = []column{
	{P50, "p50 ms", lower, func(f *Figures) *float64 { return &f.P50 }},
	{P99, "p99 ms", lower, func(f *Figures) *float64 { return &f.P99 }},
	{P999, "p99.9 ms", lower, func(f *Figures) *float64 { return &f.P999 }},
	{"max", "max ms", lower, func(f *Figures) *float64 { return &f.Max }},
	{"calls", "calls/s", higher, func(f *Figures) *float64 { return &f.CallRate }},
	{Goodput, "Mbit/s", higher, func(f *Figures) *float64 { return &f.Goodput }},
	{"downloads", "downloads", higher, func(f *Figures) *float64 { return &f.Downloads }},
	{"background", "background", higher, func(f *Figures) *float64 { return &f.Background }},
	{"share", "share %", neither, func(f *Figures) *float64 { return &f.Share }},
	{"bystander-p50", "bystander p50", lower, func(f *Figures) *float64 { return &f.BystanderP50 }},
	{"bystander-max", "and max", lower, func(f *Figures) *float64 { return &f.BystanderMax }},
	{Wire, "wire", lower, func(f *Figures) *float64 { return &f.Wire }},
	{CPU, "CPU µs/call", lower, func(f *Figures) *float64 { return &f.CPU }},
	{"connect", "connect µs", lower, func(f *Figures) *float64 { return &f.Connect }},
	{"memory", "KB/server", lower, func(f *Figures) *float64 { return &f.Memory }},
	{"descriptors", "descriptors", lower, func(f *Figures) *float64 { return &f.Descriptors }},
	{"busy", "busy %", neither, func(f *Figures) *float64 { return &f.Busy }},
}

// costColumns have a table of their own.
var costColumns = slices.Concat(
	costsOf("client", func(f *Figures) *Cost { return &f.Client }),
	costsOf("server", func(f *Figures) *Cost { return &f.Server }))

func costsOf(end string, cost func(*Figures) *Cost) []column {
	return []column{
		{Metric(end + "-cpu"), end + " µs", lower, func(f *Figures) *float64 { return &cost(f).CPU }},
		{Metric(end + "-syscalls"), "syscalls", lower, func(f *Figures) *float64 { return &cost(f).Syscalls }},
		{Metric(end + "-wakeups"), "wake-ups", lower, func(f *Figures) *float64 { return &cost(f).Wakeups }},
		{Metric(end + "-packets"), "packets", lower, func(f *Figures) *float64 { return &cost(f).Packets }},
		{Metric(end + "-bytes"), "bytes", lower, func(f *Figures) *float64 { return &cost(f).Bytes }},
	}
}

// slowestColumn serves the verdict, and is in no table.
var slowestColumn = column{Slowest, "", lower, func(f *Figures) *float64 { return &f.Slowest }}

var allColumns = slices.Concat(columns, costColumns, []column{slowestColumn})

func (m Metric) column() column {
	return allColumns[slices.IndexFunc(allColumns, func(c column) bool { return c.metric == m })]
}

// A Comparison is one figure of a transport, as a ratio to that of a baseline.
type Comparison struct {
	Transport string  `json:"transport"`
	Metric    Metric  `json:"metric"`
	Value     float64 `json:"value"`
	Peer      string  `json:"peer"` // the baseline
	// Low and High bound Value with 95% confidence. They are zero unless both
	// transports have repeats.
	Low   float64 `json:"low,omitempty"`
	High  float64 `json:"high,omitempty"`
	Rough bool    `json:"rough,omitempty"` // either figure is
}

// Compare adds the comparisons of a transport with the best of the baselines,
// which is chosen anew for each metric. It leaves out what was not measured.
func (s *Scenario) Compare(transport string, baselines []string) {
	s.Comparisons = append(s.Comparisons, s.comparisons(transport, baselines)...)
	s.MedianComparisons = append(s.MedianComparisons, s.medians().comparisons(transport, baselines)...)
}

func (s Scenario) comparisons(transport string, baselines []string) (all []Comparison) {
	ours, _ := s.row(transport)
	for _, col := range allColumns {
		if c, ok := col.compare(ours, s.best(baselines, col)); ok && col.better != neither {
			all = append(all, c)
		}
	}
	return all
}

// medians returns the rows that have Median figures, with those in place of the pooled ones.
func (s Scenario) medians() Scenario {
	medians := Scenario{Comparisons: s.MedianComparisons}
	for _, row := range s.Rows {
		if row.Median != nil {
			medians.Rows = append(medians.Rows, Row{Transport: row.Transport, Figures: *row.Median})
		}
	}
	return medians
}

func (s Scenario) best(baselines []string, col column) (best Row) {
	for _, row := range s.Rows {
		v, record := col.of(row.Figures), col.of(best.Figures)
		if v > 0 && slices.Contains(baselines, row.Transport) && (record == 0 || (v > record) == (col.better == higher)) {
			best = row
		}
	}
	return best
}

// compare reports false if either row lacks the figure.
func (col column) compare(ours, theirs Row) (Comparison, bool) {
	c := Comparison{
		Transport: ours.Transport, Metric: col.metric, Peer: theirs.Transport,
		Value: ratio(col.of(ours.Figures), col.of(theirs.Figures)),
		Rough: slices.Contains(ours.Rough, col.metric) || slices.Contains(theirs.Rough, col.metric),
	}
	a, aOK := col.logVariance(ours)
	b, bOK := col.logVariance(theirs)
	if aOK && bOK {
		factor := math.Exp(studentT(min(len(ours.Repeats), len(theirs.Repeats))-1) * math.Sqrt(a+b))
		c.Low, c.High = c.Value/factor, c.Value*factor
	}
	return c, c.Value > 0
}

// logVariance estimates the variance of the logarithm of a row's figure, from how
// the figure moves when each run in turn is left out: the jackknife. Whole runs
// are the unit, since the calls of one run share its paths and its bad moments.
func (col column) logVariance(r Row) (variance float64, ok bool) {
	n := float64(len(r.allButOne))
	var mean float64
	for _, f := range r.allButOne {
		if col.of(f) <= 0 {
			return 0, false
		}
		mean += math.Log(col.of(f)) / n
	}
	for _, f := range r.allButOne {
		d := math.Log(col.of(f)) - mean
		variance += d * d * (n - 1) / n
	}
	return variance, n > 1
}

// studentT returns the 97.5th percentile of Student's distribution.
func studentT(degreesOfFreedom int) float64 {
	table := [...]float64{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262}
	if degreesOfFreedom <= len(table) {
		return table[degreesOfFreedom-1]
	}
	return 1.96 + 2.7/float64(degreesOfFreedom) // at most 1% too wide
}
