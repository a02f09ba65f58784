package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

func TestMTUBelowTheBaseSize(t *testing.T) {
	const peerTimeout = 5 * time.Second
	cfg := engine.Config{PeerTimeout: peerTimeout}
	for _, direction := range []string{"request", "reply"} {
		t.Run(direction, func(t *testing.T) {
			w := newWorld(t, setup{client: cfg, server: cfg, link: sim.Conditions{Rate: 10 * sim.Mbps, Queue: 64, Delay: 5 * ms, MTU: 1500}})
			from, to := w.pair()
			if direction == "reply" {
				from, to = to, from
			}
			w.setMTU(1200) // this ends within the peer timeout, so it costs nothing
			from.send(8000)
			w.Run(peerTimeout - 2*time.Second)
			before := from.Stats().PacketsSent
			w.Run(time.Second)
			require.Less(t, from.Stats().PacketsSent-before, uint64(50), "the sender backs off")
			w.setMTU(1500)
			w.transfer(from, to, 8000, 2*time.Second)

			w.transfer(from, to, 200*kib, 2*time.Second)
			w.Run(2 * peerTimeout)
			require.Greater(t, from.Stats().MTU, 1400)
			w.setMTU(1200)
			w.transfer(from, to, 100, time.Second)
			from.send(8000)
			w.await(peerTimeout+time.Second, "errors", func() bool { return from.readErr != nil && to.readErr != nil })
			require.ErrorIs(t, from.readErr, pathmgr.ErrMTU)
			require.ErrorIs(t, to.readErr, engine.ErrReset)

			w.setMTU(1500)
			client, server := w.pair()
			w.call(client, server, 100*kib, time.Second)
		})
	}
}
