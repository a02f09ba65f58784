package apitest

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func underEachPolicy(t *testing.T, test func(t *testing.T, k *rig.Link)) {
	t.Parallel()
	for name, cfg := range map[string]cloudburst.Config{
		"adaptive": {Window: 256 << 10},
		"burst":    {Window: 256 << 10, Code: fec.LT(5), Burst: &cloudburst.Burst{LinkRate: 400e6, Ratio: 0.5}},
	} {
		t.Run(name, func(t *testing.T) { test(t, rig.Relayed(t, cfg)) })
	}
}

func requireMessage(t *testing.T, from, to *cloudburst.Conn, size int) {
	t.Helper()
	sent := rig.Payload(uint64(size), size)
	require.NoError(t, from.SendMessage(rig.Context(t), sent))
	got, err := to.ReceiveMessage(rig.Context(t))
	require.NoError(t, err)
	require.True(t, bytes.Equal(sent, got), "sent %d bytes, got %d", size, len(got))
}

func TestMessagesOfEverySize(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		for _, size := range []int{0, 1, 1151, 1152, 1153, 20_000, cloudburst.MaxMessageSize} {
			requireMessage(t, k.Client, k.Server, size)
			requireMessage(t, k.Server, k.Client, size)
		}
		err := k.Client.SendMessage(t.Context(), make([]byte, cloudburst.MaxMessageSize+1))
		rig.RequireOpError(t, err, "write", cloudburst.ErrMessageTooLarge)
		requireMessage(t, k.Client, k.Server, 10)
	})
}

func TestEachMessageArrivesOnceOnABadNetwork(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		k.Relay.SetAll(relay.Impairment{Loss: 0.05, Duplicate: 0.2, Corrupt: 0.02, Jitter: time.Millisecond})
		const count = 200 // above the number that can be in flight
		ctx := rig.Context(t)
		var senders sync.WaitGroup
		for size := range count {
			senders.Go(func() { assert.NoError(t, k.Client.SendMessage(ctx, rig.Payload(1, 20*size))) })
		}
		var closer sync.WaitGroup
		defer closer.Wait()
		closer.Go(func() {
			senders.Wait()
			assert.NoError(t, k.Client.CloseWrite())
		})
		seen := make(map[int]bool)
		for range count {
			m, err := k.Server.ReceiveMessage(ctx)
			require.NoError(t, err)
			require.Equal(t, rig.Payload(1, len(m)), m)
			seen[len(m)] = true
		}
		require.Len(t, seen, count)
		_, err := k.Server.ReceiveMessage(ctx)
		require.Equal(t, io.EOF, err)
	})
}

func TestMessagesPassABlockedStream(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		taken := fill(t, k.Client)
		require.NoError(t, k.Client.SetDeadline(time.Unix(1, 0)), "deadlines are for the stream only")
		requireMessage(t, k.Client, k.Server, cloudburst.MaxMessageSize)
		require.NoError(t, k.Client.CloseWrite())
		stream, err := io.ReadAll(k.Server)
		require.NoError(t, err)
		require.True(t, bytes.Equal(make([]byte, taken), stream))
	})
}

func TestUnreadMessagesBlockOnlyMessages(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		message, ctx := make([]byte, cloudburst.MaxMessageSize), rig.Context(t)
		for range 2 { // all that the window holds
			require.NoError(t, k.Client.SendMessage(ctx, message))
		}
		third := make(chan error, 1)
		go func() { third <- k.Client.SendMessage(ctx, message) }()
		require.NoError(t, rig.Transfer(k.Client, k.Server, 300_000))

		// A sender that waits for room must not keep the network busy meanwhile.
		time.Sleep(200 * time.Millisecond)
		before := k.Dialer.Stats().WireBytesSent
		time.Sleep(200 * time.Millisecond)
		assert.Less(t, k.Dialer.Stats().WireBytesSent-before, uint64(2*len(message)))
		require.Empty(t, third)
		require.LessOrEqual(t, k.Listener.Stats().Buffered, int64(256<<10))

		for range 3 {
			_, err := k.Server.ReceiveMessage(ctx)
			require.NoError(t, err)
		}
		require.NoError(t, <-third)
	})
}

func TestGivingUpFreesTheReceiversDecoder(t *testing.T) {
	t.Parallel()
	// At this rate the message would take most of a minute.
	k := rig.Direct(t, cloudburst.Config{Burst: &cloudburst.Burst{LinkRate: 20_000, Ratio: 1}})
	ctx, cancel := context.WithCancel(rig.Context(t))
	sent := make(chan error, 1)
	go func() { sent <- k.Client.SendMessage(ctx, make([]byte, cloudburst.MaxMessageSize)) }()
	rig.Eventually(t, "the receiver has a decoder", func() bool { return k.Listener.Stats().Buffered > 0 })
	cancel()
	rig.RequireOpError(t, <-sent, "write", context.Canceled)
	rig.Eventually(t, "both ends let go", func() bool { return k.Listener.Stats().Buffered+k.Dialer.Stats().Buffered == 0 })
	require.Zero(t, k.Server.Stats().MessagesReceived)
}

func TestMessageCallsEndWithContextOrClose(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		k.Relay.SetAll(relay.Impairment{Dead: true})
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		rig.RequireOpError(t, k.Client.SendMessage(ctx, []byte("x")), "write", context.DeadlineExceeded)
		_, err := k.Client.ReceiveMessage(ctx)
		rig.RequireOpError(t, err, "read", context.DeadlineExceeded)

		ctx, sent := rig.Context(t), make(chan error, 1)
		go func() { sent <- k.Client.SendMessage(ctx, []byte("x")) }()
		time.AfterFunc(20*time.Millisecond, func() { k.Client.Close() })
		_, err = k.Client.ReceiveMessage(ctx)
		rig.RequireOpError(t, err, "read", net.ErrClosed)
		rig.RequireOpError(t, <-sent, "write", net.ErrClosed)
	})
}

func TestMessagesAroundThePeersClose(t *testing.T) {
	underEachPolicy(t, func(t *testing.T, k *rig.Link) {
		ctx := rig.Context(t)
		require.NoError(t, k.Client.SendMessage(ctx, []byte("last")))
		require.NoError(t, k.Client.CloseWrite())
		rig.RequireOpError(t, k.Client.SendMessage(ctx, []byte("late")), "write", syscall.EPIPE)
		requireMessage(t, k.Server, k.Client, 100)
		require.NoError(t, k.Client.Close())

		m, err := k.Server.ReceiveMessage(ctx)
		require.NoError(t, err)
		require.Equal(t, "last", string(m))
		_, err = k.Server.ReceiveMessage(ctx)
		require.Equal(t, io.EOF, err)
		rig.RequireOpError(t, k.Server.SendMessage(ctx, []byte("unheard")), "write", syscall.EPIPE)
	})
}
