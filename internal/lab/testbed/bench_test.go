package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric/fabrictest"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

const agentArgument = "be-an-agent"

// patience is a timeout that only a broken transport reaches, also on a busy machine.
const patience = 20 * time.Second

func TestMain(m *testing.M) {
	if len(os.Args) == 2 && os.Args[1] == agentArgument {
		if err := RunAgent(context.Background(), os.Stdin, os.Stdout); err != nil {
			panic(err)
		}
		return
	}
	m.Run()
}

func local(t *testing.T) Local {
	self, err := os.Executable()
	require.NoError(t, err)
	return Local{Agent: []string{self, agentArgument}}
}

func scenario(t *testing.T, all []Scenario, name string) Scenario {
	chosen, err := Select(all, []string{name})
	require.NoError(t, err)
	s := chosen[0]
	s.Load.Timeout = patience
	s.Load.Rate = min(s.Load.Rate, 100)
	return s
}

// runBriefly checks that every transport makes calls and that none fails.
func runBriefly(t *testing.T, network Network, s Scenario) (result report.Scenario) {
	bench := Bench{Network: network, Duration: 200 * time.Millisecond, Repeats: 1, Progress: t.Output(), Verbose: true}
	require.NoError(t, bench.Run(t.Context(), []Scenario{s}, func(s report.Scenario) error {
		result = s
		return nil
	}))
	require.Len(t, result.Rows, len(s.Transports))
	for _, row := range result.Rows {
		assert.Positive(t, row.Calls, row.Transport)
		assert.Zero(t, row.Failures, row.Transport)
	}
	return result
}

func TestLossOnTheFabric(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{})
	s := scenario(t, FabricScenarios(), "loss")
	s.Transports = []string{"cloudburst", "tcp", "quic"}
	if f.TuneTCP(fabric.A1) == nil && f.EnableMPTCP(fabric.A1, fabric.B1, transport.Subflows) == nil {
		s.Transports = append(s.Transports, "mptcp") // the kernel is recent enough
		s.Background = downloads(1)
	}
	result := runBriefly(t, local(t), s)
	for _, row := range result.Rows {
		assert.Greater(t, row.Wire, 1.0, row.Transport)
		assert.Equal(t, s.Background != nil, row.Background > 0, row.Transport)
	}
	assert.NotEmpty(t, result.Comparisons)
}

func TestCostsOnTheFastFabric(t *testing.T) {
	fabrictest.Up(t, fabric.Config{})
	network := local(t)
	network.SyscallPass = 200 * time.Millisecond
	s := scenario(t, FabricScenarios(), "fast-small")
	s.Transports, s.Load.Sizes, s.Load.Rate = []string{"bare-udp", "tcp"}, []int{5000}, 500
	result := runBriefly(t, network, s)
	bare := result.Rows[0]
	assert.InDelta(t, 1, bare.Client.Packets, 0.5)
	assert.InDelta(t, 4, bare.Server.Packets, 0.5, "a GSO batch leaves as single packets")
	assert.InEpsilon(t, 5000+4*(14+28+10), bare.Server.Bytes, 0.02)
	assert.Positive(t, bare.Server.Wakeups)
	assert.Positive(t, bare.Server.CPU)
	if bare.Note == "" { // or else the kernel cannot count them
		assert.Greater(t, bare.Server.Syscalls, 1.0)
		assert.Greater(t, bare.Client.Syscalls, 1.0)
	}
	assert.Equal(t, "tcp", result.Comparisons[0].Peer)
}

// Without rerouting, nearly half of the connections cross the dead spine in one
// direction or the other, and their calls would fail.
func TestReroutingTCPLeavesADeadSpine(t *testing.T) {
	need.Met(t, "tuned TCP", fabrictest.Up(t, fabric.Config{}).TuneTCP(fabric.A1))
	s := scenario(t, FabricScenarios(), "blackhole")
	s.Transports, s.Load.Sizes, s.Load.RequestSize = []string{"tcp-reroute"}, []int{100}, 100
	runBriefly(t, local(t), s)
}

