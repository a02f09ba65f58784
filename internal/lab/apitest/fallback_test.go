package apitest

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

var fallback = cloudburst.Config{Fallback: true}

func listenTCP(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

// tcpOnlyServer returns a TCP listener, and a mock on the UDP port of its number.
func tcpOnlyServer(t *testing.T, udp rig.MockKind) (net.Listener, *rig.Mock) {
	return rig.SamePort(t, func() net.Listener { return listenTCP(t) }, "127.0.0.1", udp)
}

func dialPlainTCP(t *testing.T, l net.Listener) net.Conn {
	c, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	return rig.Keep(t, c)
}

// stopListening closes l, but leaves a connection on its port so that no other
// program is given it.
func stopListening(t *testing.T, l net.Listener) {
	dialPlainTCP(t, l)
	rig.Accept(t, l)
	require.NoError(t, l.Close())
}

func isCloudBurst(c net.Conn) bool {
	_, ok := cloudburst.Unwrap(c)
	return ok
}

func TestFallbackListenerAcceptsBothKinds(t *testing.T) {
	l := rig.Listen(t, fallback)
	old := dialPlainTCP(t, l)
	server := rig.Accept(t, l)
	require.IsType(t, &net.TCPConn{}, server)
	require.NoError(t, rig.Transfer(old, server, 100_000))

	d := &cloudburst.Dialer{Config: fallback}
	client := rig.Dial(t, d, l.Addr().String())
	server = rig.Accept(t, l)
	require.True(t, isCloudBurst(client), "a dialer prefers CloudBurst")
	require.True(t, isCloudBurst(server))
	require.NoError(t, rig.Transfer(client, server, 100_000))

	require.EqualValues(t, 1, l.Stats().Fallbacks)
	require.EqualValues(t, 1, l.Stats().Opened)
	require.Zero(t, d.Stats().Fallbacks)
}

func TestFallbackServesOldHTTPClientsAndProbes(t *testing.T) {
	l := rig.Listen(t, fallback)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })}
	go func() { _ = server.Serve(l) }()
	defer server.Close()
	for range 200 { // enough for the listener to sweep its table of peers
		require.NoError(t, dialPlainTCP(t, l).Close())
	}
	for _, transport := range []*http.Transport{{}, {DialContext: new(cloudburst.Dialer).DialContext}} {
		defer transport.CloseIdleConnections()
		resp, err := (&http.Client{Transport: transport, Timeout: rig.Patience}).Get("http://" + l.Addr().String())
		require.NoError(t, err)
		resp.Body.Close()
		require.Equal(t, http.StatusTeapot, resp.StatusCode)
	}
}

func TestFallbackKeepsRemoteAddressesUnique(t *testing.T) {
	l := rig.Listen(t, fallback)
	for try := 0; ; try++ {
		rig.Dial(t, new(cloudburst.Dialer), l.Addr().String())
		first := rig.Accept(t, l)
		client, err := (&net.Dialer{LocalAddr: first.RemoteAddr()}).Dial("tcp", l.Addr().String())
		if err != nil {
			require.Less(t, try, 10, err) // some TCP socket has that port number
			continue
		}
		second := rig.Accept(t, l)
		require.NotEqual(t, first.RemoteAddr().String(), second.RemoteAddr().String())
		require.False(t, isCloudBurst(second))
		require.NoError(t, rig.Transfer(rig.Keep(t, client), second, 1000))
		return
	}
}

func TestFallbackListenerCloseResetsQueuedTCP(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{Fallback: true, Backlog: 1})
	client := dialPlainTCP(t, l)
	server := rig.Accept(t, l)
	queued := []net.Conn{dialPlainTCP(t, l), dialPlainTCP(t, l), dialPlainTCP(t, l)}
	rig.Eventually(t, "the backlog is full", func() bool { return l.Stats().Fallbacks == 2 })
	require.NoError(t, l.Close())
	for _, c := range queued {
		_, err := c.Read(make([]byte, 1))
		require.ErrorIs(t, err, syscall.ECONNRESET)
	}
	require.NoError(t, rig.Transfer(client, server, 1000))
	rig.ListenOn(t, fallback, "tcp", l.Addr().String())
}

