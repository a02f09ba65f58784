//go:build linux

package systest

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/cloudburst/cloudburst"
	cbhttp "github.com/cloudburst/cloudburst/adapters/http"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// overrun is how late a call may return after its deadline.
const overrun = 50 * time.Millisecond

func requireSlowLoad(t *testing.T, got []byte) {
	t.Helper()
	require.True(t, bytes.Equal(slowLoad(), got), "got %d of %d bytes", len(got), len(slowLoad()))
}

func (s stack) dialGRPC(t *testing.T, address string) *grpc.ClientConn {
	creds, dial := insecure.NewCredentials(), s.dialer()
	if config := s.tls(); config != nil {
		creds = credentials.NewTLS(config)
	}
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(creds),
		grpc.WithInitialWindowSize(4<<20), grpc.WithInitialConnWindowSize(4<<20),
		grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) { return dial(ctx, "tcp", address) }))
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func post(ctx context.Context, transport *http.Transport, url string, body io.Reader) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, body)
	if err != nil {
		return nil, err
	}
	resp, err := (&http.Client{Transport: transport}).Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	return io.ReadAll(resp.Body)
}

// warm leaves an idle connection in the transport's pool.
func warm(t *testing.T, transport *http.Transport, url string) {
	t.Helper()
	_, err := post(rig.Context(t), transport, url, nil)
	require.NoError(t, err)
}

// postInVain returns how long after its deadline a request fails.
func postInVain(t *testing.T, transport *http.Transport, url string, size int, timeout time.Duration) time.Duration {
	body := bytes.NewReader(make([]byte, size))
	deadline := time.Now().Add(timeout)
	ctx, cancel := context.WithDeadline(t.Context(), deadline)
	defer cancel()
	_, err := post(ctx, transport, url, body)
	assert.ErrorIs(t, err, context.DeadlineExceeded)
	return time.Since(deadline)
}

func TestExitAfterGracefulStopLosesNoReply(t *testing.T) {
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		onSlowLink(t, func() {
			p := s.start(t, "grpc-once")
			reply, err := pb.NewTestServiceClient(s.dialGRPC(t, p.ready)).UnaryCall(rig.Context(t), new(pb.SimpleRequest))
			require.NoError(t, err)
			requireSlowLoad(t, reply.Payload.Body)
			require.NoError(t, p.Wait())
		})
	})
}

func TestExitAfterHTTPShutdownLosesNoResponse(t *testing.T) {
	t.Parallel()
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, when := range []string{"during", "after"} {
		test := func(t *testing.T, s stack) {
			onSlowLink(t, func() {
				p := s.start(t, "http-once", when)
				got, err := post(rig.Context(t), s.httpTransport(), s.url(p.ready, "/"), nil)
				require.NoError(t, err)
				requireSlowLoad(t, got)
				require.NoError(t, p.Wait())
			})
		}
		wg.Go(func() { t.Run(when, func(t *testing.T) { eachStack(t, test) }) })
	}
}

// The uploader is also stopped for a while as it closes.
func TestExitFromAnyGoroutineLosesNoUpload(t *testing.T) {
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		onSlowLink(t, func() {
			l, err := s.listen(cloudburst.Config{}, "127.0.0.1:0")
			require.NoError(t, err)
			defer l.Close()
			if config := s.tls(); config != nil {
				config.SessionTicketsDisabled = true // over TCP, a ticket that arrives late draws a reset
				l = tls.NewListener(l, config)
			}
			var got []byte
			var wg sync.WaitGroup
			wg.Go(func() { got, err = io.ReadAll(rig.Accept(t, l)) })
			p := s.start(t, "upload", l.Addr().String())
			time.Sleep(time.Second)
			_ = p.Process.Signal(syscall.SIGSTOP) // over TCP it may have exited
			time.Sleep(1500 * time.Millisecond)
			_ = p.Process.Signal(syscall.SIGCONT)
			wg.Wait()
			require.NoError(t, err)
			requireSlowLoad(t, got)
			require.NoError(t, p.Wait())
		})
	})
}

