package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
)

// A Network is a place to run a client and a server.
type Network interface {
	// Measure runs the job under the scenario's conditions. It fills in the
	// job's servers.
	Measure(ctx context.Context, s Scenario, job Job) (Measurement, error)
}

// A Bench runs scenarios on a Network.
type Bench struct {
	Network          Network
	Warmup, Duration time.Duration // of each run
	Repeats          int
	Retries          int // of a run that the machine disturbed
	Progress         io.Writer
	Verbose          bool // add what both ends know to the progress
}

// Run measures the scenarios in turn, and passes each result to done. When one
// transport fails the others go on, and when ctx ends done still gets the runs
// that had finished. Both are errors.
func (b Bench) Run(ctx context.Context, scenarios []Scenario, done func(report.Scenario) error) error {
	count := counter{}
	for _, s := range scenarios {
		count.total += len(s.Transports) * b.Repeats
	}
	fmt.Fprintf(b.Progress, "Runs: %d of %v, at least %v in all\n",
		count.total, b.Duration, (time.Duration(count.total) * (b.Warmup + b.Duration)).Truncate(time.Second/10))
	var errs []error
	for _, s := range scenarios {
		result, err := b.runScenario(ctx, s, &count)
		errs = append(errs, err)
		if !slices.ContainsFunc(result.Rows, func(r report.Row) bool { return len(r.Repeats) > 0 }) {
			break // the next would fare no better
		}
		if err := done(result); err != nil || result.Interrupted {
			errs = append(errs, err)
			break
		}
	}
	return errors.Join(errs...)
}

type counter struct{ started, total int }

// runScenario interleaves the transports, starting each repeat with the next, so
// that a drift in the machine's speed falls on all alike. Within a repeat all
// get the same arrivals and sizes.
func (b Bench) runScenario(ctx context.Context, s Scenario, count *counter) (report.Scenario, error) {
	result := report.Scenario{Name: s.Name, Title: s.Title, Conditions: s.Conditions()}
	specs, err := s.specs()
	if err != nil {
		return result, err
	}
	runs, failures := make([][]report.Run, len(specs)), make([]error, len(specs))
	for turn := 0; turn < b.Repeats*len(specs) && !result.Interrupted; turn++ {
		repeat := turn / len(specs)
		i := (repeat + turn) % len(specs)
		if count.started++; failures[i] != nil {
			continue
		}
		label := fmt.Sprintf("[%d/%d] %s, %s", count.started, count.total, s.Name, specs[i].Name)
		switch run, err := b.calmestRun(ctx, s, b.job(s, specs[i], repeat), label); {
		case err == nil:
			runs[i] = append(runs[i], run)
		case ctx.Err() != nil:
			result.Interrupted = true
		default:
			failures[i] = err
		}
	}
	for i, spec := range specs {
		row := report.NewRow(spec.Name, runs[i]...)
		if failures[i] != nil {
			row.Error = failures[i].Error()
			err = errors.Join(err, fmt.Errorf("%s over %s: %w", s.Name, spec.Name, failures[i]))
		}
		result.Rows = append(result.Rows, row)
	}
	s.compare(&result, specs)
	result.AddSlowdowns(s.bottleneck())
	if result.Interrupted {
		err = errors.Join(err, context.Cause(ctx))
	}
	return result, err
}

func (b Bench) job(s Scenario, spec transport.Spec, repeat int) Job {
	job := Job{Spec: spec, Load: s.Load, Warmup: b.Warmup, Duration: b.Duration, Seed: uint64(repeat + 1)}
	job.Load.Hedged, job.Load.ConnectionPool = spec.Hedged, spec.ConnectionPool
	if s.Downloads != nil { // nobody would hedge a download
		job.Downloads = new(*s.Downloads)
		job.Downloads.ConnectionPool = spec.ConnectionPool
	}
	if s.link() != nil {
		job.Warmup = 0 // how a sender first meets the link is part of the question
	}
	return job
}

// calmestRun repeats a run that the machine disturbed. It chooses among the
// attempts by the machine's state alone, never by their results.
func (b Bench) calmestRun(ctx context.Context, s Scenario, job Job, label string) (best report.Run, err error) {
	for attempt := 0; attempt == 0 || (attempt <= b.Retries && best.Machine.Disturbed); attempt++ {
		fmt.Fprintf(b.Progress, "%s: ", label)
		m, err := b.Network.Measure(ctx, s, job)
		if err != nil {
			fmt.Fprintln(b.Progress, "stopped")
			if attempt > 0 && ctx.Err() != nil {
				break
			}
			return best, err
		}
		run := m.run(s)
		b.logRun(m, run)
		if attempt == 0 || s.strain(run.Machine) < s.strain(best.Machine) {
			best = run
		}
	}
	return best, nil
}

func (b Bench) logRun(m Measurement, run report.Run) {
	f := report.NewRow("", run).Figures
	median := ""
	if f.P50 > 0 {
		median = fmt.Sprintf("p50 %.3f ms, ", f.P50)
	}
	fmt.Fprintf(b.Progress, "%smax %.3f ms, %.1f Mbit/s, %d of %d failed", median, f.Max, f.Goodput, f.Failures, f.Calls)
	if run.Machine.Disturbed {
		fmt.Fprintf(b.Progress, "; disturbed: the machine was %.0f%% busy and %.0f%% stolen", f.Busy, f.Stolen)
	}
	fmt.Fprintln(b.Progress)
	if !b.Verbose {
		return
	}
	fmt.Fprintf(b.Progress, "  processor time: client %v, server %v\n",
		m.client.Usage.CPU.Round(time.Millisecond), (m.after.CPU - m.before.CPU).Round(time.Millisecond))
	if lags := slices.Sorted(slices.Values(m.client.Result.Lags)); len(lags) > 0 {
		fmt.Fprintf(b.Progress, "  calls issued late by: p50 %v, max %v\n",
			report.Quantile(lags, 0.5).Round(time.Microsecond), report.Quantile(lags, 1).Round(time.Microsecond))
	}
	if failure := m.client.Result.FirstError; failure != "" {
		fmt.Fprintf(b.Progress, "  a failure: %s\n", failure)
	}
	if m.client.Insight != nil && m.after.Insight != nil {
		indent := strings.NewReplacer("\n", "\n    ").Replace
		fmt.Fprintf(b.Progress, "  client, since it started:\n    %s\n  server, since it started:\n    %s\n",
			indent(m.client.Insight.String()), indent(m.after.Insight.String()))
	}
}
