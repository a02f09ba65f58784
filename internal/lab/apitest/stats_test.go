package apitest

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func TestStatsCountTraffic(t *testing.T) {
	const size = 1 << 20
	k := rig.Direct(t, cloudburst.Config{Paths: 4})
	require.Zero(t, k.Client.Stats().Overhead())
	require.NoError(t, rig.Transfer(k.Client, k.Server, size))

	sent, got := k.Client.Stats(), k.Server.Stats()
	require.EqualValues(t, size, sent.BytesSent)
	require.EqualValues(t, size, got.BytesReceived)
	require.Zero(t, sent.BytesReceived+got.BytesSent)
	require.Equal(t, sent.MessagesSent, got.MessagesReceived)
	require.Greater(t, sent.MessagesSent, uint64(size/cloudburst.MaxMessageSize))
	require.GreaterOrEqual(t, sent.PacketsSent, got.PacketsReceived)
	require.Greater(t, sent.Overhead(), 1.0)
	require.Positive(t, sent.RTT)
	require.GreaterOrEqual(t, sent.MTU, 1260)
	require.Equal(t, sent.Offloads, k.Dialer.Stats().Offloads)
	require.Len(t, sent.Paths, 4)
	for _, p := range sent.Paths {
		require.Equal(t, rig.AddrPort(k.Listener.Addr()), p.Remote)
		require.True(t, p.Local.Addr().IsLoopback())
		require.Positive(t, p.PacketsSent)
	}

	k.Client.Close()
	k.Server.Close()
	rig.Eventually(t, "the connection is over", func() bool { return k.Dialer.Stats().Conns+k.Listener.Stats().Conns == 0 })
	require.EqualValues(t, size, k.Client.Stats().BytesSent)
	require.Empty(t, k.Client.Stats().Paths)
	dialer, listener := k.Dialer.Stats(), k.Listener.Stats()
	require.EqualValues(t, size, dialer.BytesSent, "totals outlive connections and sockets")
	require.EqualValues(t, size, listener.BytesReceived)
	require.Equal(t, sent.Offloads, dialer.Offloads)
	require.EqualValues(t, 1, dialer.Opened)
	require.Zero(t, dialer.Buffered+listener.Buffered)
	rig.Eventually(t, "the paths are gone", func() bool { return k.Dialer.Stats().PathsUp == 0 })
}

func TestWireBytesAreWhatTheNetworkSees(t *testing.T) {
	k := rig.Relayed(t, cloudburst.Config{Window: 64 << 10})
	require.NoError(t, rig.Transfer(k.Client, k.Server, 200_000))
	rig.Eventually(t, "the counts agree", func() bool {
		wire, dialer, listener := k.Relay.Stats(), k.Dialer.Stats(), k.Listener.Stats()
		return wire.ToServer.Bytes == dialer.WireBytesSent && wire.ToServer.Packets == dialer.PacketsSent &&
			wire.ToClient.Bytes == listener.WireBytesSent && wire.ToClient.Packets == listener.PacketsSent
	})
}

// driveUntil keeps the link busy until what is described holds.
func driveUntil(t *testing.T, k *rig.Link, what string, holds func() bool) {
	t.Helper()
	rig.Eventually(t, what, func() bool {
		require.NoError(t, rig.Transfer(k.Client, k.Server, 20_000))
		return holds()
	})
}

func TestStatsShowLossAndDelay(t *testing.T) {
	t.Parallel()
	const delay = 2 * time.Millisecond
	k := rig.Relayed(t, cloudburst.Config{})
	k.Relay.SetAll(relay.Impairment{Loss: 0.2, Corrupt: 0.05, Delay: delay})
	driveUntil(t, k, "the sender counts", func() bool {
		s := k.Client.Stats()
		return s.PacketsLost > 0 && s.RepairsSent > 0 && s.ExtraRounds > 0 && s.RTT >= 2*delay && k.Dialer.Stats().RTT >= 2*delay
	})
	driveUntil(t, k, "a path shows it", func() bool {
		return slices.ContainsFunc(k.Client.Stats().Paths, func(p cloudburst.PathStats) bool {
			return p.Loss > 0.05 && p.PacketsLost > 0 && p.RTT >= 2*delay
		})
	})
	driveUntil(t, k, "the receiver counts", func() bool {
		return k.Server.Stats().MessagesRepaired > 0 && k.Listener.Stats().Drops.Malformed > 0
	})
}

func TestDeadPathIsReportedAndReplaced(t *testing.T) {
	t.Parallel()
	var log rig.Log
	k := rig.Relayed(t, cloudburst.Config{Logger: log.Logger(slog.LevelInfo)})
	driveUntil(t, k, "all paths are in use", func() bool { return k.Dialer.Stats().PathsUp >= 8 })
	dead := k.Relay.PathOf(k.Client.Stats().Paths[0].Local.Port())
	k.Relay.SetPath(dead, relay.Impairment{Dead: true})
	driveUntil(t, k, "no port is left on the dead path", func() bool {
		return !slices.ContainsFunc(k.Client.Stats().Paths, func(p cloudburst.PathStats) bool {
			return k.Relay.PathOf(p.Local.Port()) == dead
		})
	})
	require.Positive(t, k.Dialer.Stats().PathsReplaced)
	require.NotEmpty(t, log.Lines(`level=INFO msg="path replaced" peer=`+k.Relay.Addr().String()))
}

