package cbyamux

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

func TestConformanceOverCloudBurst(t *testing.T) {
	runConformance(t, cloudburst.Listen, new(cloudburst.Dialer).DialContext)
}

// No call may wait for the silent peer, which would take the PeerTimeout of an hour.
func TestCallsEndOnTimeWhileThePeerIsSilent(t *testing.T) {
	inner, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	network, err := relay.New(relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(inner.Addr().String())}})
	require.NoError(t, err)
	defer network.Close()
	transport := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: time.Hour}}
	r := &rig{T: t, listener: NewListener(inner), dialer: NewDialer(transport.DialContext)}
	client := r.stream(r.dialer.DialContext(t.Context(), "tcp", network.Addr().String()))
	server := r.accept()
	network.SetAll(relay.Impairment{Dead: true})

	const soon = 20 * time.Millisecond
	send(t, client, "a request that cannot be delivered")
	require.NoError(t, client.SetDeadline(time.Now().Add(soon)))
	_, err = client.Read(make([]byte, 1))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	require.NoError(t, client.Close())
	ctx, cancel := context.WithTimeout(t.Context(), soon)
	defer cancel()
	require.ErrorIs(t, r.dialer.Shutdown(ctx), context.DeadlineExceeded)

	network.SetAll(relay.Impairment{})
	require.NoError(t, server.Close())
	shutdown(t, r.listener)
	shutdown(t, transport)
	shutdown(t, inner.(*cloudburst.Listener))
}

// A deadlineConn lets a read deadline expire at once, and notes the one that is in
// force at Close.
type deadlineConn struct {
	net.Conn
	deadline, atClose time.Time
}

func (*deadlineConn) CloseWrite() error { return nil }

func (c *deadlineConn) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }

func (c *deadlineConn) SetReadDeadline(t time.Time) error {
	c.deadline = t
	return c.Conn.SetReadDeadline(longAgo)
}

func (c *deadlineConn) Close() error {
	c.atClose = c.deadline
	return c.Conn.Close()
}

// On a slow link the last bytes outlast the wait for the peer's close. An expired
// deadline could then tell CloudBurst's Close not to wait for them.
func TestShutdownClosesWithoutADeadline(t *testing.T) {
	near, far := net.Pipe()
	go func() { _, _ = io.Copy(io.Discard, far) }()
	conn := &deadlineConn{Conn: near}
	d := NewDialer(func(context.Context, string, string) (net.Conn, error) { return conn, nil })
	stream, err := d.DialContext(t.Context(), "tcp", "server")
	require.NoError(t, err)
	require.NoError(t, stream.Close())
	shutdown(t, d)
	require.Zero(t, conn.atClose)
}
