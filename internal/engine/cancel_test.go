package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// passSymbols drops the packets with a symbol that pass rejects.
func (w *world) passSymbols(pass func(*framing.Symbol) bool) {
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool {
		var (
			h  framing.Header
			sc framing.Scanner
		)
		frames, _ := h.Parse(p.Data)
		for sc.Reset(frames); sc.Scan(); {
			if sc.Kind == framing.KindSymbol {
				return pass(&sc.Symbol)
			}
		}
		return true
	})
}

// The receiver hears of a cancellation only once all earlier messages are finished.
func TestCancelledMessageLeavesRoomForAnEarlierOne(t *testing.T) {
	w := newWorld(t, setup{server: engine.Config{Budget: engine.NewBudget(1)}})
	client, server := w.pair()
	from, to := newMailbox(client), newMailbox(server)
	broken := true
	w.passSymbols(func(s *framing.Symbol) bool { return !broken || s.Message == 1 && s.Index < 10 })
	from.send(90*kib, 80*kib)
	w.await(time.Second, "a decoder", func() bool { return w.cfg.server.Budget.Used() > 0 })
	from.deliveries[1].Cancel()
	client.Wake()
	broken = false
	w.await(5*time.Second, "the first message", from.deliveries[0].Done)
	require.Equal(t, map[int]int{0: 90 * kib}, to.received)
}

func TestCancellationIsToldOnceEarlierMessagesAreDecoded(t *testing.T) {
	w := newWorld(t, setup{server: engine.Config{Budget: engine.NewBudget(1)}})
	client, server := w.pair()
	from, to := newMailbox(client), newMailbox(server)
	broken := true
	w.passSymbols(func(s *framing.Symbol) bool { return !broken || s.Message == 1 && s.Index < 10 })
	from.send(100, 80*kib)
	w.Run(5 * ms)
	from.deliveries[1].Cancel()
	client.Wake()
	w.Run(5 * ms)
	require.Positive(t, w.cfg.server.Budget.Used())

	broken = false
	w.await(5*time.Second, "freeing of the decoder", func() bool { return w.cfg.server.Budget.Used() == 0 })
	require.Equal(t, map[int]int{0: 100}, to.received)
}
