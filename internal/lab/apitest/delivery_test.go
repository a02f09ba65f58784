package apitest

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testcert"
)

func TestWaitDeliveredOutlastsAnOutageBeforeAndAfterClose(t *testing.T) {
	t.Parallel()
	for _, closed := range []bool{false, true} {
		k := cutOff(t)
		require.NoError(t, k.Client.WaitDelivered(rig.Context(t)), "nothing is written yet")
		mustWrite(t, k.Client, make([]byte, 50_000))
		if closed {
			require.NoError(t, k.Client.SetLinger(-1))
			require.NoError(t, k.Client.Close())
		}
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		rig.RequireOpError(t, k.Client.WaitDelivered(ctx), "wait", context.DeadlineExceeded)
		cancel()

		k.Relay.SetAll(relay.Impairment{})
		require.NoError(t, k.Client.WaitDelivered(rig.Context(t)))
		require.EqualValues(t, 50_000, k.Server.Stats().BytesReceived)
		require.Zero(t, k.Dialer.Stats().Undelivered)
	}
}

func TestWaitDeliveredTellsWhyDeliveryFailed(t *testing.T) {
	t.Parallel()
	reset := func(c *cloudburst.Conn) {
		assert.NoError(t, c.SetLinger(0))
		assert.NoError(t, c.Close())
	}
	for name, tc := range map[string]struct {
		fault   func(*rig.Link)
		want    error
		counted uint64
	}{
		"peer resets": {func(k *rig.Link) { reset(k.Server) }, syscall.ECONNRESET, 1},
		"peer closes": {func(k *rig.Link) { assert.NoError(t, k.Server.Close()) }, syscall.EPIPE, 0},
		"silence":     {func(*rig.Link) {}, syscall.ETIMEDOUT, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := rig.Relayed(t, cloudburst.Config{DisableMigration: true, PeerTimeout: 2 * time.Second})
			k.Relay.SetAll(relay.Impairment{Dead: true})
			mustWrite(t, k.Client, make([]byte, 50_000))
			closed := make(chan error, 1)
			go func() { closed <- k.Client.Close() }()
			rig.Eventually(t, "Close has begun", func() bool { return k.Client.CheckIdle() != nil })
			if tc.fault(k); name != "silence" {
				k.Relay.SetAll(relay.Impairment{})
			}
			require.NoError(t, <-closed)
			require.NoError(t, k.Dialer.Shutdown(rig.Context(t)))
			rig.RequireOpError(t, k.Client.WaitDelivered(rig.Context(t)), "wait", tc.want)
			require.Equal(t, tc.counted, k.Dialer.Stats().Undelivered)
		})
	}
	t.Run("we reset", func(t *testing.T) {
		k := cutOff(t)
		mustWrite(t, k.Client, []byte("lost"))
		time.AfterFunc(20*time.Millisecond, func() { reset(k.Client) })
		ctx := rig.Context(t)
		rig.RequireOpError(t, k.Client.WaitDelivered(ctx), "wait", syscall.ECONNABORTED)
		require.NoError(t, ctx.Err(), "the reset itself must end the wait")
	})
	t.Run("Write after the peer has closed", func(t *testing.T) {
		k := rig.Direct(t, cloudburst.Config{})
		require.NoError(t, k.Server.Close())
		requireAll(t, k.Client, nil)
		mustWrite(t, k.Client, []byte("lost")) // as on TCP, the first succeeds
		rig.RequireOpError(t, k.Client.WaitDelivered(rig.Context(t)), "wait", syscall.EPIPE)
	})
}

