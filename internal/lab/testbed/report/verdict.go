package report

import (
	"fmt"
	"io"
	"math"
	"strings"
)

// An Outcome is the answer to "should we switch?".
type Outcome string

// The outcomes.
const (
	Helps     Outcome = "helps"
	Unclear   Outcome = "unclear"
	Mixed     Outcome = "mixed"
	KeepTCP   Outcome = "keep-tcp"
	NoVerdict Outcome = "none"
)

var headlines = map[Outcome]string{
	Helps: "CloudBurst helps", Unclear: "There is no clear difference", KeepTCP: "Keep TCP", NoVerdict: "No verdict",
	Mixed: "It depends on whether p99 or the slowest calls matter more to you",
}

// clearFactor is how far from 1 a ratio must lie to be worth acting on. Its
// interval must also exclude 1.
const clearFactor = 1.1

// A Verdict sets CloudBurst against TCP, both with TLS or both without.
type Verdict struct {
	Transport string  `json:"transport"`
	Peer      string  `json:"peer"`
	TLS       bool    `json:"tls"`
	Outcome   Outcome `json:"outcome"`
	Text      string  `json:"text"`
	// MoreRepeats estimates how many more repeats would decide an Unclear outcome.
	MoreRepeats int `json:"more_repeats,omitempty"`
}

// Judge adds a verdict on two rows, if the scenario has both. The metric that
// matters to its load is Goodput or P99.
func (s *Scenario) Judge(transport, tcp string, tls bool, matters Metric) {
	ours, haveOurs := s.row(transport)
	theirs, haveTheirs := s.row(tcp)
	if !haveOurs || !haveTheirs {
		return
	}
	outcome, reason, evidence := judge(ours, theirs, matters)
	v := Verdict{Transport: transport, Peer: tcp, TLS: tls, Outcome: outcome, Text: headlines[outcome] + ": " + reason + "."}
	if outcome != NoVerdict {
		v.Text += price(ours, theirs)
	}
	if outcome == Unclear && combine(evidence) == Unclear {
		advice, more := advise(evidence, min(len(ours.Repeats), len(theirs.Repeats)))
		v.Text, v.MoreRepeats = v.Text+advice, more
	}
	s.Verdicts = append(s.Verdicts, v)
}

func judge(ours, theirs Row, matters Metric) (Outcome, string, []Comparison) {
	for _, row := range []Row{ours, theirs} {
		if row.Error != "" {
			return NoVerdict, fmt.Sprintf("%s could not be measured (%s)", row.Transport, row.Error), nil
		}
		if row.Calls == 0 {
			return NoVerdict, row.Transport + " made no calls", nil
		}
	}
	failed := fmt.Sprintf("%d of %d calls failed over CloudBurst, and %d of %d over TCP", ours.Failures, ours.Calls, theirs.Failures, theirs.Calls)
	if outcome := judgeFailures(ours.Figures, theirs.Figures); outcome != Unclear {
		return outcome, failed, nil
	}
	outcome, reason, evidence := judgeFigures(ours, theirs, matters)
	if ours.Failures+theirs.Failures > 0 {
		reason += "; " + failed
	}
	if outcome == Helps && ours.Failures > theirs.Failures {
		outcome = Unclear
	}
	return outcome, reason, evidence
}

// judgeFailures asks whether the rates of failure differ by more than two
// standard deviations.
func judgeFailures(ours, theirs Figures) Outcome {
	a, b := float64(ours.Calls), float64(theirs.Calls)
	both := float64(ours.Failures+theirs.Failures) / (a + b)
	excess := float64(ours.Failures)/a - float64(theirs.Failures)/b
	switch noise := 2 * math.Sqrt(both*(1-both)*(1/a+1/b)); {
	case excess > noise:
		return KeepTCP
	case excess < -noise:
		return Helps
	}
	return Unclear
}

