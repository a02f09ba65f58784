package main

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/testbed"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
)

func executeLine(ctx context.Context, line string, more ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = execute(ctx, append(strings.Fields(line), more...), &out, &errs)
	return status, out.String(), errs.String()
}

func TestBenchRejectsBadCommandLines(t *testing.T) {
	for line, want := range map[string]string{
		"nonsense":                                   "unknown command",
		"bench nonsense":                             "unknown command",
		"demo --fast":                                "unknown flag",
		"bench run":                                  "takes the HOST:PORT",
		"bench run :7400":                            "both a host and a port",
		"bench run localhost":                        "missing port",
		"bench serve --listen 127.0.0.1:65535":       "below 65535",
		"bench fabric -s nowhere":                    "unknown scenario",
		"bench fabric -t pigeon":                     "unknown transport",
		"bench fabric -t tcp,tcp":                    "twice",
		"bench fabric -w idle":                       "unknown workload",
		"bench fabric -s friendliness-100 -t tcp":    "cannot send",
		"bench fabric -s incast --rate 5":            "takes no rate",
		"bench fabric --rate NaN":                    "rate NaN",
		"bench fabric --sizes 99999999":              "size 99999999",
		"bench fabric --request-size 1":              "request size",
		"bench fabric --queue 0":                     "--queue",
		"bench fabric --slowdown 0":                  "--slowdown",
		"bench fabric -t burst,paper-d":              "twice",
		"bench fabric --retries -1":                  "--retries",
		"bench fabric -s loss --link-rate 5":         "group sharing",
		"bench fabric -s policer --link-rate 0":      "link's rate",
		"bench fabric -s marking --link-queue 20000": "marking threshold",
		"bench fabric --background-cc a;b":           "congestion control",
		"bench fabric -s fast-small --queue 5":       "unshaped",
		"bench loopback --syscall-pass -1s":          "--syscall-pass",
		"bench plot tail.png":                        "at least 2",
		"bench plot tail.gif run.json":               "must end in",
		"bench fabric -s mixed -t cloudburst-pool":   "is for gRPC",
		"bench fabric -n 0":                          "--repeats",
		"bench fabric -d 0s":                         "--duration",
		"bench fabric --plot tail.gif":               "must end in",
		"bench fabric --json no/such/dir.json":       "cannot write",
		"bench fabric up --loss 101":                 "--loss",
		"bench fabric down --name a/b":               "letters, digits",
		"bench loopback -t mptcp":                    "only `bench fabric`",
	} {
		status, _, stderr := executeLine(t.Context(), line)
		assert.Equal(t, exitUsage, status, line)
		assert.Contains(t, stderr, want, line)
	}
}

func TestBenchRun(t *testing.T) {
	server, err := testbed.Serve(t.Context(), "127.0.0.1", 0)
	require.NoError(t, err)
	defer server.Close()
	plot := filepath.Join(t.TempDir(), "tail.svg")
	status, stdout, stderr := executeLine(t.Context(), "bench run -t cloudburst,tcp -n 1 -d 100ms --warmup 0 --timeout 20s --json -",
		"--plot", plot, server.Addr(transport.TCP).String())
	require.Equal(t, exitOK, status, stderr)
	var results report.Report
	require.NoError(t, json.Unmarshal([]byte(stdout), &results))
	assert.Equal(t, "tcp", results.Scenarios[0].Comparisons[0].Peer)
	assert.Equal(t, report.NoVerdict, results.Scenarios[0].Verdicts[0].Outcome, "one short run decides nothing")
	assert.FileExists(t, plot)

	saved, again := filepath.Join(t.TempDir(), "run.json"), filepath.Join(t.TempDir(), "again.svg")
	require.NoError(t, os.WriteFile(saved, []byte(stdout), 0o666))
	status, _, stderr = executeLine(t.Context(), "bench plot", again, saved)
	require.Equal(t, exitOK, status, stderr)
	first, _ := os.ReadFile(plot)
	second, _ := os.ReadFile(again)
	assert.Equal(t, string(first), string(second), "the JSON holds all that the plot shows")
}

func TestBenchPlotRejectsOtherFiles(t *testing.T) {
	for content, want := range map[string]string{"text": "is not a report", `{"scenarios": [{"rows": [{}]}]}`: "no latency curves"} {
		saved, image := filepath.Join(t.TempDir(), "run.json"), filepath.Join(t.TempDir(), "tail.png")
		require.NoError(t, os.WriteFile(saved, []byte(content), 0o666))
		status, _, stderr := executeLine(t.Context(), "bench plot", image, saved)
		assert.Equal(t, exitFailure, status)
		assert.Contains(t, stderr, want)
		assert.NoFileExists(t, image)
	}
}

func TestBenchRunAgainstAnotherKindOfServer(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	status, _, stderr := executeLine(t.Context(), "bench run", server.Listener.Addr().String())
	assert.Equal(t, exitFailure, status)
	assert.Contains(t, stderr, "does not answer as")
}

func TestInterruptedDemo(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	status, _, _ := executeLine(ctx, "demo")
	assert.Equal(t, exitInterrupted, status)
}

func TestVersion(t *testing.T) {
	status, stdout, _ := executeLine(t.Context(), "--version")
	assert.Equal(t, exitOK, status)
	assert.Contains(t, stdout, version())
}