func TestLoopThatRetriesAfterTimeoutsEndsWhenThePeerDies(t *testing.T) {
	t.Parallel()
	k := rig.Relayed(t, cloudburst.Config{DisableMigration: true, PeerTimeout: time.Second})
	k.Relay.SetAll(relay.Impairment{Dead: true})
	var err error
	rig.Eventually(t, "the error is no timeout", func() bool {
		require.NoError(t, k.Client.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
		_, err = k.Client.Read(make([]byte, 1))
		return !os.IsTimeout(err)
	})
	rig.RequireOpError(t, err, "read", syscall.ETIMEDOUT)
}

// secureClient runs a TLS handshake over k, and returns the client's end.
func secureClient(t *testing.T, k *rig.Link) *tls.Conn {
	certs, err := testcert.New()
	require.NoError(t, err)
	config := &tls.Config{ServerName: testcert.ServerName, RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(certs.CAPEM)
	client, served := tls.Client(k.Client, config), make(chan error)
	go func() { served <- tls.Server(k.Server, certs.ServerConfig()).Handshake() }()
	require.NoError(t, client.Handshake())
	require.NoError(t, <-served)
	return client
}

func TestCloseUnderTLSGoesByTheWriteBeforeTheAlert(t *testing.T) {
	t.Parallel()
	t.Run("finished", func(t *testing.T) {
		k := rig.Relayed(t, onlyByRelay)
		c := secureClient(t, k)
		k.Relay.SetAll(relay.Impairment{Dead: true})
		mustWrite(t, c, make([]byte, 1000))
		time.AfterFunc(150*time.Millisecond, func() { k.Relay.SetAll(relay.Impairment{}) })
		require.NoError(t, c.Close())
		require.Equal(t, k.Client.Stats().BytesSent, k.Server.Stats().BytesReceived)
	})
	t.Run("timed out", func(t *testing.T) {
		rig.Within(t, prompt, func() time.Duration {
			k := rig.Relayed(t, onlyByRelay)
			c := secureClient(t, k)
			k.Relay.SetAll(relay.Impairment{Dead: true})
			require.NoError(t, c.SetDeadline(time.Now().Add(200*time.Millisecond)))
			mustWrite(t, c, make([]byte, 1000))
			require.ErrorIs(t, <-parkReader(c), os.ErrDeadlineExceeded)
			return timeClose(t, c)
		})
	})
}

// http.Transport has dialled the connection, but the application closes it.
func TestCloseOfAnUpgradedHTTPConnectionDelivers(t *testing.T) {
	t.Parallel()
	k := rig.Relayed(t, onlyByRelay)
	go func() {
		if _, err := http.ReadRequest(bufio.NewReader(k.Server)); assert.NoError(t, err) {
			fmt.Fprint(k.Server, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: test\r\n\r\n")
		}
	}()
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return k.Client, nil }}
	req, err := http.NewRequestWithContext(rig.Context(t), http.MethodGet, "http://test/", nil)
	require.NoError(t, err)
	req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"test"}}
	resp, err := transport.RoundTrip(req)
	require.NoError(t, err)

	k.Relay.SetAll(relay.Impairment{Dead: true})
	_, err = resp.Body.(io.Writer).Write(make([]byte, 1000))
	require.NoError(t, err)
	time.AfterFunc(150*time.Millisecond, func() { k.Relay.SetAll(relay.Impairment{}) })
	require.NoError(t, resp.Body.Close())
	require.Equal(t, k.Client.Stats().BytesSent, k.Server.Stats().BytesReceived)
}

func TestShutdownWaitsForDelivery(t *testing.T) {
	t.Parallel()
	for _, closed := range []bool{true, false} {
		k := rig.Relayed(t, cloudburst.Config{})
		require.NoError(t, k.Dialer.Shutdown(rig.Context(t)), "an idle connection holds up nothing")

		k.Relay.SetAll(relay.Impairment{Dead: true})
		sent := rig.Payload(1, 100_000)
		_, err := k.Client.Write(sent)
		require.NoError(t, err)
		if closed {
			require.NoError(t, k.Client.SetLinger(-1))
			require.NoError(t, k.Client.Close())
		}
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		rig.RequireOpError(t, k.Dialer.Shutdown(ctx), "close", context.DeadlineExceeded)
		cancel()

		k.Relay.SetAll(relay.Impairment{})
		require.NoError(t, k.Dialer.Shutdown(rig.Context(t)))
		k.Relay.SetAll(relay.Impairment{Dead: true}) // as if the process had exited
		got := make([]byte, len(sent))
		_, err = io.ReadFull(k.Server, got)
		require.NoError(t, err)
		require.Equal(t, sent, got)
		if closed {
			_, err = k.Server.Read(got)
			require.Equal(t, io.EOF, err)
		}
	}
	require.NoError(t, new(cloudburst.Dialer).Shutdown(t.Context()))
}

func TestListenerCountsUndeliveredConnections(t *testing.T) {
	t.Parallel()
	k := rig.Relayed(t, cloudburst.Config{DisableMigration: true, PeerTimeout: time.Second})
	k.Relay.SetAll(relay.Impairment{Dead: true})
	mustWrite(t, k.Server, []byte("lost"))
	require.NoError(t, k.Server.Close())
	require.NoError(t, k.Listener.Shutdown(rig.Context(t)))
	require.EqualValues(t, 1, k.Listener.Stats().Undelivered)
}