// judgeFigures goes by the metric that matters, and if that is P99 also by the far
// tail. Where these do not decide, the median may, unless p99 leans the other way.
// It returns the comparisons that could decide, too.
func judgeFigures(ours, theirs Row, matters Metric) (outcome Outcome, reason string, evidence []Comparison) {
	main, ok := matters.column().compare(ours, theirs)
	if !ok {
		return NoVerdict, fmt.Sprintf("there are too few calls for a %s; raise --duration", matters), nil
	}
	reason = "CloudBurst's " + main.describe(ours, theirs)
	if main.High == 0 {
		return NoVerdict, reason + ", but these runs give no interval; raise --repeats or --duration", nil
	}
	if main.Rough {
		reason += ", though few calls lie beyond it"
	}
	evidence = []Comparison{main}
	if matters != P99 {
		return main.outcome(), reason, evidence
	}
	if far, ok := farTail(ours, theirs); ok {
		reason, evidence = reason+". Its "+far.describe(ours, theirs), append(evidence, far)
	}
	outcome = combine(evidence)
	if median, ok := P50.column().compare(ours, theirs); ok {
		reason += ". Its " + median.describe(ours, theirs)
		if outcome == Unclear && (median.Value < 1) == (main.Value < 1) {
			outcome, evidence = median.outcome(), append(evidence, median)
		}
	}
	return outcome, reason, evidence
}

// farTail compares p99.9 if that is firm and clear, and else the slowest call of
// each run. A rare stall can be in every run and yet move no firm percentile.
func farTail(ours, theirs Row) (Comparison, bool) {
	if c, ok := P999.column().compare(ours, theirs); ok && !c.Rough && c.outcome() != Unclear {
		return c, true
	}
	c, ok := Slowest.column().compare(ours, theirs)
	return c, ok && c.High > 0
}

// combine returns what the clear comparisons say, or Mixed if they disagree.
func combine(evidence []Comparison) Outcome {
	outcome := Unclear
	for _, c := range evidence {
		switch o := c.outcome(); {
		case outcome == Unclear:
			outcome = o
		case o != Unclear && o != outcome:
			return Mixed
		}
	}
	return outcome
}

func (c Comparison) outcome() Outcome {
	below, above := Helps, KeepTCP
	if c.Metric.column().better == higher {
		below, above = above, below
	}
	switch {
	case c.High == 0:
		return Unclear
	case c.High < 1 && c.Value < 1/clearFactor:
		return below
	case c.Low > 1 && c.Value > clearFactor:
		return above
	}
	return Unclear
}

func (c Comparison) describe(ours, theirs Row) string {
	col, name, unit := c.Metric.column(), string(c.Metric), "ms"
	switch c.Metric {
	case Goodput:
		unit = "Mbit/s"
	case Slowest:
		name = "slowest call in a typical run"
	}
	interval := ""
	if c.High > 0 {
		interval = fmt.Sprintf(", 95%% interval %s to %s", threeDigits(c.Low), threeDigits(c.High))
	}
	return fmt.Sprintf("%s is %s %s against TCP's %s (%s×%s)", name,
		threeDigits(col.of(ours.Figures)), unit, threeDigits(col.of(theirs.Figures)), threeDigits(c.Value), interval)
}

func price(ours, theirs Row) string {
	cpu, haveCPU := CPU.column().compare(ours, theirs)
	wire, haveWire := Wire.column().compare(ours, theirs)
	switch {
	case haveCPU && haveWire:
		return fmt.Sprintf(" It takes %.2f× TCP's processor time and %.2f× its bytes.", cpu.Value, wire.Value)
	case haveCPU:
		return fmt.Sprintf(" It takes %.2f× TCP's processor time; bytes could not be counted on this link.", cpu.Value)
	}
	return ""
}

// WriteVerdicts writes a paragraph for each verdict.
func (r Report) WriteVerdicts(w io.Writer) error {
	var paragraphs []string
	for _, s := range r.Scenarios {
		for _, v := range s.Verdicts {
			tls := "without"
			if v.TLS {
				tls = "with"
			}
			paragraphs = append(paragraphs, fmt.Sprintf("Verdict on %s, %s TLS:\n%s", s.Name, tls, wrap(v.Text)))
		}
	}
	_, err := io.WriteString(w, strings.Join(paragraphs, "\n"))
	return err
}

// wrap breaks text into indented lines that fit a terminal.
func wrap(text string) string {
	const width = 80
	var b strings.Builder
	line := " "
	for _, word := range strings.Fields(text) {
		if len(line)+1+len(word) > width && line != " " {
			b.WriteString(line + "\n")
			line = " "
		}
		line += " " + word
	}
	return b.String() + line + "\n"
}
