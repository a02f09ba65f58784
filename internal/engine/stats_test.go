package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

func timedWrites(h engine.Histogram) (n int) {
	for _, count := range h.Counts {
		n += int(count)
	}
	return n
}

func TestDeliveryTimesOneWriteAtATime(t *testing.T) {
	const rtt, calls = 30 * ms, 10
	w := newWorld(t, setup{link: sim.Conditions{Delay: rtt / 2}})
	client, server := w.pair()
	for range calls {
		w.Run(time.Second) // idle time does not count
		w.call(client, server, 100, time.Second)
	}
	delivery := client.Stats().Delivery
	assert.Equal(t, engine.Histogram{Counts: [20]uint64{11: calls}, Sum: calls * rtt}, delivery, "25.6 to 51.2 ms")

	client.writeSize = 10
	w.transfer(client, server, 500, time.Second)
	w.Run(time.Second)
	delivery = client.Stats().Delivery
	assert.Equal(t, calls+1, timedWrites(delivery), "50 writes that overlap")

	w.setDead(true)
	client.send(10)
	w.Run(time.Minute)
	require.Error(t, client.Err())
	assert.Equal(t, delivery, client.Stats().Delivery, "a write that never arrives")
	assert.Equal(t, delivery, w.client.Totals().Delivery)
}

func TestTimeSpentWaitingForTheReader(t *testing.T) {
	const stall = 2 * time.Second
	cfg := engine.Config{Window: 128 * kib}
	w := newWorld(t, setup{client: cfg, server: cfg})
	client, server := w.pair()
	neighbour, _ := w.pair()
	requireWaited := func(want time.Duration) {
		t.Helper()
		client.SetTime(w.Now())
		waited := client.Stats().LimitedFor[congestion.ByReader]
		require.InDelta(t, want, waited, float64(10*ms))
		require.Equal(t, waited, w.client.Totals().LimitedFor[congestion.ByReader])
		require.Zero(t, neighbour.Stats().LimitedFor[congestion.ByReader])
	}

	server.stalled = true
	client.send(maxChunk)
	w.Run(stall)
	requireWaited(stall)

	server.resume()
	w.Run(stall)
	requireWaited(stall)
	delivery := client.Stats().Delivery
	assert.Equal(t, 1, timedWrites(delivery), "the rest of a Write that was cut short is no new Write")
	assert.InDelta(t, stall, delivery.Sum, float64(10*ms))

	server.stalled = true
	client.send(maxChunk)
	w.Run(stall)
	server.abort()
	w.Run(stall)
	requireWaited(2 * stall)
}
