package apitest

import (
	"context"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// reserve is what Config.MaxBuffered leaves to each connection and direction.
const reserve = 128 << 10

func TestFullBacklogMakesDialsWait(t *testing.T) {
	t.Parallel()
	l, d := rig.Listen(t, cloudburst.Config{Backlog: 2}), new(cloudburst.Dialer)
	rig.Dial(t, d, l.Addr().String())
	rig.Dial(t, d, l.Addr().String())

	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	_, err := d.DialContext(ctx, "tcp", l.Addr().String())
	rig.RequireOpError(t, err, "dial", context.DeadlineExceeded)
	require.ErrorContains(t, err, "backlog may be full")

	rig.RequireDialWaits(t, d, l, func() { rig.Accept(t, l) })
	require.EqualValues(t, 3, l.Stats().Opened, "the dial that timed out must not get in later")
}

func TestMaxConnsMakesDialsWait(t *testing.T) {
	t.Parallel()
	for _, sameDialer := range []bool{true, false} {
		k := rig.Direct(t, cloudburst.Config{MaxConns: 1})
		d := k.Dialer
		if !sameDialer {
			d = new(cloudburst.Dialer)
		}
		rig.RequireDialWaits(t, d, k.Listener, func() {
			k.Client.Close()
			k.Server.Close()
		})
	}
}

// fill writes until c has been blocked for a while, and returns the bytes taken.
func fill(t *testing.T, c net.Conn) (total int) {
	chunk := make([]byte, 64<<10)
	for {
		require.NoError(t, c.SetWriteDeadline(time.Now().Add(30*time.Millisecond)))
		n, err := c.Write(chunk)
		if total += n; err != nil {
			require.ErrorIs(t, err, os.ErrDeadlineExceeded)
			require.NoError(t, c.SetWriteDeadline(time.Now().Add(rig.Patience)))
			return total
		}
		require.Less(t, total, 64<<20, "the writer is never blocked")
	}
}

func TestWindowBoundsAStalledReader(t *testing.T) {
	t.Parallel()
	for _, window := range []int{4 << 10, 256 << 10, 1 << 20} {
		l := rig.Listen(t, cloudburst.Config{Window: window})
		client := rig.Dial(t, new(cloudburst.Dialer), l.Addr().String())
		server := rig.Accept(t, l)
		taken := fill(t, client)
		require.LessOrEqual(t, taken, window)
		// Until then, each open decoder's own cost counts too.
		rig.Eventually(t, "all is decoded", func() bool { return l.Stats().BytesReceived == uint64(taken) })
		require.LessOrEqual(t, l.Stats().Buffered, int64(window))
		_, err := io.CopyN(io.Discard, server, int64(taken))
		require.NoError(t, err)
		require.NoError(t, rig.Transfer(client, server, 2*window))
	}
}

func TestMaxBufferedBoundsAllConnectionsTogether(t *testing.T) {
	t.Parallel()
	const limit, conns = 1 << 20, 8
	l, d := rig.Listen(t, cloudburst.Config{MaxBuffered: limit}), new(cloudburst.Dialer)
	var clients, servers []net.Conn
	for range conns {
		client, server := rig.Dial(t, d, l.Addr().String()), rig.Accept(t, l)
		require.NoError(t, rig.Transfer(client, server, 2<<20)) // earns a wide window
		clients, servers = append(clients, client), append(servers, server)
	}
	taken := make([]int, conns)
	for i, c := range clients {
		taken[i] = fill(t, c)
	}
	require.LessOrEqual(t, l.Stats().Buffered, int64(limit+conns*reserve))

	client, server := rig.Dial(t, d, l.Addr().String()), rig.Accept(t, l)
	require.NoError(t, rig.Transfer(client, server, 1<<20), "stalled readers must block nobody else")
	for i, c := range servers {
		_, err := io.CopyN(io.Discard, c, int64(taken[i]))
		require.NoError(t, err)
	}
	rig.Eventually(t, "the buffers are given back", func() bool { return l.Stats().Buffered+d.Stats().Buffered == 0 })
}

// The end with the shorter timeout must get its answers from the other.
func TestIdleConnectionOutlivesPeerTimeout(t *testing.T) {
	t.Parallel()
	short := cloudburst.Config{PeerTimeout: time.Second}
	var conns []net.Conn
	for _, ends := range [][2]cloudburst.Config{{short, {}}, {{}, short}, {short, short}} {
		l := rig.Listen(t, ends[0])
		rig.Echo(l)
		conns = append(conns, rig.Dial(t, &cloudburst.Dialer{Config: ends[1]}, l.Addr().String()))
	}
	time.Sleep(short.PeerTimeout * 5 / 2)
	for _, c := range conns {
		require.NoError(t, rig.Call(c, 10))
	}
}

func TestCloseReportsDataThatAFullPeerNeverTook(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{MaxBuffered: 1 << 20})
	c := rig.Dial(t, &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: 2 * time.Second}}, l.Addr().String())
	server := rig.Accept(t, l)
	_, err := c.Write(make([]byte, 2<<20))
	require.NoError(t, err)

	rig.RequireOpError(t, c.Close(), "close", syscall.ETIMEDOUT)
	_, err = io.ReadAll(server)
	require.ErrorIs(t, err, syscall.ECONNRESET)
}
