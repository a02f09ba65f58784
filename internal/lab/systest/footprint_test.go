//go:build linux

package systest

import (
	"fmt"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/udp"
)

func needSharedSockets(t *testing.T) {
	if !udp.OpenHearsErrors {
		t.Skip("the portable sockets serve one server each")
	}
}

// nthServer returns one of the many addresses of a wildcard listener on loopback.
func nthServer(n int) string { return fmt.Sprintf("127.1.%d.%d:7000", n/250, 1+n%250) }

// trackedFlows returns the conntrack entries of this namespace that mention what.
func trackedFlows(t *testing.T, what string) (n int) {
	table, err := os.ReadFile("/proc/net/nf_conntrack")
	require.NoError(t, err)
	for line := range strings.Lines(string(table)) {
		if strings.Contains(line, what) {
			n++
		}
	}
	return n
}

func needConntrackTable(t *testing.T) {
	needNftables(t)
	_, err := os.Stat("/proc/net/nf_conntrack")
	need.Met(t, "the conntrack table", err)
}

// callEach makes one call on each connection, all at once.
func callEach(t *testing.T, conns []net.Conn, size int) {
	var wg sync.WaitGroup
	for _, c := range conns {
		wg.Go(func() { assert.NoError(t, rig.Call(c, size)) })
	}
	wg.Wait()
}

func TestSocketsDoNotGrowWithServers(t *testing.T) {
	t.Parallel()
	skipUnderRace(t)
	needSharedSockets(t)
	onLoopback(t, func(*fabric.Fabric) {
		const servers = 1000
		runtime.GOMAXPROCS(2)
		startPeer(t, "echo", ":7000")
		require.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 128, Max: 128}))
		wait, d := checkLeaks(t), new(cloudburst.Dialer)
		conns := make([]net.Conn, servers)
		var wg sync.WaitGroup
		for i := range conns {
			wg.Go(func() {
				var err error
				conns[i], err = d.DialContext(rig.Context(t), "tcp", nthServer(i))
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		require.False(t, t.Failed())
		require.Less(t, len(udpSockets(t)), 100)

		setOnSockets(t, unix.SO_RCVBUF, 104<<10) // the kernel doubles it, to its old limit
		for _, c := range conns {
			rig.Keep(t, c)
		}
		callEach(t, conns, 10_000)
		t.Logf("%d sockets and %d goroutines", len(udpSockets(t)), runtime.NumGoroutine())
		require.Less(t, len(udpSockets(t)), 100)
		for _, c := range conns {
			require.NoError(t, c.Close())
		}
		wait()
	})
}

func TestConnectionsInTurnLeaveFewConntrackEntries(t *testing.T) {
	t.Parallel()
	needConntrackTable(t)
	needSharedSockets(t)
	onLoopback(t, func(f *fabric.Fabric) {
		filterOutput(t, f, "ct state new counter")
		startPeer(t, "echo", ":7000")
		wait, d := checkLeaks(t), new(cloudburst.Dialer)
		for i := range 200 {
			c := rig.Dial(t, d, nthServer(0))
			require.NoError(t, rig.Call(c, 100))
			require.NoError(t, c.Close())
			if time.Sleep(time.Millisecond); i%50 == 0 {
				wait()
			}
		}
		entries := trackedFlows(t, " udp ")
		t.Logf("%d entries", entries)
		require.Positive(t, entries)
		require.Less(t, entries, 100)
	})
}

// The simulator checks a whole silence of 20 s. Most packets are in its first second.
func TestSilentServersLeaveFewConntrackEntries(t *testing.T) {
	t.Parallel()
	needConntrackTable(t)
	needSharedSockets(t)
	onLoopback(t, func(f *fabric.Fabric) {
		const servers, silence = 20, 1500 * time.Millisecond
		filterOutput(t, f, "ct state new accept")
		p, d := startPeer(t, "echo", ":7000"), new(cloudburst.Dialer)
		var conns []net.Conn
		for i := range servers {
			conns = append(conns, rig.Dial(t, d, nthServer(i)))
		}
		callEach(t, conns, 100)
		p.vanish(t)
		filterOutput(t, f, "ct state new,established udp dport 7000 counter")
		for _, c := range conns {
			_, err := c.Write([]byte("unheard"))
			require.NoError(t, err)
		}
		time.Sleep(silence)
		packets, err := strconv.Atoi(counted(t, f))
		require.NoError(t, err)
		entries := trackedFlows(t, " udp ")
		t.Logf("%d entries and %d packets for each server", entries/servers, packets/servers)
		require.LessOrEqual(t, entries, 64*servers)
		require.LessOrEqual(t, packets, 300*servers)
		for _, c := range conns {
			require.NoError(t, c.(*cloudburst.Conn).SetLinger(0))
		}
	})
}

// Hellos for neighbours that do not exist wait in the kernel, and count against
// the send buffers that a live server shares.
func TestDialsToAbsentNeighboursDelayNoCall(t *testing.T) {
	onLAN(t, func(f *fabric.Fabric) {
		on(t, f, fabric.A1, "ip", "ntable", "change", "name", "arp_cache", "dev", "lan", "retrans", "1000")
		listenOnB1(t, f, cloudburst.Config{}, ":7000")
		runtime.GOMAXPROCS(1) // one shard for all
		d := new(cloudburst.Dialer)
		live := rig.Dial(t, d, lanAddr(2).v4.String()+":7000")
		require.NoError(t, rig.Call(live, 1<<20))
		setOnSockets(t, unix.SO_SNDBUF, 104<<10)
		var wg sync.WaitGroup
		for i := range 400 {
			wg.Go(func() { _, _ = d.DialContext(t.Context(), "tcp", fmt.Sprintf("%v:%d", lanAddr(50+i%200).v4, 1+i/200)) })
		}
		t.Cleanup(wg.Wait)
		var slowest time.Duration
		for start := time.Now(); time.Since(start) < 1500*time.Millisecond; time.Sleep(5 * time.Millisecond) {
			before := time.Now()
			require.NoError(t, rig.Call(live, 20_000))
			slowest = max(slowest, time.Since(before))
		}
		t.Logf("the slowest call took %v; %d packets were lost", slowest, live.(*cloudburst.Conn).Stats().PacketsLost)
		require.Less(t, slowest, time.Second, "ARP takes 3 s")
	})
}