func TestFallbackListenerNeedsBothPorts(t *testing.T) {
	tcp, udp := tcpOnlyServer(t, rig.Silent)
	udp.Close()
	_, err := (&cloudburst.ListenConfig{Config: fallback}).Listen(t.Context(), "tcp", tcp.Addr().String())
	rig.RequireOpError(t, err, "listen", syscall.EADDRINUSE)
	// Which left the UDP port free, and without Fallback that is all it takes.
	rig.ListenOn(t, cloudburst.Config{}, "tcp", tcp.Addr().String())
}

func TestDialerUsesTCPWithin300ms(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]rig.MockKind{"refused": rig.Refusing, "silent": rig.Silent, "other version": rig.OtherVersion} {
		t.Run(name, func(t *testing.T) {
			tcp, _ := tcpOnlyServer(t, kind)
			accepted, dials := rig.Echo(tcp), int64(0)
			rig.Within(t, 300*time.Millisecond, func() time.Duration {
				d, start := &cloudburst.Dialer{Config: fallback}, time.Now()
				c := rig.Dial(t, d, tcp.Addr().String())
				took := time.Since(start)
				dials++
				require.IsType(t, &net.TCPConn{}, c)
				require.NoError(t, rig.Call(c, 1000))
				require.Equal(t, dials, accepted.Load())
				require.EqualValues(t, 1, d.Stats().Fallbacks)
				return took
			})
		})
	}
}

func TestDialerForgetsTCPWhenThatStopsWorking(t *testing.T) {
	tcp, udp := tcpOnlyServer(t, rig.Refusing)
	d := &cloudburst.Dialer{Config: fallback}
	require.False(t, isCloudBurst(rig.Dial(t, d, tcp.Addr().String())))
	stopListening(t, tcp)
	udp.Close()
	rig.ListenOn(t, cloudburst.Config{}, "tcp", tcp.Addr().String())
	require.True(t, isCloudBurst(rig.Dial(t, d, tcp.Addr().String())))
}

func TestFallbackErrorsWhenNeitherWorks(t *testing.T) {
	t.Parallel()
	for want, kind := range map[error]rig.MockKind{syscall.ECONNREFUSED: rig.Refusing, context.DeadlineExceeded: rig.Silent} {
		tcp, _ := tcpOnlyServer(t, kind)
		stopListening(t, tcp)
		_, err := (&cloudburst.Dialer{Config: fallback, Timeout: 500 * time.Millisecond}).Dial("tcp", tcp.Addr().String())
		rig.RequireOpError(t, err, "dial", want)
	}
}

// echoBehindRelay serves UDP through a relay, and TCP on the relay's port. It
// counts the connections of each kind.
func echoBehindRelay(t *testing.T) (r *relay.Relay, overUDP, overTCP *atomic.Int64) {
	l := rig.Listen(t, cloudburst.Config{})
	for try := 0; ; try++ {
		r = rig.Relay(t, relay.Config{}, l)
		tcp, err := net.Listen("tcp", r.Addr().String())
		if err == nil {
			t.Cleanup(func() { tcp.Close() })
			return r, rig.Echo(l), rig.Echo(tcp)
		}
		require.Less(t, try, 10, err)
	}
}

// A dial on an open session asks the server to accept with its first packet.
func TestDialerWaitsForASlowServerThatItKnows(t *testing.T) {
	t.Parallel()
	r, _, _ := echoBehindRelay(t)
	slow := relay.Impairment{Delay: 40 * time.Millisecond}
	r.SetAll(slow)
	defer r.SetAll(relay.Impairment{})
	var d *cloudburst.Dialer
	for try := 0; ; try++ {
		d = &cloudburst.Dialer{Config: fallback}
		if c := rig.Dial(t, d, r.Addr().String()); isCloudBurst(c) {
			require.NoError(t, rig.Call(c, 10))
			break
		}
		require.Less(t, try, 10) // a stalled machine can use up the first turn
	}

	r.SetAll(relay.Impairment{Loss: 1})
	time.Sleep(50 * time.Millisecond) // for what the relay still holds
	time.AfterFunc(260*time.Millisecond, func() { r.SetAll(slow) })
	require.True(t, isCloudBurst(rig.Dial(t, d, r.Addr().String())))
}

