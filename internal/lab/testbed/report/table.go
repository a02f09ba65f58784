package report

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"
)

// WriteTable writes the figures of all runs together, and then whichever of these
// the scenario has: the medians over the runs, the costs of a call, and the slowdowns.
func (s Scenario) WriteTable(w io.Writer) error {
	var b bytes.Buffer
	fmt.Fprintf(&b, "%s: %s\n", s.Name, s.Conditions)
	tables := []*table{s.table("transport", columns)}
	if medians := s.medians(); len(medians.Rows) > 0 {
		tables = append(tables, medians.table("median of the runs", columns), medians.table("median for each call", costColumns))
	} else {
		tables = append(tables, s.table("for each call", costColumns))
	}
	tables[0].addCounts(s.Rows)
	tables[0].write(&b)
	for _, t := range append(tables[1:], s.slowdownTable()) {
		if len(t.lines[0]) > 1 {
			b.WriteByte('\n')
			t.write(&b)
		}
	}
	writeNotes(&b, s.notes())
	if s.Interrupted {
		b.WriteString("  Interrupted: the table has the runs that had finished.\n")
	}
	b.WriteByte('\n')
	_, err := b.WriteTo(w)
	return err
}

// WriteSummary writes the rows of all scenarios as one table.
func (r Report) WriteSummary(w io.Writer) error {
	width := 0
	for _, s := range r.Scenarios {
		width = max(width, len(s.Name))
	}
	var rows []Row
	for _, s := range r.Scenarios {
		name := s.Name
		for _, row := range s.Rows {
			row.Transport, name = fmt.Sprintf("%-*s  %s", width, name, row.Transport), ""
			rows = append(rows, row)
		}
	}
	var b bytes.Buffer
	all := Scenario{Rows: rows}
	t := all.table("", columns)
	t.addCounts(rows)
	t.write(&b)
	writeNotes(&b, all.notes())
	_, err := b.WriteTo(w)
	return err
}

type table struct {
	columns []column // those that some row has
	lines   [][]string
}

// table returns a line for each row, and under them the ratios.
func (s Scenario) table(heading string, candidates []column) *table {
	t := &table{lines: [][]string{{heading}}}
	for _, col := range candidates {
		if slices.ContainsFunc(s.Rows, func(r Row) bool { return col.of(r.Figures) != 0 }) {
			t.columns, t.lines[0] = append(t.columns, col), append(t.lines[0], col.title)
		}
	}
	for _, row := range s.Rows {
		cells := []string{row.Transport}
		if row.Disturbed > 0 {
			cells[0] += " *"
		}
		if row.Error != "" {
			cells[0] += " !"
		}
		for _, col := range t.columns {
			cells = append(cells, cell(col.of(row.Figures), slices.Contains(row.Rough, col.metric)))
		}
		t.lines = append(t.lines, cells)
	}
	for _, row := range s.Rows {
		t.addRatios(row.Transport, s.Comparisons)
	}
	return t
}

// addCounts puts the numbers of calls and failures before the other columns.
func (t *table) addCounts(rows []Row) {
	for i := range t.lines {
		counts := []string{"", ""}
		if i == 0 {
			counts = []string{"calls", "failed"}
		} else if i <= len(rows) {
			counts = []string{strconv.Itoa(rows[i-1].Calls), strconv.Itoa(rows[i-1].Failures)}
		}
		t.lines[i] = slices.Insert(t.lines[i], 1, counts...)
	}
}

// notes explains the marks in the tables, and what is missing from them.
func (s Scenario) notes() (notes []string) {
	if slices.ContainsFunc(slices.Concat(s.Rows, s.medians().Rows), Row.hasRough) {
		notes = append(notes, fmt.Sprintf("~ Rough: fewer than %d samples lie beyond this percentile.", firmSamples))
	}
	for _, row := range s.Rows {
		name := strings.Join(strings.Fields(row.Transport), " ")
		if row.Disturbed > 0 {
			notes = append(notes, fmt.Sprintf("* %s: %d of %d runs may have measured the machine, which was up to %.0f%% busy and %.0f%% stolen.",
				name, row.Disturbed, len(row.Repeats), row.Busy, row.Stolen))
		}
		if row.Error != "" {
			notes = append(notes, fmt.Sprintf("! %s: %s", name, row.Error))
		}
		if row.Note != "" && !slices.Contains(notes, row.Note) {
			notes = append(notes, row.Note)
		}
	}
	if s.LeastTime != nil {
		notes = append(notes, s.LeastTime.String())
	}
	return notes
}

func (r Row) hasRough() bool {
	return len(r.Rough) > 0 || slices.ContainsFunc(r.Slowdowns, Slowdown.rough)
}

func writeNotes(b *bytes.Buffer, notes []string) {
	for _, note := range notes {
		fmt.Fprintf(b, "  %s\n", note)
	}
}

// addRatios adds a line of a transport's ratios, if it has any. Unless one
// baseline is the best in every column, a second line names them.
func (t *table) addRatios(transport string, all []Comparison) {
	ratios, names := []string{""}, []string{"  the best is"}
	baselines := map[string]bool{}
	for _, col := range t.columns {
		i := slices.IndexFunc(all, func(c Comparison) bool { return c.Transport == transport && c.Metric == col.metric })
		if i < 0 {
			ratios, names = append(ratios, ""), append(names, "")
			continue
		}
		c := all[i]
		ratios, names = append(ratios, cell(c.Value, c.Rough)+"×"), append(names, c.Peer)
		ratios[0], baselines[c.Peer] = transport+" / "+c.Peer, true
	}
	if len(baselines) == 1 {
		t.lines = append(t.lines, ratios)
	} else if len(baselines) > 1 {
		ratios[0] = transport + " / best"
		t.lines = append(t.lines, ratios, names)
	}
}

func (t *table) write(b *bytes.Buffer) {
	width := 0
	for _, cells := range t.lines {
		width = max(width, utf8.RuneCountInString(cells[0]))
	}
	var aligned strings.Builder
	tabs := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, cells := range t.lines {
		fmt.Fprintf(tabs, "%-*s\t%s\t\n", width, cells[0], strings.Join(cells[1:], "\t"))
	}
	tabs.Flush()
	for line := range strings.Lines(aligned.String()) {
		fmt.Fprintln(b, strings.TrimRight(line, " \n"))
	}
}

func cell(v float64, rough bool) string {
	switch {
	case v <= 0:
		return "-"
	case rough:
		return "~" + threeDigits(v)
	}
	return threeDigits(v)
}

// threeDigits formats v with three significant digits, or more before the point.
func threeDigits(v float64) string {
	if v <= 0 {
		return "0"
	}
	const roundingUp = 1 / 0.9995 // 0.9996 has the digits of 1
	return strconv.FormatFloat(v, 'f', max(0, 2-int(math.Floor(math.Log10(v*roundingUp)))), 64)
}