// writeOnEach has each of many connections of one dialer write a payload, beside a
// parked reader, and calls finish on each. It returns when those calls have.
func writeOnEach(t *testing.T, d *cloudburst.Dialer, conns, size int, finish func(*cloudburst.Conn)) (servers []*cloudburst.Conn) {
	l := rig.Listen(t, cloudburst.Config{})
	var clients []*cloudburst.Conn
	for range conns {
		clients = append(clients, rig.Dial(t, d, l.Addr().String()).(*cloudburst.Conn))
		servers = append(servers, rig.Accept(t, l).(*cloudburst.Conn))
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, c := range clients {
		go func() { _, _ = c.Read(make([]byte, 1)) }()
		wg.Go(func() {
			_, err := c.Write(rig.Payload(1, size))
			assert.NoError(t, err)
			time.Sleep(30 * time.Millisecond)
			finish(c)
		})
	}
	return servers
}

func TestCloseWaitsWhileAConnectionWaitsForItsTurn(t *testing.T) {
	t.Parallel()
	onSlowLink(t, func() {
		const size = 60_000
		for _, c := range writeOnEach(t, new(cloudburst.Dialer), 8, size, func(c *cloudburst.Conn) {
			assert.NoError(t, c.Close())
			ended, cancel := context.WithCancel(t.Context())
			cancel()
			assert.NoError(t, c.WaitDelivered(ended), "the process may exit now")
		}) {
			require.EqualValues(t, size, c.Stats().BytesReceived)
		}
	})
}

// The link needs more than twice PeerTimeout for all the connections.
func TestBackgroundDeliveryKeepsAConnectionThatWaitsForItsTurn(t *testing.T) {
	t.Parallel()
	onSlowLink(t, func() {
		const size = 30_000
		d := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: 2 * time.Second}}
		for _, c := range writeOnEach(t, d, 40, size, func(c *cloudburst.Conn) {
			assert.NoError(t, errors.Join(c.SetLinger(-1), c.Close()))
		}) {
			got, err := io.ReadAll(c)
			require.NoError(t, err)
			require.True(t, bytes.Equal(rig.Payload(1, size), got), "got %d of %d bytes", len(got), size)
		}
		require.Zero(t, d.Stats().Undelivered)
	})
}

func TestHTTPDeadlineHoldsWhenTheServerIsStopped(t *testing.T) {
	skipUnderRace(t)
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		inOwnProcess(t, func() {
			p := s.start(t, "http-site", "127.0.0.1:0")
			url := s.url(p.ready, "/")
			for _, http2 := range []bool{false, true} {
				for _, size := range []int{0, 1000, 300_000, 8 << 20} {
					rig.Within(t, overrun, func() time.Duration {
						transport := s.httpTransport()
						transport.ForceAttemptHTTP2 = http2
						warm(t, transport, url)
						p.vanish(t)
						defer func() { require.NoError(t, p.Process.Signal(syscall.SIGCONT)) }()
						return postInVain(t, transport, url, size, 50*time.Millisecond)
					})
				}
			}
		})
	})
}

func TestGRPCDeadlineAndCloseHoldWhenTheServerIsStopped(t *testing.T) {
	skipUnderRace(t)
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		inOwnProcess(t, func() {
			rig.Within(t, overrun, func() time.Duration {
				p := s.start(t, "grpc-once")
				conn := s.dialGRPC(t, p.ready)
				client := pb.NewTestServiceClient(conn)
				_, err := client.EmptyCall(rig.Context(t), new(pb.Empty))
				require.Equal(t, codes.Unimplemented, status.Code(err))
				p.vanish(t)
				deadline := time.Now().Add(50 * time.Millisecond)
				ctx, cancel := context.WithDeadline(t.Context(), deadline)
				defer cancel()
				_, err = client.EmptyCall(ctx, new(pb.Empty))
				require.Equal(t, codes.DeadlineExceeded, status.Code(err))
				require.NoError(t, conn.Close())
				return time.Since(deadline)
			})
		})
	})
}

