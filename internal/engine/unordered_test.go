package engine_test

import (
	"io"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

func (w *world) mailboxes() (client, server *mailbox) {
	w.t.Helper()
	c, s := w.pair()
	return newMailbox(c), newMailbox(s)
}

func TestMessagesArriveWholeAndOnce(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		w := newWorld(t, setup{client: cfg, server: cfg})
		from, to := w.mailboxes()
		w.net.Set(func(c *sim.Conditions) { c.Loss, c.Duplicate, c.Reorder, c.ReorderBy = 0.05, 0.2, 0.2, 5*ms })
		from.send(framing.MaxMessageSize)
		from.send(slices.Repeat([]int{numberSize, 1000, 5000}, 70)...)
		w.await(10*time.Second, "deliveries", from.settled)
		from.a.CloseWrite()
		w.Run(time.Second)
		for number, d := range from.deliveries {
			require.True(t, d.Done())
			require.Equal(t, from.sizes[number], to.received[number])
		}
		require.ErrorIs(t, to.receiveErr, io.EOF)
	})
}

func TestMessageSizeLimits(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.connect()
	_, err := client.SendMessage(noise[:framing.MaxMessageSize+1])
	require.ErrorIs(t, err, engine.ErrTooLarge)

	d, err := client.SendMessage(nil)
	require.NoError(t, err)
	w.await(ms, "STOP", d.Done)
	message, err := server.ReceiveMessage()
	require.NoError(t, err)
	require.Equal(t, []byte{}, message)
}

func TestMessagesAndStreamDoNotBlockEachOther(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		cfg.Window = 200 * kib
		w := newWorld(t, setup{client: cfg, server: cfg})
		from, to := w.mailboxes()
		to.a.stalled = true
		from.a.send(mib)
		w.Run(100 * ms)
		from.send(50*kib, 50*kib)
		w.await(10*ms, "messages beside a full stream", func() bool { return len(to.received) == 2 })

		to.a.then = nil
		from.send(slices.Repeat([]int{50 * kib}, 20)...)
		w.Run(100 * ms)
		require.False(t, from.settled())
		require.LessOrEqual(t, w.cfg.server.Budget.Used(), int64(2*cfg.Window))
		to.a.resume()
		w.transfer(from.a, to.a, 0, 100*ms)

		to.a.then = to.run
		to.run()
		w.await(5*time.Second, "deliveries", from.settled)
		require.Len(t, to.received, 22)
	})
}

func TestFullInboxIsNotFlooded(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		w := newWorld(t, setup{client: cfg, server: engine.Config{Window: 200 * kib}})
		from, to := w.mailboxes()
		to.a.then = nil
		from.send(slices.Repeat([]int{50 * kib}, 10)...)
		w.Run(time.Second)
		_, before := w.wire(sim.ToServer)
		w.Run(time.Second)
		_, after := w.wire(sim.ToServer)
		require.Less(t, after-before, 500*kib)
	})
}

// dropMessage loses all symbols of the first unordered message but a few.
func (w *world) dropMessage() {
	w.passSymbols(func(s *framing.Symbol) bool { return !s.Unordered || s.Message != 0 || s.Index <= 3 })
}

func TestStuckMessageIsOvertakenAndCancelFreesItsDecoder(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		w := newWorld(t, setup{client: cfg, server: cfg})
		from, to := w.mailboxes()
		w.dropMessage()
		from.send(50*kib, 100)
		w.await(time.Second, "second message", from.deliveries[1].Done)
		require.EqualValues(t, 50*kib+engine.DecoderCost, w.cfg.server.Budget.Used())

		stuck := from.deliveries[0]
		stuck.Cancel()
		from.a.Wake()
		w.Run(time.Second)
		require.False(t, stuck.Done())
		require.Equal(t, map[int]int{1: 100}, to.received)
		require.Zero(t, w.cfg.server.Budget.Used()+w.cfg.client.Budget.Used())
		sent := from.a.Stats().PacketsSent
		w.Run(time.Second)
		require.Equal(t, sent, from.a.Stats().PacketsSent)
	})
}

func TestDeliveryFailsWithItsConnection(t *testing.T) {
	w := newWorld(t, setup{})
	from, to := w.mailboxes()
	w.dropMessage()
	from.send(50 * kib)
	w.Run(10 * ms)
	to.a.close()
	w.await(time.Second, "failure", from.settled)
	require.ErrorIs(t, from.deliveries[0].Err(), engine.ErrBrokenPipe)
	from.send(100)
	require.ErrorIs(t, from.sendErr, engine.ErrBrokenPipe)
}
