package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/cloudburst/cloudburst/internal/lab/testbed"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// maxBenchDuration bounds a run, whose samples are all kept in memory.
const maxBenchDuration = time.Hour

// benchFlags is the command line that all measuring commands share.
type benchFlags struct {
	all    []testbed.Scenario
	fit    func(*testbed.Scenario)       // suits a scenario to the machine, before any flag; may be nil
	adjust func(*testbed.Scenario) error // applies a command's own flags; may be nil
	scale  func(*testbed.Scenario)       // applies last, to what the flags say too; may be nil

	list                  bool
	scenarios, transports []string
	workload              string
	load                  workload.Load
	bench                 testbed.Bench
	json, plot, profiles  string
	syscallPass           time.Duration
}

func (f *benchFlags) register(cmd *cobra.Command, scenarios string, duration time.Duration, repeats int) {
	set := cmd.Flags()
	set.SortFlags = false
	set.BoolVar(&f.list, "list", false, "show the scenarios and exit")
	set.StringSliceVarP(&f.scenarios, "scenarios", "s", []string{scenarios}, "`names`, groups or patterns of scenarios")
	set.StringSliceVarP(&f.transports, "transports", "t", nil, "`names` of transports, in place of the scenario's")
	set.DurationVarP(&f.bench.Duration, "duration", "d", duration, "length of each run")
	set.DurationVar(&f.bench.Warmup, "warmup", 500*time.Millisecond, "load before each run and its faults")
	set.IntVarP(&f.bench.Repeats, "repeats", "n", repeats, "runs of each transport, interleaved")
	set.StringVarP(&f.workload, "workload", "w", "", "`name` of a load in place of the scenario's: "+strings.Join(workload.Names(), ", "))
	set.Float64Var(&f.load.Rate, "rate", 0, "`calls` a second, open-loop; 0 is back to back")
	set.IntVar(&f.load.Callers, "callers", 0, "most `calls` in flight, and so the size of the connection pool")
	set.IntSliceVar(&f.load.Sizes, "sizes", nil, "sizes of responses, or of uploads, in `bytes`, drawn evenly")
	set.IntVar(&f.load.RequestSize, "request-size", 0, "request size in `bytes`")
	set.DurationVar(&f.load.Timeout, "timeout", 0, "time after which a call fails")
	set.StringVar(&f.json, "json", "", "write all figures to `file`; - is standard output, in place of the tables")
	set.StringVar(&f.plot, "plot", "", "draw the latency tails to `file` (.png, .svg or .pdf)")
	set.BoolVarP(&f.bench.Verbose, "verbose", "v", false, "show both ends' totals and paths after each run")
}

// registerLocal adds the flags of the commands that run both ends on this machine.
func (f *benchFlags) registerLocal(cmd *cobra.Command) {
	cmd.Flags().IntVar(&f.bench.Retries, "retries", 1, "further `attempts` at a run during which the machine was saturated or stolen")
	cmd.Flags().StringVar(&f.profiles, "cpuprofile", "", "write CPU profiles of both ends of each run into `directory`")
	cmd.Flags().DurationVar(&f.syscallPass, "syscall-pass", 500*time.Millisecond, "length of the untimed pass after each run that counts system calls; 0 is none")
}

// local returns a network whose ends are further copies of this program.
func (f *benchFlags) local() (testbed.Local, error) {
	self, err := os.Executable()
	if err == nil && f.profiles != "" {
		err = os.MkdirAll(f.profiles, 0o777)
	}
	return testbed.Local{Agent: []string{self, "bench", "agent"}, ProfileDir: f.profiles, SyscallPass: f.syscallPass}, err
}

// run checks the flags, and then measures on the network that open returns.
func (f *benchFlags) run(cmd *cobra.Command, open func() (testbed.Network, error)) error {
	if f.list {
		return listScenarios(cmd.OutOrStdout(), f.all)
	}
	_, err := f.choose(cmd)
	if err = errors.Join(err, f.validate()); err != nil {
		return usageError{err}
	}
	if f.bench.Network, err = open(); err != nil {
		return err
	}
	scenarios, err := f.choose(cmd) // again, since open may have set fit
	if err != nil {
		return usageError{err}
	}
	f.bench.Progress = cmd.ErrOrStderr()
	results := report.Report{Version: version(), CPUs: runtime.NumCPU(), Seconds: f.bench.Duration.Seconds()}
	err = f.bench.Run(cmd.Context(), scenarios, func(s report.Scenario) error {
		results.Scenarios = append(results.Scenarios, s)
		if f.json == "-" {
			return nil
		}
		return s.WriteTable(cmd.OutOrStdout())
	})
	if len(results.Scenarios) == 0 {
		return err
	}
	if f.json != "-" {
		err = errors.Join(err, results.WriteVerdicts(cmd.OutOrStdout()))
	}
	return errors.Join(err, f.save(cmd.OutOrStdout(), results)) // what finished is worth keeping
}

