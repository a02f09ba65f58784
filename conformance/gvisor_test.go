//go:build linux

package conformance_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/need"
)

// gVisor has its own epoll and network stack, which differ from Linux's in details.
func TestUnderGVisor(t *testing.T) {
	need.Tool(t, "runsc")
	state := t.TempDir()
	sandboxed := func(command ...string) ([]byte, error) {
		args := append([]string{"--root", state, "--network=none", "--ignore-cgroups", "do"}, command...)
		return exec.CommandContext(t.Context(), "runsc", args...).CombinedOutput()
	}
	_, err := sandboxed("true")
	need.Met(t, "the right to start a gVisor sandbox", err)

	self, err := os.Executable()
	require.NoError(t, err)
	// gVisor tells only connected UDP sockets of a closed port, so there a dial to one times out.
	out, err := sandboxed(self, "-test.v", "-test.timeout=2m", "-test.run=^TestCloudBurst$/^tcp$", "-test.skip=//^DialRefused$")
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "--- PASS: TestCloudBurst/tcp ")
}
