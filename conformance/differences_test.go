package conformance_test

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"syscall"
	"testing"
	"time"
	"weak"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

// These tests hold CloudBurst to docs/tcp-differences.md, and to what TCP does
// when a peer vanishes, which the suite has no general way to bring about.

func startRelay(t *testing.T, backend net.Addr, seed uint64) *relay.Relay {
	r, err := relay.New(relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(backend.String())}, Seed: seed})
	require.NoError(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

type link struct {
	listener       net.Listener
	relay          *relay.Relay
	client, server net.Conn
}

func newLink(t *testing.T, config cloudburst.Config) (l link) {
	transport := over(config, "tcp", "127.0.0.1:0")
	var err error
	l.listener, err = transport.Listen("tcp", transport.Address)
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.listener.Close() })
	l.relay = startRelay(t, l.listener.Addr(), 1)
	l.client, err = transport.Dial(t.Context(), "tcp", l.relay.Addr().String())
	require.NoError(t, err)
	l.server, err = l.listener.Accept()
	require.NoError(t, err)
	for _, c := range []net.Conn{l.client, l.server} {
		require.NoError(t, c.SetDeadline(time.Now().Add(time.Minute)))
		t.Cleanup(func() { _ = c.Close() })
	}
	return l
}

func TestCloseWithUnreadDataStillDelivers(t *testing.T) {
	l := newLink(t, cloudburst.Config{})
	_, err := l.client.Write([]byte("ab"))
	require.NoError(t, err)
	_, err = l.server.Read(make([]byte, 1))
	require.NoError(t, err)
	data := bytes.Repeat([]byte("response"), 100_000)
	_, err = l.server.Write(data)
	require.NoError(t, err)
	require.NoError(t, l.server.Close())

	got, err := io.ReadAll(l.client)
	require.ErrorIs(t, err, syscall.ECONNRESET)
	require.True(t, bytes.Equal(data, got), "got %d bytes of %d", len(got), len(data))
	_, err = l.client.Read(got)
	require.ErrorIs(t, err, syscall.ECONNRESET, "the reset must not turn into EOF")
}

// A listener that is dropped without Close has no finalizer.
func TestDroppedListenerKeepsItsPort(t *testing.T) {
	l, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	address, dropped := l.Addr().String(), weak.Make(l.(*cloudburst.Listener))
	runtime.GC()
	_, err = cloudburst.Listen("tcp", address)
	require.True(t, errno.Is(err, syscall.EADDRINUSE), "got %v", err)
	require.NoError(t, dropped.Value().Close())
}

func TestSilentPeerTimesOutBothDirections(t *testing.T) {
	t.Parallel()
	l := newLink(t, cloudburst.Config{PeerTimeout: 2 * time.Second})
	l.relay.SetAll(relay.Impairment{Dead: true})
	for _, c := range []net.Conn{l.client, l.server} {
		for try := range 3 { // callers retry after a timeout, so only the first error may be one
			_, readErr := c.Read(make([]byte, 1))
			n, writeErr := c.Write([]byte("x"))
			require.Zero(t, n)
			for _, err := range []error{readErr, writeErr} {
				require.IsType(t, &net.OpError{}, err)
				require.ErrorIs(t, err, syscall.ETIMEDOUT)
				require.NotErrorIs(t, err, os.ErrDeadlineExceeded)
				require.Equal(t, try == 0, os.IsTimeout(err))
			}
		}
	}
}
