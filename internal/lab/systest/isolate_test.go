//go:build linux

package systest

import (
	"os"
	"os/exec"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric/fabrictest"
)

// isolatedVar is set in a process that runs one test for its parent. It holds the
// name of the fabric, if there is one.
const isolatedVar = "CLOUDBURST_SYSTEST_ISOLATED"

// inOwnProcess runs test in a fresh process, whose descriptors, goroutines and
// heap it has to itself. With root it also has its own loopback, so that no other
// program is given a port that the test has let go.
func inOwnProcess(t *testing.T, test func()) {
	if _, child := os.LookupEnv(isolatedVar); child {
		test()
	} else if fabric.CheckLoopback() != nil {
		rerun(t, exec.CommandContext(t.Context(), os.Args[0]), "")
	} else {
		onLoopback(t, func(*fabric.Fabric) { test() })
	}
}

// onLoopback runs test in a fresh process and a namespace with only loopback.
func onLoopback(t *testing.T, test func(*fabric.Fabric)) {
	onA1(t, test, func() *fabric.Fabric {
		need.Met(t, "a network namespace", fabric.CheckLoopback())
		f, err := fabric.UpLoopback(t.Context())
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, f.Close()) })
		return f
	})
}

// onFabric runs test in a fresh process on host A1 of a new fabric.
func onFabric(t *testing.T, cfg fabric.Config, test func(*fabric.Fabric)) {
	onA1(t, test, func() *fabric.Fabric { return fabrictest.Up(t, cfg) })
}

func onA1(t *testing.T, test func(*fabric.Fabric), build func() *fabric.Fabric) {
	if name, child := os.LookupEnv(isolatedVar); child {
		f, err := fabric.Open(name)
		require.NoError(t, err)
		test(f)
		return
	}
	f := build()
	rerun(t, f.Command(t.Context(), fabric.A1, os.Args[0]), strings.TrimSuffix(f.Namespace(fabric.A1), "-"+string(fabric.A1)))
}

// rerun has cmd, which starts the test binary, run the current test.
func rerun(t *testing.T, cmd *exec.Cmd, fabricName string) {
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd.Args = append(cmd.Args, "-test.v", "-test.timeout=2m", "-test.run="+pattern)
	cmd.Env = childEnv(isolatedVar, fabricName)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "--- PASS: "+t.Name())
	for line := range strings.Lines(string(out)) {
		if strings.Contains(line, "_test.go:") {
			t.Log(strings.TrimSpace(line))
		}
	}
}

// childEnv also keeps the race detector from delaying the child's exit.
func childEnv(key, value string) []string {
	return append(os.Environ(), key+"="+value, "GORACE="+os.Getenv("GORACE")+" atexit_sleep_ms=0")
}

// skipUnderRace is for tests of scale, whose mechanisms smaller tests share.
func skipUnderRace(t *testing.T) {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("too slow and too large under the race detector")
	}
}

// echoOnB1 starts an echo server on all addresses of the far host, and returns
// the usual one.
func echoOnB1(t *testing.T, f *fabric.Fabric) (address string) {
	require.NoError(t, f.Do(fabric.B1, func() error {
		rig.Echo(rig.ListenOn(t, cloudburst.Config{}, "tcp", ":7000"))
		return nil
	}))
	return fabric.B1.Addr().String() + ":7000"
}

// on runs a program on a host, and returns its output.
func on(t *testing.T, f *fabric.Fabric, h fabric.Host, program string, args ...string) string {
	t.Helper()
	out, err := f.Command(t.Context(), h, program, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func needNftables(t *testing.T) { need.Tool(t, "nft") }

// filterOutput replaces the rules for what A1 sends.
func filterOutput(t *testing.T, f *fabric.Fabric, rules ...string) {
	t.Helper()
	on(t, f, fabric.A1, "nft", "flush ruleset; table inet test { chain out { type filter hook output priority 0;\n"+strings.Join(rules, "\n")+"\n}\n}")
}