func TestUploadsAcrossALink(t *testing.T) {
	fabrictest.Up(t, fabric.Config{})
	_, err := os.Stat("/dev/net/tun")
	need.Met(t, "/dev/net/tun", err)
	s := scenario(t, FabricScenarios(), "marking")
	s.Load.Sizes, s.Background.Sizes, s.Bystander.Callers = []int{100_000}, []int{100_000}, 4
	s.Transports, s.Bystander.Rate = []string{"tcp"}, 100
	row := runBriefly(t, local(t), s).Rows[0]
	assert.Less(t, row.Goodput, s.link().Mbit)
	assert.Positive(t, row.Share)
	assert.Greater(t, row.Wire, 1.0)
	assert.GreaterOrEqual(t, row.BystanderP50, s.link().RTT.Seconds()*1000)
}

func TestDownloadsFromManyListenersOnABusyHost(t *testing.T) {
	fabrictest.Up(t, fabric.Config{})
	s := scenario(t, FabricScenarios(), "mixed")
	s.Transports, s.Listeners, s.Spinners, s.Downloads.Sizes = []string{"cloudburst"}, 3, 1, []int{200_000}
	row := runBriefly(t, local(t), s).Rows[0]
	assert.Positive(t, row.Downloads)
	assert.Greater(t, row.Wire, 1.0)
}

func TestFootprint(t *testing.T) {
	need.Met(t, "a network namespace", fabric.CheckLoopback())
	s := scenario(t, LoopbackScenarios(), "servers-1000")
	s.Addresses, s.Load.Callers = 50, 50
	rows := runBriefly(t, local(t), s).Rows
	assert.Positive(t, rows[0].Memory)
	assert.InDelta(t, 50, rows[1].Descriptors, 3, "TCP has a socket for each server")
}

func TestLoopbackWithProfiles(t *testing.T) {
	network := local(t)
	network.HostLoopback, network.ProfileDir = true, t.TempDir()
	s := scenario(t, LoopbackScenarios(), "echo")
	s.Transports = []string{"cloudburst-tls"}
	runBriefly(t, network, s)
	for _, end := range []string{"client", "server"} {
		info, err := os.Stat(filepath.Join(network.ProfileDir, "echo-cloudburst-tls-1-"+end+".pprof"))
		require.NoError(t, err)
		assert.Positive(t, info.Size())
	}
}

func TestRemote(t *testing.T) {
	server, err := Serve(t.Context(), "127.0.0.1", 0)
	require.NoError(t, err)
	defer server.Close()
	remote, err := DialRemote(t.Context(), server.Addr(transport.TCP).String())
	require.NoError(t, err)
	for _, name := range []string{"grpc", "http", "yamux", "dial"} {
		s := scenario(t, RemoteScenarios(), name)
		s.Transports, s.Load.Callers = []string{"cloudburst", "quic"}, 2
		runBriefly(t, remote, s)
	}
	s := scenario(t, RemoteScenarios(), "raw")
	s.Transports, s.Load.Kind = []string{"cloudburst"}, workload.Messages
	runBriefly(t, remote, s)
}

func TestDemoSurvivesADeadPath(t *testing.T) {
	s := scenario(t, DemoScenarios(), "one path dead")
	s.Transports = []string{"cloudburst"}
	assert.Greater(t, runBriefly(t, Relayed{}, s).Rows[0].Wire, 1.0)
}

func TestMPTCPThatFellBackIsRefused(t *testing.T) {
	server, err := Serve(t.Context(), "127.0.0.1", 0)
	require.NoError(t, err)
	defer server.Close()
	_, err = warmUp(t.Context(), Job{
		Spec: transport.Spec{Protocol: transport.MPTCP}, Load: workload.Bulk(),
		Servers: []netip.AddrPort{server.Addr(transport.TCP)}, CAPEM: server.caPEM,
	})
	assert.ErrorContains(t, err, "not MPTCP")
}

// A script is a Network that notes the order of its runs, and asks a function for each result.
type script struct {
	runs   []string
	result func(run int, job Job) (Measurement, error)
}

func (s *script) Measure(_ context.Context, _ Scenario, job Job) (Measurement, error) {
	s.runs = append(s.runs, fmt.Sprint(job.Spec.Name, job.Seed))
	return s.result(len(s.runs), job)
}

func (s *script) run(ctx context.Context, bench Bench, scenarios ...Scenario) (results []report.Scenario, err error) {
	bench.Network, bench.Progress = s, io.Discard
	err = bench.Run(ctx, scenarios, func(s report.Scenario) error {
		results = append(results, s)
		return nil
	})
	return results, err
}

