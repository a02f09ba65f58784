//go:build linux && !cloudburst_portable

package systest

import (
	"context"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// manyCores is more than a test machine may have. Shards need only the setting.
const manyCores = 8

func onManyCores(t *testing.T, test func()) {
	t.Parallel()
	inOwnProcess(t, func() {
		runtime.GOMAXPROCS(manyCores)
		test()
	})
}

// socketsOf returns the descriptors that are bound to a listener's port: one for each shard.
func socketsOf(t *testing.T, l net.Listener) (sockets []int) {
	for _, fd := range udpSockets(t) {
		name, _ := unix.Getsockname(fd)
		if name, ok := name.(*unix.SockaddrInet4); ok && name.Port == int(rig.AddrPort(l.Addr()).Port()) {
			sockets = append(sockets, fd)
		}
	}
	return sockets
}

// dialAllShards dials as one new client after another, until l has all its shards.
func dialAllShards(t *testing.T, l net.Listener) (conns []net.Conn) {
	rig.Eventually(t, "every shard runs", func() bool {
		conns = append(conns, rig.Dial(t, &cloudburst.Dialer{Config: cloudburst.Config{Paths: 4}}, l.Addr().String()))
		return len(socketsOf(t, l)) == manyCores
	})
	return conns
}

func callAll(t *testing.T, conns []net.Conn, size int) {
	var wg sync.WaitGroup
	for _, c := range conns {
		wg.Go(func() { assert.NoError(t, rig.Call(c, size)) })
	}
	wg.Wait()
}

func TestShardsAreOneListener(t *testing.T) {
	onManyCores(t, func() {
		wait := checkLeaks(t)
		l := rig.Listen(t, cloudburst.Config{})
		address := l.Addr().String()
		require.Len(t, socketsOf(t, l), 1, "shards come with their first sessions")
		rig.Echo(l)
		conns := dialAllShards(t, l)
		const size = 50_000
		callAll(t, conns, size)

		stats := l.Stats()
		require.Equal(t, len(conns), stats.Conns)
		require.EqualValues(t, len(conns)*size, stats.BytesReceived)
		require.Zero(t, stats.Drops.Unknown)
		for _, c := range conns {
			_, ok := l.Lookup(c.RemoteAddr(), c.LocalAddr())
			require.True(t, ok)
		}
		_, err := cloudburst.Listen("tcp", address)
		require.ErrorIs(t, err, syscall.EADDRINUSE)
		_, err = net.ListenPacket("udp", address)
		require.ErrorIs(t, err, syscall.EADDRINUSE)

		// A successor moves into all shards, and binds its own port on each.
		require.NoError(t, l.Close())
		next := rig.ListenOn(t, cloudburst.Config{ServerPorts: []int{7001}}, "tcp", address)
		rig.Echo(next)
		for range manyCores {
			conns = append(conns, rig.Dial(t, &cloudburst.Dialer{Config: cloudburst.Config{ServerPorts: []int{7001}}}, address))
		}
		callAll(t, conns, size)
		require.Zero(t, next.Stats().Drops.Unknown)
		for _, c := range conns {
			require.NoError(t, c.Close())
		}
		require.NoError(t, l.Shutdown(rig.Context(t)))
		require.NoError(t, next.Shutdown(rig.Context(t)))
		wait()
	})
}

func TestLimitsHoldAcrossShards(t *testing.T) {
	onManyCores(t, func() {
		const limit, dials = 5, 24
		for _, cfg := range []cloudburst.Config{{MaxConns: limit}, {MaxConnsPerClient: limit}, {Backlog: limit}} {
			l := rig.Listen(t, cfg)
			ctx, cancel := context.WithCancel(t.Context())
			var wg sync.WaitGroup
			for range dials {
				wg.Go(func() {
					if c, err := new(cloudburst.Dialer).DialContext(ctx, "tcp", l.Addr().String()); err == nil {
						rig.Keep(t, c)
					}
				})
			}
			rig.Eventually(t, "many are turned away", func() bool {
				stats := l.Stats()
				return stats.Opened >= limit && stats.Drops.Limit > 4*dials
			})
			require.EqualValues(t, limit, l.Stats().Opened)
			cancel()
			wg.Wait()
		}
	})
}

func TestPacketsAtTheWrongShardAreForwarded(t *testing.T) {
	onManyCores(t, func() {
		l := rig.Listen(t, cloudburst.Config{})
		rig.Echo(l)
		conns := dialAllShards(t, l)
		// Without our program the kernel goes by port, and is wrong seven times in eight.
		require.NoError(t, unix.SetsockoptInt(socketsOf(t, l)[0], unix.SOL_SOCKET, unix.SO_DETACH_REUSEPORT_BPF, 0))
		conns = append(conns, rig.Dial(t, new(cloudburst.Dialer), l.Addr().String()))
		callAll(t, conns, 100_000)
		require.Zero(t, l.Stats().Drops.Unknown)
	})
}

// trap blocks the first goroutine that logs once it is set, until it is released.
type trap struct {
	set      atomic.Bool
	sprung   chan struct{}
	released chan struct{}
}

func (tr *trap) Write(p []byte) (int, error) {
	if tr.set.CompareAndSwap(true, false) {
		close(tr.sprung)
		<-tr.released
	}
	return len(p), nil
}

func TestABlockedShardStopsNoOther(t *testing.T) {
	onManyCores(t, func() {
		// The logger runs under a shard's lock, on the goroutine that receives.
		tr := &trap{sprung: make(chan struct{}), released: make(chan struct{})}
		l := rig.Listen(t, cloudburst.Config{Logger: slog.New(slog.NewTextHandler(tr, &slog.HandlerOptions{Level: slog.LevelDebug}))})
		rig.Echo(l)
		conns := dialAllShards(t, l)
		conns = append(conns, rig.Dial(t, new(cloudburst.Dialer), l.Addr().String()))
		callAll(t, conns, 1)
		tr.set.Store(true)
		go conns[len(conns)-1].Close()
		<-tr.sprung

		var served atomic.Int64
		var wg sync.WaitGroup
		for _, c := range conns[:len(conns)-1] {
			wg.Go(func() {
				assert.NoError(t, rig.Call(c, 20_000))
				served.Add(1)
			})
		}
		rig.Eventually(t, "the other shards serve", func() bool { return served.Load() >= manyCores-1 })
		time.Sleep(50 * time.Millisecond)
		assert.Less(t, int(served.Load()), len(conns)-1, "one shard really is blocked")
		close(tr.released)
		wg.Wait()
	})
}

func TestListenerMakesDoWithOneShardWithoutDescriptors(t *testing.T) {
	onManyCores(t, func() {
		var log rig.Log
		l, other := rig.Listen(t, cloudburst.Config{Logger: log.Logger(slog.LevelWarn)}), rig.Listen(t, cloudburst.Config{})
		rig.Echo(l)
		dialers := make([]cloudburst.Dialer, 10)
		for i := range dialers {
			dialers[i].Paths = 2
			rig.Dial(t, &dialers[i], other.Addr().String()) // which opens its sockets
		}
		exhaustDescriptors(t)
		var conns []net.Conn
		for i := range dialers {
			conns = append(conns, rig.Dial(t, &dialers[i], l.Addr().String()))
		}
		callAll(t, conns, 50_000)
		require.Len(t, log.Lines(syscall.EMFILE.Error()), 1)
	})
}

// Shards start on any thread, and a socket belongs to the namespace of its thread.
func TestListenerStaysInItsNamespace(t *testing.T) {
	t.Parallel()
	onFabric(t, fabric.Config{}, func(f *fabric.Fabric) {
		runtime.GOMAXPROCS(manyCores)
		var far *cloudburst.Listener
		require.NoError(t, f.Do(fabric.B1, func() error {
			far = rig.ListenOn(t, cloudburst.Config{}, "tcp", ":7000")
			return nil
		}))
		rig.Echo(far)
		var conns []net.Conn
		for range manyCores {
			conns = append(conns, rig.Dial(t, new(cloudburst.Dialer), fabric.B1.Addr().String()+":7000"))
		}
		callAll(t, conns, 1000) // Close resets those that are not accepted yet
		require.NoError(t, far.Close())
		rig.Echo(rig.ListenOn(t, cloudburst.Config{}, "tcp", ":7000"))
		callAll(t, append(conns, rig.Dial(t, new(cloudburst.Dialer), "127.0.0.1:7000")), 1000)
	})
}
