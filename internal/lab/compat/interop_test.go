package compat

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// inBothRoles runs a test with each release as the server and as the client.
func inBothRoles(t *testing.T, test func(t *testing.T, client, server *tree)) {
	forEachRelease(t, func(t *testing.T, release *tree) {
		t.Run("released-server", func(t *testing.T) { test(t, today, release) })
		t.Run("released-client", func(t *testing.T) { test(t, release, today) })
	})
}

func TestInterop(t *testing.T) {
	inBothRoles(t, func(t *testing.T, client, server *tree) {
		for _, scenario := range []string{"streams", "small-window", "burst", "messages", "close", "reset", "abort", "busy"} {
			t.Run(scenario, func(t *testing.T) {
				dial, listen := built(t, client.peer), built(t, server.peer)
				ctx := rig.Context(t)
				listener := start(ctx, t, listen, scenario)
				dialer := start(ctx, t, dial, scenario, lossyRelay(t, listener()))
				require.Equal(t, [2]string{"ok", "ok"}, [2]string{dialer(), listener()}, "the client's and the server's verdict")
			})
		}
	})
}

func TestInteropOfTunnels(t *testing.T) {
	inBothRoles(t, func(t *testing.T, client, server *tree) {
		target, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		defer target.Close()
		entry := startTunnel(t, client, "client", lossyRelay(t, startTunnel(t, server, "server", target.Addr().String())))
		connect := func() (near, far *net.TCPConn) {
			c, err := net.Dial("tcp", entry)
			require.NoError(t, err)
			return rig.Keep(t, c).(*net.TCPConn), rig.Accept(t, target).(*net.TCPConn)
		}

		near, far := connect()
		for seed, way := range [][2]*net.TCPConn{{near, far}, {far, near}} {
			sent := rig.Payload(uint64(seed), 500_000)
			go func() {
				_, _ = way[0].Write(sent) // the reader notices a failure
				_ = way[0].CloseWrite()
			}()
			got, err := io.ReadAll(way[1])
			require.NoError(t, err)
			require.True(t, bytes.Equal(sent, got), "got %d of %d bytes, or other ones", len(got), len(sent))
		}

		near, far = connect()
		require.NoError(t, far.SetLinger(0))
		require.NoError(t, far.Close())
		_, err = near.Read(make([]byte, 1))
		require.ErrorContains(t, err, "reset", "the target's reset must come through")
	})
}

func TestProbeOfAReleasedListener(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release *tree) {
		address := start(t.Context(), t, built(t, release.peer), "streams")()
		out, err := output(today.dir, built(t, today.command), "probe", "--ports", "4", "--count", "20", address)
		require.NoError(t, err)
		require.Contains(t, string(out), "is healthy")
		if release.name == "5c15d2d" { // the only release that does not echo ECN bits
			require.Contains(t, string(out), "this listener does not say")
		} else {
			require.Contains(t, string(out), "the bits reach the listener on 4 of 4 ports")
		}
	})
}

// startTunnel runs one end of a tunnel, and returns the address that it logs.
func startTunnel(t *testing.T, tr *tree, role, to string) string {
	line := start(t.Context(), t, built(t, tr.command), "tunnel", role, "--listen", "127.0.0.1:0", "--to", to)()
	match := regexp.MustCompile(`address=(\S+)`).FindStringSubmatch(line)
	require.NotNil(t, match, line)
	return match[1]
}

// lossyRelay returns an address that leads to the server over four paths, which
// all lose, repeat and reorder packets.
func lossyRelay(t *testing.T, server string) string {
	backend, err := netip.ParseAddrPort(server)
	require.NoError(t, err)
	r, err := relay.New(relay.Config{Backends: []netip.AddrPort{backend}, Seed: 1})
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	r.SetAll(relay.Impairment{Loss: 0.05, Duplicate: 0.01, Jitter: 500 * time.Microsecond})
	return r.Addr().String()
}

// start runs a program until ctx ends. The result returns its next line of output.
func start(ctx context.Context, t *testing.T, program string, args ...string) (next func() string) {
	cmd := exec.CommandContext(ctx, program, args...)
	_, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = cmd.Stdout
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has ended by then
	lines := bufio.NewScanner(out)
	return func() string {
		if !lines.Scan() {
			return "no word before the deadline"
		}
		return lines.Text()
	}
}
