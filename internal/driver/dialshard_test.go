//go:build linux

package driver_test

import (
	"io"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// echoServers returns a dialer that may have so many shards, and a function with which
// it dials the i-th of many loopback addresses, all of which echo.
func echoServers(t *testing.T, shards int) (*driver.Dialer, func(i int) *driver.Conn) {
	procs := runtime.GOMAXPROCS(shards)
	t.Cleanup(func() { runtime.GOMAXPROCS(procs) })
	l := rig.ListenOn(t, cloudburst.Config{}, "tcp4", ":0")
	rig.Echo(l)
	d := driver.NewDialer(engine.Config{PeerTimeout: engine.DefaultPeerTimeout}, nil)
	return d, func(i int) *driver.Conn {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, 0, byte(1 + i)}), rig.AddrPort(l.Addr()).Port())
		c, err := d.Dial(rig.Context(t), addr, rig.Patience)
		require.NoError(t, err)
		require.NoError(t, c.SetDeadline(time.Now().Add(rig.Patience)))
		t.Cleanup(func() {
			c.Close()
			c.Release()
		})
		return c.Conn
	}
}

func requireEcho(t *testing.T, c io.ReadWriter) {
	t.Helper()
	require.NoError(t, rig.Transfer(c, c, 5000))
}

func TestManyServersSpreadOverShardsThatStopNoOther(t *testing.T) {
	d, dial := echoServers(t, 8)
	var conns []*driver.Conn
	for i := range 138 {
		if conns = append(conns, dial(i)); i == 7 {
			require.Equal(t, 1, driver.RunningShards(d), "a few quiet servers")
		}
	}
	require.GreaterOrEqual(t, driver.RunningShards(d), 3)
	first := conns[0].Driver()
	require.Same(t, first, dial(0).Driver())

	first.Lock()
	defer first.Unlock()
	for _, c := range conns {
		if c.Driver() != first {
			requireEcho(t, c)
		}
	}
}

func TestBusyShardTakesNoFurtherServer(t *testing.T) {
	d, dial := echoServers(t, 2)
	busy := dial(0).Driver()
	driver.LoadFirstShard(d)
	require.NotSame(t, busy, dial(1).Driver())
	require.Same(t, busy, dial(0).Driver())
}

func TestBusyPairSpreadsItsConnectionsOverShards(t *testing.T) {
	d, dial := echoServers(t, 2)
	first := dial(0).Driver()
	for range 40 {
		require.Same(t, first, dial(0).Driver(), "while it is quiet")
	}
	driver.LoadFirstShard(d)
	next := dial(0)
	require.NotSame(t, first, next.Driver())
	first.Lock()
	defer first.Unlock()
	requireEcho(t, next)
}

func TestShardOutlastsItsLastConnectionOnlyBriefly(t *testing.T) {
	d, _ := echoServers(t, 1)
	l := rig.Listen(t, cloudburst.Config{})
	rig.Echo(l)
	dialAndClose := func() *driver.Driver {
		c, err := d.Dial(rig.Context(t), rig.AddrPort(l.Addr()), rig.Patience)
		require.NoError(t, err)
		require.NoError(t, c.Close())
		c.Release()
		return c.Driver()
	}
	rig.Eventually(t, "a dial finds the shard still running", func() bool {
		first := dialAndClose()
		return dialAndClose() == first
	})
	rig.Eventually(t, "the shard has stopped", func() bool { return driver.RunningShards(d) == 0 })
}
