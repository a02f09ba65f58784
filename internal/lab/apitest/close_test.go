package apitest

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// prompt is far below the second for which Close waits for a silent peer.
const prompt = 200 * time.Millisecond

func mustWrite(t *testing.T, c net.Conn, p []byte) {
	t.Helper()
	_, err := c.Write(p)
	require.NoError(t, err)
}

func timeClose(t *testing.T, c net.Conn) time.Duration {
	t.Helper()
	start := time.Now()
	require.NoError(t, c.Close())
	return time.Since(start)
}

// parkReader has a Read wait on c. The channel gives its error.
func parkReader(c net.Conn) <-chan error {
	ended := make(chan error, 1)
	go func() {
		_, err := c.Read(make([]byte, 1))
		ended <- err
	}()
	time.Sleep(20 * time.Millisecond)
	return ended
}

// onlyByRelay keeps clients from turning to the server's own address in an outage.
var onlyByRelay = cloudburst.Config{DisableMigration: true}

// cutOff returns a link on which nothing arrives.
func cutOff(t *testing.T) *rig.Link {
	k := rig.Relayed(t, onlyByRelay)
	k.Relay.SetAll(relay.Impairment{Dead: true})
	return k
}

func requireAll(t *testing.T, c net.Conn, want []byte) {
	t.Helper()
	got, err := io.ReadAll(c)
	require.NoError(t, err)
	require.True(t, bytes.Equal(want, got), "got %d of %d bytes", len(got), len(want))
}

func TestCloseThatGivesUpReturnsAtOnceAndStillDelivers(t *testing.T) {
	t.Parallel()
	data := rig.Payload(1, 50_000)
	soon := func() time.Time { return time.Now().Add(10 * time.Millisecond) }
	// Each writes data, and returns whatever more it wrote.
	for name, giveUp := range map[string]func(*testing.T, *cloudburst.Conn) []byte{
		"call timed out": func(t *testing.T, c *cloudburst.Conn) []byte {
			require.NoError(t, c.SetDeadline(time.Now().Add(200*time.Millisecond)))
			mustWrite(t, c, []byte("request"))
			require.ErrorIs(t, <-parkReader(c), os.ErrDeadlineExceeded)
			return []byte("request")
		},
		"Write timed out": func(t *testing.T, c *cloudburst.Conn) []byte {
			require.NoError(t, c.SetWriteDeadline(soon()))
			more := make([]byte, 8<<20)
			n, err := c.Write(more)
			require.ErrorIs(t, err, os.ErrDeadlineExceeded)
			return more[:n]
		},
		"SetLinger": func(t *testing.T, c *cloudburst.Conn) []byte {
			require.NoError(t, c.SetLinger(-1))
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Within(t, prompt, func() time.Duration {
				k := cutOff(t)
				mustWrite(t, k.Client, data)
				more := giveUp(t, k.Client)
				took := timeClose(t, k.Client)
				k.Relay.SetAll(relay.Impairment{})
				requireAll(t, k.Server, append(data[:len(data):len(data)], more...))
				return took
			})
		})
	}
}

func TestGracefulCloseOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	data := rig.Payload(1, 50_000)
	for name, tc := range map[string]struct {
		server bool
		outage time.Duration
		before func(*testing.T, *cloudburst.Conn)
	}{
		"Write, Close": {false, 150 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) { mustWrite(t, c, data) }},
		"server with a parked Read": {true, 150 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data)
			parkReader(c)
		}},
		"client with a parked Read": {false, 200 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data)
			parkReader(c)
		}},
		"reader stopped by a deadline": {false, 150 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data)
			ended := parkReader(c)
			require.NoError(t, c.SetDeadline(time.Now()))
			require.ErrorIs(t, <-ended, os.ErrDeadlineExceeded)
		}},
		"Write after CloseWrite": {false, 150 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data)
			require.NoError(t, c.CloseWrite())
			_, err := c.Write(data)
			require.ErrorIs(t, err, syscall.EPIPE)
		}},
		"write deadline set to now": {false, 150 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data[24:])
			mustWrite(t, c, data[:24])
			require.NoError(t, c.SetWriteDeadline(time.Now()))
		}},
		"SetLinger": {false, 1200 * time.Millisecond, func(t *testing.T, c *cloudburst.Conn) {
			mustWrite(t, c, data)
			require.NoError(t, c.SetLinger(20))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			k := cutOff(t)
			c, peer := k.Client, k.Server
			if tc.server {
				c, peer = peer, c
			}
			tc.before(t, c)
			time.AfterFunc(tc.outage, func() { k.Relay.SetAll(relay.Impairment{}) })
			require.NoError(t, c.Close())
			require.EqualValues(t, len(data), peer.Stats().BytesReceived)
		})
	}
}

