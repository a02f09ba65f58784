package report

import (
	"fmt"
	"math"
	"slices"
)

// sizeClasses are the largest responses of each class, in bytes.
var sizeClasses = []struct {
	upTo int
	name string
}{{100, "100 B"}, {1e3, "1 KB"}, {1e4, "10 KB"}, {1e5, "100 KB"}, {1e6, "1 MB"}, {1e7, "10 MB"}, {1e8, "100 MB"}}

// A Slowdown sums up the calls of one class of sizes. A call's slowdown is its time
// over the least possible time for its size.
type Slowdown struct {
	UpTo  int     `json:"up_to_bytes"` // and above the class before
	Calls int     `json:"calls"`
	P50   float64 `json:"p50"`
	P99   float64 `json:"p99"`
}

func (s Slowdown) rough() bool { return s.Calls-rank(s.Calls, 0.99) < firmSamples }

type sizedCall struct {
	bytes int
	ms    float64
}

// A Bottleneck limits a response that has the network to itself.
type Bottleneck struct {
	Mbit       float64 `json:"mbit"`
	BurstBytes int     `json:"burst_bytes,omitempty"` // pass without waiting
}

// LeastTime gives the least possible time of a call. It is the same for all transports.
type LeastTime struct {
	Base float64 `json:"base_ms"` // the quickest call of any transport
	Bottleneck
}

func (l LeastTime) of(bytes int) (ms float64) {
	return l.Base + float64(max(0, bytes-l.BurstBytes))*8/l.Mbit/1000
}

// String explains the slowdowns to a reader of the table.
func (l LeastTime) String() string {
	bytes := "its bytes"
	if l.BurstBytes > 0 {
		bytes = fmt.Sprintf("its bytes beyond the first %d", l.BurstBytes)
	}
	return fmt.Sprintf("Slowdown is a call's time over the least possible: %s ms, plus %s at %.0f Mbit/s.", threeDigits(l.Base), bytes, l.Mbit)
}

// AddSlowdowns adds the slowdowns of the rows whose runs had sizes. If the
// bottleneck is zero, its rate is the best that any call reached.
func (s *Scenario) AddSlowdowns(bottleneck Bottleneck) {
	least := LeastTime{Base: math.Inf(1), Bottleneck: bottleneck}
	for _, row := range s.Rows {
		for _, call := range row.sized {
			least.Base = min(least.Base, call.ms)
			if bottleneck.Mbit == 0 {
				least.Mbit = max(least.Mbit, ratio(float64(call.bytes)*8/1000, call.ms))
			}
		}
	}
	if math.IsInf(least.Base, 1) || least.Mbit == 0 {
		return
	}
	s.LeastTime = &least
	for i := range s.Rows {
		s.Rows[i].Slowdowns = slowdowns(s.Rows[i].sized, least)
	}
}

func slowdowns(calls []sizedCall, least LeastTime) (all []Slowdown) {
	above := 0
	for _, class := range sizeClasses {
		var sorted []float64
		for _, call := range calls {
			if call.bytes > above && call.bytes <= class.upTo {
				sorted = append(sorted, ratio(call.ms, least.of(call.bytes)))
			}
		}
		if slices.Sort(sorted); len(sorted) > 0 {
			all = append(all, Slowdown{class.upTo, len(sorted), Quantile(sorted, 0.5), Quantile(sorted, 0.99)})
		}
		above = class.upTo
	}
	return all
}

// slowdownTable has two columns for each class of sizes that some row has.
func (s Scenario) slowdownTable() *table {
	t := &table{lines: [][]string{{"slowdown, by size up to"}}}
	for _, row := range s.Rows {
		t.lines = append(t.lines, []string{row.Transport})
	}
	for _, class := range sizeClasses {
		inClass := func(s Slowdown) bool { return s.UpTo == class.upTo }
		if !slices.ContainsFunc(s.Rows, func(r Row) bool { return slices.ContainsFunc(r.Slowdowns, inClass) }) {
			continue
		}
		t.lines[0] = append(t.lines[0], class.name+": p50", "p99")
		for i, row := range s.Rows {
			var found Slowdown
			if j := slices.IndexFunc(row.Slowdowns, inClass); j >= 0 {
				found = row.Slowdowns[j]
			}
			t.lines[i+1] = append(t.lines[i+1], cell(found.P50, found.Calls < 2*firmSamples), cell(found.P99, found.rough()))
		}
	}
	return t
}
