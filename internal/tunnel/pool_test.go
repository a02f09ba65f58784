package tunnel

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
)

func plainAndTLS(t *testing.T, test func(t *testing.T, server, client Config)) {
	certs := newCerts(t)
	t.Run("plain", func(t *testing.T) { test(t, Config{}, Config{}) })
	t.Run("TLS", func(t *testing.T) { test(t, withTLS(t, certs.Server, certs), withTLS(t, certs.Client, certs)) })
}

// A holdingConn blocks in a large Write until resume is closed, as a connection does
// that has a long queue.
type holdingConn struct {
	net.Conn
	held   func()
	resume <-chan struct{}
}

func (c holdingConn) Write(p []byte) (int, error) {
	if len(p) > 1000 {
		c.held()
		<-c.resume
	}
	return c.Conn.Write(p)
}

func TestSmallCallsPassALargeTransfer(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, server, client Config) {
		r := newRig(t, server, client)
		holding, held := context.WithCancel(t.Context())
		resumed, resume := context.WithCancel(t.Context())
		defer resume()
		r.client = start(t, func(cfg Config) (*Tunnel, error) {
			end, err := NewClient(cfg)
			require.NoError(t, err)
			sessions := end.connector.(*pool)
			dial := sessions.dial
			sessions.dial = func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := dial(ctx, network, address)
				return holdingConn{conn, held, resumed.Done()}, err
			}
			return end, nil
		}, r.client.cfg)

		older, olderTarget := r.connect()
		large, largeTarget := r.connect()
		_, err := large.Write(make([]byte, 8000))
		require.NoError(t, err)
		<-holding.Done()

		newer, newerTarget := r.connect()
		transfer(t, older, olderTarget, "small")
		transfer(t, newer, newerTarget, "small")
		resume()
		_, err = io.ReadFull(largeTarget, make([]byte, 8000))
		require.NoError(t, err)
	})
}

func TestConnectionsInTurnShareOneHandshake(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, server, client Config) {
		r := newRig(t, server, client)
		for range 5 {
			program, target := r.connect()
			require.NoError(t, program.Close())
			require.NoError(t, target.Close())
			r.client.awaitMetric(t, `cloudburst_tunnel_connections{endpoint="client"} 0`)
		}
		r.server.awaitMetric(t, `cloudburst_connections_opened_total{endpoint="server",transport="cloudburst"} 1`)
	})
}

func TestSessionOfAResetConnectionIsClosed(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	program, _ := r.connect()
	abort(program)
	r.server.awaitMetric(t, `cloudburst_connections{endpoint="server"} 0`)
	r.connect()
}

// The rest of such a download is still on its way, and would delay the next connection.
func TestSessionOfAnAbandonedDownloadIsClosed(t *testing.T) {
	r := newRig(t, Config{}, Config{})
	program, target := r.connect()
	require.NoError(t, program.Close())
	_, err := io.ReadAll(target)
	require.NoError(t, err)
	for err == nil {
		_, err = target.Write(make([]byte, 32<<10))
	}
	r.server.awaitMetric(t, `cloudburst_connections{endpoint="server"} 0`)
	r.connect()
}

func TestFurtherSessionsResumeTLS(t *testing.T) {
	certs := newCerts(t)
	server := withTLS(t, certs.Server, certs)
	var resumed atomic.Int32
	server.TLS.VerifyConnection = func(state tls.ConnectionState) error {
		if state.DidResume {
			resumed.Add(1)
		}
		return nil
	}
	r := newRig(t, server, withTLS(t, certs.Client, certs))
	for range 4 {
		r.connect()
	}
	require.EqualValues(t, 3, resumed.Load())
}

// A released client end, and the manual's Go client, put many streams on a session.
func TestServerTakesManyStreamsOnOneSession(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, server, client Config) {
		r := newRig(t, server, client)
		streams := cbyamux.NewDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(cloudburst.Dialer).DialContext(ctx, network, address)
			if err == nil && client.TLS != nil {
				conn = tls.Client(conn, client.TLS)
			}
			return conn, err
		})
		defer endSessions(streams.Shutdown)
		for range 3 {
			conn, err := streams.DialContext(t.Context(), "tcp", r.server.address())
			require.NoError(t, err)
			defer conn.Close()
			target := r.own(r.target.Accept())
			transfer(t, conn, target, "request")
			transfer(t, target, conn, "reply")
		}
		r.server.awaitMetric(t, `cloudburst_connections_opened_total{endpoint="server",transport="cloudburst"} 1`)
	})
}

// The dialers here never connect. yamux keeps its timers in a global pool, so its
// sessions cannot run in virtual time.
func TestPoolKeepsOneSessionAfterAPeak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &pool{dial: func(context.Context, string, string) (net.Conn, error) { return nil, io.EOF }}
		made := map[*cbyamux.Dialer]bool{}
		use := func(atOnce int) {
			for range atOnce {
				dialer := p.take()
				made[dialer] = true
				defer p.put(dialer)
			}
		}
		expectOpen := func(want int) {
			t.Helper()
			synctest.Wait()
			open := 0
			for dialer := range made {
				if _, err := dialer.DialContext(t.Context(), "tcp", "server"); !errors.Is(err, net.ErrClosed) {
					open++
				}
			}
			require.Equal(t, want, open)
			require.Len(t, made, 5, "all later uses find an idle session")
		}

		use(5)
		use(5)
		expectOpen(5)
		for range 3 {
			time.Sleep(idleTimeout * 2 / 5)
			use(2)
		}
		expectOpen(2)
		time.Sleep(10 * idleTimeout)
		use(1)
		expectOpen(1)
		p.close()
		expectOpen(0)
	})
}