// Round trips are about as long as the dialer waits, so that either kind may win.
func TestOneConnectionForEachDialWhenUDPIsSlow(t *testing.T) {
	t.Parallel()
	r, overUDP, overTCP := echoBehindRelay(t)
	r.SetAll(relay.Impairment{Delay: 100 * time.Millisecond, Jitter: 60 * time.Millisecond, Loss: 0.1})

	const dials = 24
	ctx := rig.Context(t)
	var wg sync.WaitGroup
	for range dials {
		wg.Go(func() {
			d := &cloudburst.Dialer{Config: cloudburst.Config{Fallback: true, Paths: 2}}
			if c, err := d.DialContext(ctx, "tcp", r.Addr().String()); assert.NoError(t, err) {
				assert.NoError(t, rig.Call(rig.Keep(t, c), 10))
				assert.NoError(t, c.(interface{ CloseWrite() error }).CloseWrite())
				_, err = c.Read(make([]byte, 1))
				assert.Equal(t, io.EOF, err)
			}
		})
	}
	wg.Wait()
	r.SetAll(relay.Impairment{})
	t.Logf("%d over UDP, %d over TCP", overUDP.Load(), overTCP.Load())
	require.EqualValues(t, dials, overUDP.Load()+overTCP.Load())
}

func TestDroppedFallbackConnectionIsClosedByTheCollector(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{Fallback: true})
	client, err := net.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	defer client.Close()
	_, err = l.Accept()
	require.NoError(t, err)
	rig.Eventually(t, "the server's end is closed", func() bool {
		runtime.GC()
		require.NoError(t, client.SetReadDeadline(time.Now().Add(time.Millisecond)))
		_, err := client.Read(make([]byte, 1))
		return errors.Is(err, io.EOF)
	})
}

func TestOpenFallbackConnectionsAreCounted(t *testing.T) {
	tcp, _ := tcpOnlyServer(t, rig.Refusing)
	d := &cloudburst.Dialer{Config: fallback}
	first, second := rig.Dial(t, d, tcp.Addr().String()), rig.Dial(t, d, tcp.Addr().String())
	require.Equal(t, 2, d.Stats().FallbackConns)
	require.NoError(t, first.Close())
	require.Equal(t, 1, d.Stats().FallbackConns)
	require.NoError(t, second.Close())
	require.Zero(t, d.Stats().FallbackConns)
	require.EqualValues(t, 2, d.Stats().Fallbacks)
}

// Pools dial again and again while their server is down, and then keep what they get.
func TestConnectionsComeBackAsCloudBurstAfterARestart(t *testing.T) {
	t.Parallel()
	const workers = 8
	l, d := rig.Listen(t, fallback), &cloudburst.Dialer{Config: fallback}
	address := l.Addr().String()
	for _, downtime := range []time.Duration{5, 20, 60, 150, 400} {
		require.NoError(t, l.Shutdown(rig.Context(t)))
		conns, ctx := make(chan net.Conn, workers), rig.Context(t)
		for range workers {
			go func() {
				c, err := d.DialContext(ctx, "tcp", address)
				for err != nil && ctx.Err() == nil {
					time.Sleep(time.Millisecond)
					c, err = d.DialContext(ctx, "tcp", address)
				}
				conns <- c
			}()
		}
		time.Sleep(downtime * time.Millisecond)
		l = rig.ListenOn(t, fallback, "tcp", address)
		rig.Echo(l)
		for range workers {
			c := <-conns
			require.NotNil(t, c)
			assert.True(t, isCloudBurst(c), "after %d ms", downtime)
			require.NoError(t, rig.Call(rig.Keep(t, c), 10))
			require.NoError(t, c.Close())
		}
	}
	require.Zero(t, d.Stats().Fallbacks)
}