func TestCloseWaitsOutALongRoundTrip(t *testing.T) {
	t.Parallel()
	l := rig.Listen(t, cloudburst.Config{})
	r := rig.Relay(t, relay.Config{}, l)
	r.SetAll(relay.Impairment{Delay: 550 * time.Millisecond})
	d := new(cloudburst.Dialer)
	c := rig.Dial(t, d, r.Addr().String())
	mustWrite(t, c, []byte("last words"))
	parkReader(c)
	require.NoError(t, c.Close())
	require.Zero(t, d.Stats().Buffered, "bytes that the peer does not have")
	r.SetAll(relay.Impairment{})
}

func TestOtherCallsLastAsLongAsClose(t *testing.T) {
	t.Parallel()
	k := cutOff(t)
	c := k.Server
	require.NoError(t, c.SetLinger(20))
	mustWrite(t, c, make([]byte, 1000))
	calls := []func() error{
		c.Close, c.Close,
		func() error { return <-parkReader(c) },
		func() error {
			_, err := c.ReceiveMessage(context.Background())
			return err
		},
	}
	delivered := make([]uint64, len(calls))
	var wg sync.WaitGroup
	for i, call := range calls {
		wg.Go(func() {
			_ = call()
			delivered[i] = k.Client.Stats().BytesReceived
		})
	}
	time.Sleep(100 * time.Millisecond)
	k.Relay.SetAll(relay.Impairment{})
	wg.Wait()
	require.Equal(t, []uint64{1000, 1000, 1000, 1000}, delivered)
}

func TestBackgroundDeliveryToAFullPeerEnds(t *testing.T) {
	t.Parallel()
	l := rig.Listen(t, cloudburst.Config{MaxBuffered: 1 << 20})
	d := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: time.Second}}
	c, server := rig.Dial(t, d, l.Addr().String()).(*cloudburst.Conn), rig.Accept(t, l)
	mustWrite(t, c, make([]byte, 2<<20))
	require.NoError(t, c.SetLinger(-1))
	require.NoError(t, c.Close())
	rig.Eventually(t, "the connection is given up", func() bool { return d.Stats().Conns == 0 })
	_, err := io.ReadAll(server)
	require.ErrorIs(t, err, syscall.ECONNRESET)
	rig.RequireOpError(t, c.WaitDelivered(rig.Context(t)), "wait", syscall.ETIMEDOUT)
	require.EqualValues(t, 1, d.Stats().Undelivered)
}

func TestBusyNeighbourDoesNotKeepARefusedConnectionAlive(t *testing.T) {
	t.Parallel()
	l := rig.Listen(t, cloudburst.Config{MaxBuffered: 1 << 20})
	d := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: time.Second}}
	busy, reader := rig.Dial(t, d, l.Addr().String()), rig.Accept(t, l)
	c := rig.Dial(t, d, l.Addr().String())
	rig.Accept(t, l)
	mustWrite(t, c, make([]byte, 2<<20))
	closed := make(chan error, 1)
	go func() { closed <- c.Close() }()
	rig.Eventually(t, "Close returns", func() bool {
		require.NoError(t, rig.Transfer(busy, reader, 100))
		return len(closed) > 0
	})
	rig.RequireOpError(t, <-closed, "close", syscall.ETIMEDOUT)
}

func TestSmallWritesOutlastAnOutageBesideAParkedReader(t *testing.T) {
	t.Parallel()
	for _, size := range []int{100, 1000} {
		for _, pause := range []time.Duration{0, 30 * time.Millisecond} {
			k := rig.Relayed(t, onlyByRelay)
			parkReader(k.Client)
			k.Relay.SetAll(relay.Impairment{Dead: true})
			time.AfterFunc(200*time.Millisecond, func() { k.Relay.SetAll(relay.Impairment{}) })
			mustWrite(t, k.Client, make([]byte, size))
			time.Sleep(pause)
			require.NoError(t, k.Client.Close())
			require.EqualValues(t, size, k.Server.Stats().BytesReceived)
		}
	}
}

func TestEndOfStreamOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	for _, halfClose := range []bool{false, true} {
		k := rig.Relayed(t, onlyByRelay)
		require.NoError(t, rig.Transfer(k.Client, k.Server, 100))
		require.NoError(t, k.Client.WaitDelivered(rig.Context(t)))
		k.Relay.SetAll(relay.Impairment{Dead: true})
		time.AfterFunc(200*time.Millisecond, func() { k.Relay.SetAll(relay.Impairment{}) })
		if halfClose {
			require.NoError(t, k.Client.CloseWrite())
		}
		require.NoError(t, k.Client.Close())
		require.Same(t, io.EOF, k.Server.CheckIdle())
	}
}

func TestCloseAfterThePeerHasClosedWaitsForNothing(t *testing.T) {
	t.Parallel()
	rig.Within(t, prompt, func() time.Duration {
		k := rig.Relayed(t, onlyByRelay)
		require.NoError(t, k.Server.Close())
		k.Relay.SetAll(relay.Impairment{Dead: true})
		return timeClose(t, k.Client)
	})
}

func TestOnlyTheFirstCloseWaitsForAVanishedPeer(t *testing.T) {
	t.Parallel()
	rig.Within(t, prompt, func() (rest time.Duration) {
		k := rig.Relayed(t, onlyByRelay)
		var conns []net.Conn
		for range 20 {
			rig.Dial(t, k.Dialer, k.Relay.Addr().String())
			conns = append(conns, rig.Accept(t, k.Listener))
		}
		k.Relay.SetAll(relay.Impairment{Dead: true})
		defer k.Relay.SetAll(relay.Impairment{})
		mustWrite(t, k.Server, []byte("bye"))
		require.NoError(t, k.Server.Close())
		for _, c := range conns {
			mustWrite(t, c, []byte("bye"))
			rest += timeClose(t, c)
		}
		return rest
	})
}

// Separate peers fall silent together, because each is pinged while it is idle.
func TestWaitsForManyVanishedPeersDoNotAddUp(t *testing.T) {
	t.Parallel()
	l := rig.Listen(t, onlyByRelay)
	r := rig.Relay(t, relay.Config{MaxFlows: 4096}, l) // a flow that it evicts would draw "port unreachable"
	var conns []net.Conn
	for range 25 {
		rig.Dial(t, &cloudburst.Dialer{Config: cloudburst.Config{Paths: 1}}, r.Addr().String())
		conns = append(conns, rig.Accept(t, l))
	}
	r.SetAll(relay.Impairment{Dead: true})
	defer r.SetAll(relay.Impairment{})
	var took time.Duration
	for _, c := range conns {
		mustWrite(t, c, []byte("bye"))
		took += timeClose(t, c)
	}
	t.Logf("took %v", took)
	require.Less(t, took, 15*time.Second)
}

func TestReadKeepsItsDeadlineAfterTheListenerHasClosed(t *testing.T) {
	t.Parallel()
	rig.Within(t, prompt, func() time.Duration {
		k := cutOff(t)
		require.NoError(t, k.Listener.Close())
		mustWrite(t, k.Server, make([]byte, 1000))
		require.NoError(t, k.Server.SetReadDeadline(time.Unix(1, 0)))
		start := time.Now()
		_, err := k.Server.Read(make([]byte, 1))
		rig.RequireOpError(t, err, "read", os.ErrDeadlineExceeded)
		return time.Since(start)
	})
}

func TestCheckIdle(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	require.NoError(t, k.Client.SetDeadline(time.Now()))
	require.NoError(t, k.Client.CheckIdle())
	require.NoError(t, k.Client.SetDeadline(time.Time{}))

	mustWrite(t, k.Server, []byte("bye"))
	require.NoError(t, k.Server.Close())
	rig.RequireOpError(t, k.Client.CheckIdle(), "read", cloudburst.ErrUnreadData)
	requireAll(t, k.Client, []byte("bye"))
	require.Same(t, io.EOF, k.Client.CheckIdle())

	require.NoError(t, k.Client.Close())
	rig.RequireOpError(t, k.Client.CheckIdle(), "read", net.ErrClosed)
	rig.RequireOpError(t, k.Client.SetLinger(1), "set", net.ErrClosed)
	rig.RequireOpError(t, k.Client.SetKeepAlivePeriod(time.Second), "set", net.ErrClosed)
}