// Over CloudBurst the server runs out of MaxBuffered: it answers, but takes nothing.
func TestHTTPDeadlineHoldsWhenHandlersAreStuck(t *testing.T) {
	skipUnderRace(t)
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		inOwnProcess(t, func() {
			rig.Within(t, overrun, func() time.Duration {
				p, transport := s.start(t, "http-site", "127.0.0.1:0"), s.httpTransport()
				defer p.kill()
				late := make([]time.Duration, 12)
				var wg sync.WaitGroup
				for i := range late {
					wg.Go(func() { late[i] = postInVain(t, transport, s.url(p.ready, "/stuck"), 3<<20, time.Second) })
				}
				wg.Wait()
				return slices.Max(late)
			})
		})
	})
}

func TestHTTPDeadlineHoldsDuringASlowUpload(t *testing.T) {
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		onSlowLink(t, func() {
			p := s.start(t, "http-site", "127.0.0.1:0")
			rig.Within(t, overrun, func() time.Duration {
				return postInVain(t, s.httpTransport(), s.url(p.ready, "/"), 8<<20, 300*time.Millisecond)
			})
		})
	})
}

// net/http evicts under the lock of the whole transport, and TLS writes an alert.
func TestEvictingASilentHostHoldsUpNoRequest(t *testing.T) {
	skipUnderRace(t)
	t.Parallel()
	for _, transport := range []string{"TCP", "CloudBurst"} {
		t.Run(transport, func(t *testing.T) {
			inOwnProcess(t, func() {
				s := secure(t, transport)
				healthy := s.start(t, "http-site", "127.0.0.1:0")
				rig.Within(t, overrun, func() time.Duration {
					silent, transport := s.start(t, "http-site", "127.0.0.1:0"), s.httpTransport()
					transport.MaxIdleConns = 1
					warm(t, transport, s.url(silent.ready, "/"))
					silent.vanish(t)
					var start time.Time // after the handshake; the eviction follows the response
					ctx := httptrace.WithClientTrace(rig.Context(t), &httptrace.ClientTrace{
						GotConn: func(httptrace.GotConnInfo) { start = time.Now() },
					})
					_, err := post(ctx, transport, s.url(healthy.ready, "/"), nil)
					require.NoError(t, err)
					return time.Since(start)
				})
			})
		})
	}
}

func TestCloseDeliversThroughADropAfterThePeersPause(t *testing.T) {
	t.Parallel()
	inOwnProcess(t, func() {
		p, d := startPeer(t, "echo", "127.0.0.1:0"), new(cloudburst.Dialer)
		r := rig.Relay(t, relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(p.ready)}})
		c := rig.Dial(t, d, r.Addr().String())
		p.vanish(t)
		time.AfterFunc(2*time.Second, func() { _ = p.Process.Signal(syscall.SIGCONT) })
		require.NoError(t, rig.Call(c, 1000))
		time.Sleep(100 * time.Millisecond)

		r.SetAll(relay.Impairment{Dead: true})
		_, err := c.Write(make([]byte, 1000))
		require.NoError(t, err)
		time.AfterFunc(5*time.Millisecond, func() { r.SetAll(relay.Impairment{}) })
		require.NoError(t, c.Close())
		require.Zero(t, d.Stats().Buffered, "bytes that the peer does not have")
	})
}

func TestIdlePoolSurvivesARestart(t *testing.T) {
	t.Parallel()
	eachStack(t, func(t *testing.T, s stack) {
		inOwnProcess(t, func() {
			transport := cbhttp.NewTransport(nil) // which speaks HTTP/2 under TLS
			if transport.TLSClientConfig = s.tls(); s.transport == "TCP" {
				transport.DialContext = s.dialer()
			}
			p := s.start(t, "http-site", "127.0.0.1:0")
			url := s.url(p.ready, "/")
			warm(t, transport, url)
			// By default, pings would by now be further apart than the wait below.
			time.Sleep(2600 * time.Millisecond)
			p.kill()
			s.start(t, "http-site", p.ready)
			time.Sleep(time.Second)
			for _, want := range []string{"1", "2"} {
				// net/http could not repeat this body even if nothing had been written.
				count, err := post(rig.Context(t), transport, url, io.LimitReader(bytes.NewReader(slowLoad()), 100))
				require.NoError(t, err)
				require.Equal(t, want, string(count), "each POST must arrive once")
			}
		})
	})
}
