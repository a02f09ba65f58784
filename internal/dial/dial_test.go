package dial_test

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http/httptrace"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// script is a Transport whose servers answer as a function says. Its connections are pipes.
type script struct {
	reach func(context.Context, netip.AddrPort) error
	held  atomic.Int64 // sessions that have not been released
}

func (s *script) Reach(ctx context.Context, addr netip.AddrPort) (func(), error) {
	if err := s.reach(ctx, addr); err != nil {
		return nil, err
	}
	s.held.Add(1)
	return func() { s.held.Add(-1) }, nil
}

func (*script) Open(context.Context, dial.Network, netip.AddrPort, time.Duration) (net.Conn, error) {
	c, _ := net.Pipe()
	return c, nil
}

// refusedAtFirst returns a transport that refuses for as long as refusals is positive, and counts it down.
func refusedAtFirst(refusals *atomic.Int64) *script {
	return &script{reach: func(context.Context, netip.AddrPort) error {
		if refusals.Add(-1) >= 0 {
			return engine.ErrRefused
		}
		return nil
	}}
}

func listenTCP(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func dialsTCP(t *testing.T, d *dial.Dialer, l net.Listener) bool {
	c, err := d.Dial(rig.Context(t), "tcp", l.Addr().String())
	require.NoError(t, err)
	_, tcp := rig.Keep(t, c).(*net.TCPConn)
	return tcp
}

func TestFallbackIsRememberedForAWhile(t *testing.T) {
	var refusals atomic.Int64
	var log rig.Log
	l, udp := listenTCP(t), refusedAtFirst(&refusals)
	d := dial.New(udp, dial.Options{Fallback: true, Logger: log.Logger(slog.LevelInfo)})
	refusals.Store(100)
	require.True(t, dialsTCP(t, d, l))

	refusals.Store(0)
	dial.AgeFallback(d, rig.AddrPort(l.Addr()), 15*time.Second)
	require.True(t, dialsTCP(t, d, l))
	require.Len(t, log.Lines("falling back to TCP"), 1)
	require.False(t, dialsTCP(t, d, listenTCP(t)), "other servers are not affected")

	dial.AgeFallback(d, rig.AddrPort(l.Addr()), 15*time.Second)
	require.False(t, dialsTCP(t, d, l), "using TCP must not renew the memory")
}

func TestServerThatStartsBetweenTheTwoProtocolsGetsCloudBurst(t *testing.T) {
	var refusals atomic.Int64
	refusals.Store(1)
	l, udp := listenTCP(t), refusedAtFirst(&refusals)
	d := dial.New(udp, dial.Options{Fallback: true})
	require.False(t, dialsTCP(t, d, l))

	_, err := rig.Accept(t, l).Read(make([]byte, 1))
	require.Equal(t, io.EOF, err, "the TCP connection must be closed")
	total, open := d.Fallbacks()
	require.Zero(t, total)
	require.Zero(t, open)
	require.Zero(t, udp.held.Load())
}

func TestPanicInConnectDoneClosesTheConnection(t *testing.T) {
	l, d := listenTCP(t), dial.New(new(script), dial.Options{})
	d.TCPOnly.Store(true)
	ctx := httptrace.WithClientTrace(rig.Context(t), &httptrace.ClientTrace{ConnectDone: func(string, string, error) { panic("hook") }})
	require.Panics(t, func() { _, _ = d.Dial(ctx, "tcp", l.Addr().String()) })
	total, open := d.Fallbacks()
	require.EqualValues(t, 1, total)
	require.Zero(t, open)
}

func TestTraceHearsTheResultOfEachAddress(t *testing.T) {
	const name = "three.test."
	ips := []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.MustParseAddr("127.0.0.2"), netip.MustParseAddr("127.0.0.3")}
	udp := &script{reach: func(ctx context.Context, addr netip.AddrPort) error {
		switch addr.Addr() {
		case ips[0]:
			return engine.ErrRefused
		case ips[1]:
			<-ctx.Done()
			return ctx.Err()
		}
		return nil
	}}
	var started []string
	results := map[string]error{}
	ctx := httptrace.WithClientTrace(rig.Context(t), &httptrace.ClientTrace{
		ConnectStart: func(_, addr string) { started = append(started, addr) },
		ConnectDone: func(_, addr string, err error) {
			require.NotContains(t, results, addr)
			results[addr] = err
		},
	})
	_, err := dial.New(udp, dial.Options{Resolver: rig.Resolver(t, name, ips...)}).Dial(ctx, "tcp4", name+":80")
	require.NoError(t, err)
	require.Equal(t, []string{"127.0.0.1:80", "127.0.0.2:80", "127.0.0.3:80"}, started)
	require.Len(t, results, 3)
	rig.RequireOpError(t, results[started[0]], "dial", syscall.ECONNREFUSED)
	rig.RequireOpError(t, results[started[1]], "dial", context.Canceled)
	require.NoError(t, results[started[2]])
	require.Zero(t, udp.held.Load())
}

// queryLog is a connection to a DNS server that notes the type of each question.
type queryLog struct {
	*net.UDPConn
	types chan<- dnsmessage.Type
}

func (c queryLog) Write(p []byte) (int, error) {
	var m dnsmessage.Message
	if m.Unpack(p) == nil {
		c.types <- m.Questions[0].Type
	}
	return c.UDPConn.Write(p)
}

func TestOnlyTheNetworksFamilyIsLookedUp(t *testing.T) {
	inner := rig.Resolver(t, rig.BothFamilies, netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback())
	for network, want := range map[dial.Network]dnsmessage.Type{"tcp4": dnsmessage.TypeA, "udp6": dnsmessage.TypeAAAA} {
		types := make(chan dnsmessage.Type, 100)
		r := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			c, err := inner.Dial(ctx, network, address)
			udp, _ := c.(*net.UDPConn)
			return queryLog{udp, types}, err
		}}
		addrs, err := network.Resolve(rig.Context(t), r, rig.BothFamilies+":80")
		require.NoError(t, err)
		require.Len(t, addrs, 1)
		require.Len(t, types, 1)
		require.Equal(t, want, <-types)
	}
}

func TestZonesAreKept(t *testing.T) {
	for _, network := range []dial.Network{"tcp", "tcp6"} {
		addrs, err := network.Resolve(t.Context(), nil, "[fe80::1%eth0]:80")
		require.NoError(t, err)
		require.Equal(t, []netip.AddrPort{netip.MustParseAddrPort("[fe80::1%eth0]:80")}, addrs)
	}
}