func (f *benchFlags) validate() error {
	switch {
	case f.bench.Duration <= 0 || f.bench.Duration > maxBenchDuration:
		return fmt.Errorf("--duration must be above 0 and at most %v", maxBenchDuration)
	case f.bench.Warmup < 0 || f.bench.Warmup > maxBenchDuration:
		return fmt.Errorf("--warmup must be between 0 and %v", maxBenchDuration)
	case f.syscallPass < 0 || f.syscallPass > maxBenchDuration:
		return fmt.Errorf("--syscall-pass must be between 0 and %v", maxBenchDuration)
	case f.bench.Repeats < 1:
		return errors.New("--repeats must be at least 1")
	case f.bench.Retries < 0:
		return errors.New("--retries must not be negative")
	case len(f.scenarios) == 0:
		return errors.New("--scenarios is empty")
	}
	for _, name := range []string{f.json, f.plot} {
		if _, err := os.Stat(filepath.Dir(name)); err != nil {
			return fmt.Errorf("cannot write %s: %w", name, err)
		}
	}
	if f.plot == "" {
		return nil
	}
	_, err := report.PlotFormat(f.plot)
	return err
}

// choose returns the selected scenarios, as the flags change them.
func (f *benchFlags) choose(cmd *cobra.Command) ([]testbed.Scenario, error) {
	scenarios, err := testbed.Select(f.all, f.scenarios)
	if err != nil {
		return nil, err
	}
	for i := range scenarios {
		s := &scenarios[i]
		original := s.Conditions()
		if err := f.chooseWorkload(cmd, s); err != nil {
			return nil, err
		}
		changed := s.Conditions() != original
		if f.fit != nil {
			f.fit(s)
		}
		fitted := s.Conditions()
		s.Load = f.chooseLoad(cmd, s.Load)
		if f.adjust != nil {
			if err := f.adjust(s); err != nil {
				return nil, err
			}
		}
		if changed || s.Conditions() != fitted {
			s.Title = s.Name + ", as changed by flags" // the title might now be untrue
		}
		if f.scale != nil {
			f.scale(s)
		}
		if len(f.transports) > 0 {
			s.Transports = f.transports
		}
		if err := s.Validate(); err != nil {
			return nil, err
		}
	}
	return scenarios, nil
}

func (f *benchFlags) chooseWorkload(cmd *cobra.Command, s *testbed.Scenario) error {
	if !cmd.Flags().Changed("workload") {
		return nil
	}
	named, err := workload.Named(f.workload)
	if named.Rate > 0 && s.Load.Rate > 0 && !s.FixedRate {
		named.Rate = s.Load.Rate // it suits the scenario's links
	}
	s.Load, s.FixedRate = named, false
	return err
}

func (f *benchFlags) chooseLoad(cmd *cobra.Command, load workload.Load) workload.Load {
	changed := cmd.Flags().Changed
	if changed("rate") {
		load.Rate = f.load.Rate
	}
	if changed("callers") {
		load.Callers = f.load.Callers
	}
	if changed("sizes") {
		load.Sizes, load.Distribution = f.load.Sizes, nil
	}
	if changed("request-size") {
		load.RequestSize = f.load.RequestSize
	}
	if changed("timeout") {
		load.Timeout = f.load.Timeout
	}
	return load
}

func (f *benchFlags) save(stdout io.Writer, results report.Report) error {
	var jsonErr, plotErr error
	if f.json == "-" {
		jsonErr = results.WriteJSON(stdout)
	} else if f.json != "" {
		jsonErr = saveBenchFile(f.json, results.WriteJSON)
	}
	if format, err := report.PlotFormat(f.plot); err == nil {
		plotErr = saveBenchFile(f.plot, func(w io.Writer) error { return results.WritePlot(w, format) })
	}
	return errors.Join(jsonErr, plotErr)
}

func saveBenchFile(name string, write func(io.Writer) error) error {
	file, err := os.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Close())
}

func listScenarios(w io.Writer, scenarios []testbed.Scenario) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "scenario\tgroup\tconditions")
	for _, s := range scenarios {
		fmt.Fprintf(table, "%s\t%s\t%s\n", s.Name, s.Group, s.Conditions())
	}
	return table.Flush()
}
