package main

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// TestReleasedValuesAreAccepted covers the names that flags and arguments take.
// internal/lab/compat checks the flags themselves.
func TestReleasedValuesAreAccepted(t *testing.T) {
	// Each line has a mistake that stops it before it does any work. A name is
	// accepted if that mistake is the only complaint.
	const bench, sim = " --repeats 0 ", "sim --plots /dev/null/plots "
	for line, names := range map[string]string{
		"bench fabric" + bench + "-s": `targets layers paper clean loss grey blackhole congested narrow-loss
			narrow-congested incast bulk share grpc-loss grpc-congested http-loss http-congested yamux-loss
			dial-loss variants failures-0 failures-1 failures-2 failures-3 friendliness-100 friendliness-142
			friendliness-214 friendliness-256 friendliness-285 failures-*
			core sharing small-loss busy-host fan-in mixed policer marking deep-queue`,
		"bench fabric -s clean" + bench + "-t": `cloudburst cloudburst-tls tcp tcp-tuned mptcp quic
			paper-a paper-b paper-c paper-d tcp-tls burst burst-a burst-b burst-c`,
		"bench fabric -s clean" + bench + "-w": "raw grpc http yamux dial incast bulk",
		"bench loopback" + bench + "-s": `targets echo message bulk
			core layers footprint many-small many-medium http grpc servers-1000 servers-10000 dial dial-cold`,
		"bench run 127.0.0.1:1" + bench + "-s": "all raw grpc http yamux dial incast bulk",
		sim + "--only":                         "dctcp pias pfabric burst default qjump expresspass",
		sim: `tail load variants coding incast failures friendliness scale ratio asymmetry fan-in
			causes shared backlog priorities faults`,
	} {
		complaint := func(name string) string {
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			root := newRootCommand()
			root.SetArgs(append(strings.Fields(line), name))
			root.SetOut(io.Discard)
			root.SetErr(io.Discard)
			err := root.ExecuteContext(ctx)
			require.Error(t, err, line)
			return err.Error()
		}
		require.Contains(t, complaint("nonsense"), "nonsense", line)
		for _, name := range strings.Fields(names) {
			assert.Regexp(t, `^(--repeats must be at least 1|mkdir .*)$`, complaint(name), "%s %s", line, name)
		}
	}
}
