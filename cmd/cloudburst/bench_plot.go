package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
)

func newBenchPlotCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "plot IMAGE JSON...",
		Short: "Draw the latency tails of earlier measurements",
		Long: `Draw the scenarios in files that --json wrote, one panel for each, in the order
given. IMAGE ends in .png, .svg or .pdf.`,
		Example: "  cloudburst bench plot tail.png fast.json congested.json",
		Args:    cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			format, err := report.PlotFormat(args[0])
			if err != nil {
				return usageError{err}
			}
			var all report.Report
			for _, name := range args[1:] {
				scenarios, err := readScenarios(name)
				if err != nil {
					return err
				}
				all.Scenarios = append(all.Scenarios, scenarios...)
			}
			return saveBenchFile(args[0], func(w io.Writer) error { return all.WritePlot(w, format) })
		},
	}
}

func readScenarios(name string) ([]report.Scenario, error) {
	text, err := os.ReadFile(name)
	if err != nil {
		return nil, err
	}
	var saved report.Report
	if err := json.Unmarshal(text, &saved); err != nil {
		return nil, fmt.Errorf("%s is not a report of `cloudburst bench`: %w", name, err)
	}
	if !slices.ContainsFunc(saved.Scenarios, report.Scenario.HasCurves) {
		return nil, fmt.Errorf("%s has no latency curves; measure again with --json", name)
	}
	return saved.Scenarios, nil
}
