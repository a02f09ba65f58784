package engine_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// The sweep and the fault schedules check recovery as a property. These are cases that were
// seen on real networks.

func TestUploadsRegainTheirRateAfterHeavyLoss(t *testing.T) {
	p := pipe{20 * sim.Mbps, 200 * us, 1}
	for seed := range uint64(5) {
		w := p.build(t, seed)
		client, server := w.pair()
		client.send(1 << 30)
		w.Run(time.Second)
		w.net.Paths[0][sim.ToServer].Loss = 0.8
		w.Run(2 * time.Second)
		w.net.Paths[0][sim.ToServer].Loss = 0
		w.Run(1500 * ms)
		before := server.got
		w.Run(500 * ms)
		assert.Greater(t, server.got-before, p.bytesIn(500*ms)*8/10, "seed %d", seed)
	}
}

func TestAbandonedRequestsMakeWayForNewOnes(t *testing.T) {
	const size, timeout = 30_000, time.Second
	p := pipe{10 * sim.Mbps, 200 * us, 1}
	w := p.build(t, 1)
	w.connect()
	w.onAccept = func(c *sim.Conn) { w.newApp(c, sim.ToClient) }
	// offer starts uploads at so many times the link's rate, and returns the share of those in
	// its last second that succeeded.
	offer := func(load float64, length time.Duration) *float64 {
		gap, share := time.Duration(float64(p.rate.Time(size))/load), new(float64)
		for end := w.Now() + length; w.Now() < end; w.Run(gap) {
			c, counts := w.client.Dial(), end-w.Now() <= time.Second
			c.OnChange(func(engine.Event) {
				if c.Established() {
					w.newApp(c, sim.ToServer).send(size)
				}
			})
			w.After(timeout, func() {
				if counts && c.Established() && c.Unacked() == 0 {
					*share += gap.Seconds()
				}
				c.SendLast()
				c.Close()
			})
		}
		return share
	}
	offer(3, 5*time.Second)
	succeeded := offer(0.5, 4*time.Second)
	w.Run(timeout)
	assert.Greater(t, *succeeded, 0.9)
}

func TestSharedPolicerKeepsTheMTUAndTheRate(t *testing.T) {
	const dialers, size, rate = 8, 150_000, sim.Mbps
	w := newWorld(t, setup{link: sim.Conditions{Delay: 25 * us, MTU: 1500}})
	g := w.manyClients(dialers)
	w.transferAll(g.clients, g.servers, size, time.Second)
	w.Run(time.Second)
	mtu := g.clients[0].Stats().MTU
	link := w.net.Bottleneck[sim.ToServer]
	link.Police, link.Bucket = rate, 15_000
	sendAll(g.clients, size)
	took := w.await(time.Minute, "uploads", func() bool {
		for _, c := range g.clients {
			require.Equal(t, mtu, c.Stats().MTU)
		}
		return allArrived(g.clients, g.servers)()
	})
	assert.Less(t, took, rate.Time(dialers*size)*3/2, "the time of the payload alone, and half again")
}

func TestDownloadOverANarrowReturnPath(t *testing.T) {
	const size, tcpRate = 5 * mib, 5500 * sim.Mbps / 1000
	p := pipe{10 * sim.Mbps, 20 * ms, 1}
	for _, queue := range []int{10, 100} {
		t.Run(fmt.Sprint(queue), func(t *testing.T) {
			w := p.build(t, 1)
			w.net.Bottleneck[sim.ToServer].Conditions = sim.Conditions{Rate: sim.Mbps / 10, Queue: queue}
			client, server := w.pair()
			took := w.transfer(server, client, size, time.Minute)
			t.Logf("%.1f Mbit/s", 8e-6*size/took.Seconds())
			assert.Less(t, took, tcpRate.Time(size)*10/7)
		})
	}
}

func TestHealthyCallTakesOnePacketEachWay(t *testing.T) {
	const calls = 1000
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.call(client, server, 100, time.Second)
	w.Run(10 * ms)
	before := w.client.Totals().PacketsSent + w.server.Totals().PacketsSent
	for range calls {
		w.call(client, server, 300, time.Second)
		w.Run(300 * us)
	}
	assert.InDelta(t, 2*calls, w.client.Totals().PacketsSent+w.server.Totals().PacketsSent-before, calls/5)
}

func TestLossInOneSessionTurnsRepairsOnInTheOthersUntilItIsQuiet(t *testing.T) {
	w := newWorld(t, setup{})
	g := w.manyServers(2)
	repairs := func() uint64 {
		before := g.clients[1].Stats().RepairsSent
		w.transfer(g.clients[1], g.servers[1], 100, time.Second)
		return g.clients[1].Stats().RepairsSent - before
	}
	w.Run(10 * ms)
	require.Zero(t, repairs())

	w.Run(10 * ms)
	dropped := false
	w.addFilter(func(sim.Direction, *sim.Packet) bool {
		first := !dropped
		dropped = true
		return !first
	})
	assert.Less(t, w.transfer(g.clients[0], g.servers[0], 100, time.Second), ms, "a trusted message that is lost")
	w.Run(10 * ms)
	assert.EqualValues(t, 1, repairs())
	w.Run(time.Second)
	assert.Zero(t, repairs())
}