func calls(n int) Measurement {
	return Measurement{client: Outcome{Result: workload.Result{Calls: n, Latencies: []time.Duration{1, 2}}}}
}

func TestRepeatsAreInterleaved(t *testing.T) {
	s := script{result: func(int, Job) (Measurement, error) { return calls(1), nil }}
	_, err := s.run(t.Context(), Bench{Repeats: 3}, Scenario{Transports: []string{"tcp", "quic"}})
	require.NoError(t, err)
	assert.Equal(t, []string{"tcp1", "quic1", "quic2", "tcp2", "tcp3", "quic3"}, s.runs)
}

func TestOneBlockedTransportSparesTheRest(t *testing.T) {
	s := script{result: func(_ int, job Job) (Measurement, error) {
		if job.Spec.Protocol == transport.QUIC {
			return Measurement{}, errors.New("no answer")
		}
		return calls(1), nil
	}}
	results, err := s.run(t.Context(), Bench{Repeats: 2}, RemoteScenarios()[:2]...)
	require.ErrorContains(t, err, "raw over quic: no answer")
	require.Len(t, results, 2)
	assert.NotContains(t, s.runs, "quic2")
	assert.Equal(t, 2, results[0].Rows[0].Calls)
	assert.Equal(t, "no answer", results[0].Rows[4].Error)

	var pairs []string
	for _, v := range slices.Concat(results[0].Verdicts, results[1].Verdicts) {
		pairs = append(pairs, fmt.Sprint(v.Transport, " ", v.Peer, " ", v.TLS))
	}
	assert.Equal(t, []string{"cloudburst tcp false", "cloudburst-tls tcp-tls true", "cloudburst tcp true"}, pairs)
}

func TestInterruptionKeepsFinishedRuns(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := script{result: func(run int, _ Job) (Measurement, error) {
		if run == 4 {
			cancel()
		}
		return calls(1), ctx.Err()
	}}
	results, err := s.run(ctx, Bench{Repeats: 3}, Scenario{Transports: besideTCP}, Scenario{Transports: besideTCP})
	require.ErrorIs(t, err, context.Canceled)
	require.Len(t, results, 1)
	assert.True(t, results[0].Interrupted)
	assert.Equal(t, []int{1, 2}, []int{results[0].Rows[0].Calls, results[0].Rows[1].Calls})
	assert.Empty(t, results[0].Rows[0].Error)
}

func TestDisturbedRunsAreRepeatedOrMarked(t *testing.T) {
	for _, c := range []struct {
		scenario        string
		machine         []report.Machine // in each attempt that is expected
		kept, disturbed int
	}{
		{"loss", []report.Machine{{Busy: 0.69, Stolen: 0.03}}, 1, 0},
		{"loss", []report.Machine{{Busy: 0.7}, {Busy: 0.3}}, 2, 0},
		{"loss", []report.Machine{{Stolen: 0.1}, {Busy: 0.8}, {Busy: 1}}, 2, 1},
		{"busy-host", []report.Machine{{Busy: 1, Stolen: 0.04}, {Busy: 1}}, 2, 0},
	} {
		s := script{result: func(run int, _ Job) (Measurement, error) {
			m := calls(run)
			m.machine = c.machine[run-1]
			return m, nil
		}}
		one := scenario(t, FabricScenarios(), c.scenario)
		one.Transports = []string{"tcp"}
		results, err := s.run(t.Context(), Bench{Repeats: 1, Retries: 2}, one)
		require.NoError(t, err)
		assert.Len(t, s.runs, len(c.machine))
		assert.Equal(t, c.kept, results[0].Rows[0].Calls)
		assert.Equal(t, c.disturbed, results[0].Rows[0].Disturbed)
	}
}

func TestMachineFigures(t *testing.T) {
	before, after := parseTicks("cpu  1 1 1 1 1 1 1 1 1 1\ncpu0 9"), parseTicks("cpu  21 6 11 41 11 1 11 6 99 99\ncpu0 9")
	assert.Equal(t, report.Machine{Busy: 0.45, Stolen: 0.05}, after.since(before))
	assert.Zero(t, parseTicks("").since(parseTicks("")))
	assert.Equal(t, []int{5, 1, MaxSlowdown},
		[]int{Slowdown(5*time.Microsecond, 2), Slowdown(5*time.Microsecond, 16), Slowdown(time.Millisecond, 2)})
}
