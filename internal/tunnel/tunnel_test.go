package tunnel

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
)

// sendAll writes a few windows of data and half-closes, and checks the arrival.
func sendAll(t *testing.T, from, to *net.TCPConn) {
	t.Helper()
	data := make([]byte, 3<<20)
	_, _ = rand.Read(data)
	go func() {
		_, err := from.Write(data)
		assert.NoError(t, err)
		assert.NoError(t, from.CloseWrite())
	}()
	got, err := io.ReadAll(to)
	require.NoError(t, err)
	require.True(t, bytes.Equal(data, got), "got %d bytes of %d", len(got), len(data))
}

func TestHalfClose(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	program, target := r.connect()
	sendAll(t, program, target)
	sendAll(t, target, program)

	program, target = r.connect()
	sendAll(t, target, program)
	sendAll(t, program, target)
	r.server.awaitMetric(t, `cloudburst_tunnel_connections_ended_total{endpoint="server",result="closed"} 2`)
}

func TestAbortIsPassedOnAsReset(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	bystander, bystanderTarget := r.connect()

	program, target := r.connect()
	abort(program)
	expectReset(t, target)

	program, target = r.connect()
	abort(target)
	expectReset(t, program)

	transfer(t, bystander, bystanderTarget, "unharmed")
	r.client.awaitMetric(t, `cloudburst_tunnel_connections_ended_total{endpoint="client",result="reset"} 2`)
}

// stall writes to c until every buffer on the way is full.
func stall(t *testing.T, c net.Conn) {
	block := make([]byte, 256<<10)
	for err := error(nil); err == nil; _, err = c.Write(block) {
		require.NoError(t, c.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
	}
	require.NoError(t, c.SetWriteDeadline(time.Now().Add(patience)))
}

// With a Write blocked, the kernel may report the reset to it and EOF to Read.
func TestAbortDuringUploadIsNotEOF(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	for range 3 {
		program, target := r.connect()
		stall(t, program)
		abort(target)
		expectReset(t, program)
	}
}

func TestStalledConnectionBlocksNoOther(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	stalled, _ := r.connect()
	stall(t, stalled)
	program, target := r.connect()
	sendAll(t, program, target)
}

func TestWritingToClosedProgramFails(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	program, target := r.connect()
	require.NoError(t, program.Close())
	_, err := io.Copy(target, rand.Reader)
	require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	r.server.awaitMetric(t, `cloudburst_tunnel_connections{endpoint="server"} 0`)
}

func TestUnreachableTargetResets(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	require.NoError(t, r.target.Close())
	r.expectRejection()
	r.server.awaitLog(t, "cannot connect")
	r.server.awaitMetric(t, `cloudburst_tunnel_connections_ended_total{endpoint="server",result="unreachable"} 1`)
}

func TestReconnectsAfterServerRestart(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	program, _ := r.connect()
	r.server.stop()
	require.NoError(t, r.server.wait())
	expectReset(t, program)
	r.expectRejection()

	cfg := r.server.cfg
	cfg.Listen = r.server.address()
	require.Eventually(t, func() bool { // the last packets may still hold the port
		l, err := cloudburst.Listen("tcp", cfg.Listen)
		return err == nil && l.Close() == nil
	}, patience, time.Millisecond)
	r.server = start(t, NewServer, cfg)
	program, target := r.connect()
	transfer(t, program, target, "back")
}

func TestDrain(t *testing.T) {
	for name, pick := range map[string]func(*rig) *end{
		"client": func(r *rig) *end { return r.client },
		"server": func(r *rig) *end { return r.server },
	} {
		t.Run(name+" finishes open connections", func(t *testing.T) {
			r := newRig(t, Config{Drain: patience}, Config{Drain: patience})
			program, target := r.connect()
			e := pick(r)
			e.stop()
			e.awaitLog(t, "draining")

			late, err := net.Dial("tcp", r.client.address())
			if err == nil {
				expectReset(t, r.own(late, nil))
			}
			sendAll(t, program, target)
			sendAll(t, target, program)
			require.NoError(t, e.wait())
		})
		t.Run(name+" resets what outlasts it", func(t *testing.T) {
			r := newRig(t, Config{Drain: 50 * time.Millisecond}, Config{Drain: 50 * time.Millisecond})
			program, target := r.connect()
			e := pick(r)
			e.stop()
			require.NoError(t, e.wait())
			expectReset(t, program)
			expectReset(t, target)
			e.awaitLog(t, errDrainTimeout.Error())
		})
	}
}

func TestMetricsCoverTunnelAndTransport(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	for range 3 {
		r.connect()
	}
	for name, e := range map[string]*end{"client": r.client, "server": r.server} {
		e.awaitMetric(t, `cloudburst_tunnel_connections{endpoint="`+name+`"} 3`)
		e.awaitMetric(t, `cloudburst_connections_opened_total{endpoint="`+name+`",transport="cloudburst"} 3`)
	}
}

func TestBusyMetricsAddressFailsAtStart(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	cfg := Config{Listen: "127.0.0.1:0", To: r.target.Addr().String(), Metrics: r.target.Addr().String()}
	for _, create := range []func(Config) (*Tunnel, error){NewClient, NewServer} {
		_, err := create(cfg)
		require.ErrorContains(t, err, "metrics: listen")
	}
}
