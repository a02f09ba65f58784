package tunnel

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// An end is a running Tunnel.
type end struct {
	*Tunnel
	stop context.CancelFunc
	wait func() error // returns Run's result

	mu  sync.Mutex
	log strings.Builder
}

func start(t *testing.T, create func(Config) (*Tunnel, error), cfg Config) *end {
	t.Helper()
	e := new(end)
	cfg.Logger = slog.New(slog.NewTextHandler(e, nil))
	cfg.Listen, cfg.Metrics = cmp.Or(cfg.Listen, "127.0.0.1:0"), cmp.Or(cfg.Metrics, "127.0.0.1:0")
	var err error
	e.Tunnel, err = create(cfg)
	require.NoError(t, err)

	ctx, stop := context.WithCancel(t.Context())
	result := make(chan error, 1)
	go func() { result <- e.Run(ctx) }()
	e.stop, e.wait = stop, sync.OnceValue(func() error { return <-result })
	t.Cleanup(func() { require.NoError(t, e.wait()) })
	return e
}

func (e *end) address() string { return e.listener.Addr().String() }

func (e *end) Write(p []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.log.Write(p)
}

func (e *end) awaitLog(t *testing.T, text string) {
	t.Helper()
	require.Eventually(t, func() bool {
		e.mu.Lock()
		defer e.mu.Unlock()
		return strings.Contains(e.log.String(), text)
	}, patience, time.Millisecond, "log line with %q", text)
}

func (e *end) awaitMetric(t *testing.T, line string) {
	t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	require.Eventually(t, func() bool {
		resp, err := client.Get("http://" + e.metrics.listener.Addr().String() + "/metrics")
		if err != nil {
			return false
		}
		defer resp.Body.Close()
		page, _ := io.ReadAll(resp.Body)
		return strings.Contains(string(page), "\n"+line+"\n")
	}, patience, 5*time.Millisecond, "metric %s", line)
}

// A rig is a target with both ends of a tunnel before it.
type rig struct {
	*testing.T
	target         *net.TCPListener
	server, client *end
}

func newRig(t *testing.T, server, client Config) *rig {
	return newRigVia(t, server, client, func(address string) string { return address })
}

// newRelayedRig has a relay between the ends, which starts out healthy.
func newRelayedRig(t *testing.T, server, client Config) (r *rig, network *relay.Relay) {
	server.Transport.DisableMigration = true  // a stopping server would lead its clients past the relay
	t.Cleanup(func() { _ = network.Close() }) // after both ends have stopped
	r = newRigVia(t, server, client, func(address string) string {
		var err error
		network, err = relay.New(relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(address)}})
		require.NoError(t, err)
		return network.Addr().String()
	})
	return r, network
}

// newRigVia lets via say where the client end finds the server end.
func newRigVia(t *testing.T, server, client Config, via func(server string) string) *rig {
	t.Parallel()
	target, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	require.NoError(t, target.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { _ = target.Close() })

	r := &rig{T: t, target: target}
	server.To = target.Addr().String()
	r.server = start(t, NewServer, server)
	client.To = via(r.server.address())
	r.client = start(t, NewClient, client)
	return r
}

func (r *rig) own(c net.Conn, err error) *net.TCPConn {
	r.Helper()
	require.NoError(r, err)
	require.NoError(r, c.SetDeadline(time.Now().Add(patience)))
	r.Cleanup(func() { _ = c.Close() })
	return c.(*net.TCPConn)
}

// connect returns the program's and the target's side of a new connection.
func (r *rig) connect() (program, target *net.TCPConn) {
	r.Helper()
	program = r.own(net.Dial("tcp", r.client.address()))
	target = r.own(r.target.Accept())
	transfer(r.T, target, program, "hello") // the target may speak first
	return program, target
}

// expectRejection checks that a new connection is reset, which can be so quick
// that the dial reports it.
func (r *rig) expectRejection() {
	r.Helper()
	c, err := net.Dial("tcp", r.client.address())
	if err == nil {
		_, err = io.ReadAll(r.own(c, nil))
	}
	requireReset(r.T, err)
}

func transfer(t *testing.T, from, to net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(from, text)
	require.NoError(t, err)
	got := make([]byte, len(text))
	_, err = io.ReadFull(to, got)
	require.NoError(t, err)
	require.Equal(t, text, string(got))
}

func requireReset(t *testing.T, err error) {
	t.Helper()
	require.True(t, isReset(err), "want a reset, got %v", err)
}

func expectReset(t *testing.T, c net.Conn) {
	t.Helper()
	_, err := io.Copy(io.Discard, c)
	requireReset(t, err)
}