func TestListenerCountsDropsByCause(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	stranger, err := net.Dial("udp", l.Addr().String())
	require.NoError(t, err)
	defer stranger.Close()
	hello := framing.Header{Type: framing.TypeHello, ID: 1}
	for _, p := range [][]byte{
		{},
		[]byte("GET / HTTP/1.1\r\n\r\n"),
		rig.WithVersion(hello, framing.Version)[:20],
		rig.WithVersion(hello, framing.Version+1),
		rig.WithVersion(framing.Header{Type: framing.TypeSession, ID: 1}, framing.Version),
	} {
		_, err := stranger.Write(p)
		require.NoError(t, err)
	}
	rig.Eventually(t, "all are counted", func() bool {
		return l.Stats().Drops == cloudburst.Drops{Malformed: 3, Version: 1, Unknown: 1}
	})
	rig.Echo(l)
	require.NoError(t, rig.Call(rig.Dial(t, new(cloudburst.Dialer), l.Addr().String()), 10))
}

func TestLookupFindsOpenConnections(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	other := rig.Dial(t, k.Dialer, k.Listener.Addr().String())
	for _, tc := range []struct {
		lookup func(local, remote net.Addr) (*cloudburst.Conn, bool)
		conn   net.Conn
	}{{k.Dialer.Lookup, k.Client}, {k.Dialer.Lookup, other}, {k.Listener.Lookup, k.Server}} {
		local, remote := tc.conn.LocalAddr(), tc.conn.RemoteAddr()
		found, ok := tc.lookup(local, net.UDPAddrFromAddrPort(rig.AddrPort(remote)))
		require.True(t, ok)
		require.Same(t, tc.conn, found)
		for _, wrong := range [][2]net.Addr{{remote, local}, {nil, remote}, {local, &net.UnixAddr{}}, {(*net.TCPAddr)(nil), nil}} {
			_, ok = tc.lookup(wrong[0], wrong[1])
			require.False(t, ok, "%v", wrong)
		}
		tc.conn.Close()
		_, ok = tc.lookup(local, remote)
		require.False(t, ok)
	}
}

func TestUnwrap(t *testing.T) {
	c := rig.Direct(t, cloudburst.Config{}).Client
	for _, wrapped := range []net.Conn{c, tls.Client(c, nil), tls.Server(tls.Client(c, nil), nil)} {
		found, ok := cloudburst.Unwrap(wrapped)
		require.True(t, ok)
		require.Same(t, c, found)
	}
	for _, other := range []net.Conn{nil, new(net.TCPConn), tls.Client(new(net.TCPConn), nil)} {
		require.False(t, isCloudBurst(other))
	}
}

func TestLoggerReportsConnectionsAndLostPeers(t *testing.T) {
	t.Parallel()
	var log rig.Log
	k := rig.Relayed(t, cloudburst.Config{PeerTimeout: time.Second, Logger: log.Logger(slog.LevelDebug)})
	require.Len(t, log.Lines(`level=DEBUG msg="connection opened"`), 2)
	k.Relay.SetAll(relay.Impairment{Dead: true})
	rig.Eventually(t, "both ends give up", func() bool { return len(log.Lines(`level=DEBUG msg="connection ended"`)) == 2 })
	require.Len(t, log.Lines(`level=WARN msg="peer lost"`), 2)
}

func TestCleanUseWarnsOfNothing(t *testing.T) {
	var log rig.Log
	cfg := cloudburst.Config{Logger: log.Logger(slog.LevelWarn)}
	l, d := rig.Listen(t, cfg), &cloudburst.Dialer{Config: cfg}
	rig.Echo(l)
	for range 50 {
		c := rig.Dial(t, d, l.Addr().String())
		require.NoError(t, rig.Call(c, 1000))
		require.NoError(t, c.Close())
	}
	rig.Eventually(t, "all have ended", func() bool { return l.Stats().Conns+d.Stats().Conns == 0 })
	require.Empty(t, log.Lines(""))
}

func TestStatsShowAStalledReaderUnderPriorities(t *testing.T) {
	const window = 64 << 10
	cfg := cloudburst.Config{Window: window, Priorities: []cloudburst.Priority{{MaxSize: 1000, DSCP: 46}, {DSCP: 8}}}
	link := rig.Direct(t, cfg)
	client, server := link.Client, link.Server
	require.NoError(t, rig.Transfer(client, server, 100))

	sent, written := rig.Payload(1, 4*window), make(chan error, 1)
	go func() {
		_, err := client.Write(sent)
		written <- err
	}()
	rig.Eventually(t, "the reader is the limit", func() bool { return client.Stats().Limit == cloudburst.LimitReader })
	require.Equal(t, 1, link.Dialer.Stats().Limited.Reader)
	require.Positive(t, client.Stats().Window)
	require.Positive(t, client.Stats().PacingRate)

	got := make([]byte, len(sent))
	_, err := io.ReadFull(server, got)
	require.NoError(t, err)
	require.Equal(t, sent, got)
	require.NoError(t, <-written)
	rig.Eventually(t, "nothing is the limit", func() bool { return client.Stats().Limit == cloudburst.LimitNone })
}
