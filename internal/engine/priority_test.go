package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

const dscpSmall, dscpMedium, dscpLast = 46, 18, 8

func prioritized() setup {
	cfg := engine.Config{Priorities: []engine.Priority{{MaxSize: 2 * kib, DSCP: dscpSmall}, {MaxSize: 100 * kib, DSCP: dscpMedium}, {DSCP: dscpLast}}}
	return setup{client: cfg, server: cfg}
}

// addPriorityQueue puts a link before the paths in direction d, which always
// sends the packet with the highest DSCP value and drops none.
func (w *world) addPriorityQueue(d sim.Direction, rate sim.Rate) {
	var waiting [64][]*sim.Packet
	busy := false
	var serve func()
	serve = func() {
		for class := len(waiting) - 1; class >= 0; class-- {
			if busy = len(waiting[class]) > 0; busy {
				p := waiting[class][0]
				waiting[class] = waiting[class][1:]
				w.After(rate.Time(p.Size), func() { w.net.Inject(d, p); serve() })
				return
			}
		}
	}
	w.addFilter(func(direction sim.Direction, p *sim.Packet) bool {
		if direction == d {
			if waiting[p.Class] = append(waiting[p.Class], p.Clone()); !busy {
				serve()
			}
		}
		return direction != d
	})
}

// The ACKs of the small calls prove nothing about packets that they may have overtaken.
func TestLostMessageIsRepairedBesideCallsOfAHigherPriority(t *testing.T) {
	w := newWorld(t, prioritized())
	g := w.pairs(2)
	var took []time.Duration
	g.servers[0].serve(100, 100)
	g.clients[0].callInTurn(100, 100, 0, &took)
	w.Run(10 * ms)
	healed := w.Now() + 100*us
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return p.Class == dscpSmall || w.Now() > healed })
	w.transfer(g.clients[1], g.servers[1], 10*kib, 3*ms)

	healed = w.Now() + 100*us
	delivery, err := g.clients[0].SendMessage(make([]byte, 10*kib))
	assert.NoError(t, err)
	w.await(3*ms, "message on the calls' own connection", delivery.Done)
}

func TestPrioritiesFollowSizeAndLongFlowsGoLast(t *testing.T) {
	w := newWorld(t, prioritized())
	g := w.pairs(3)
	classes := make(map[uint8]int)
	w.eachFrame(func(d sim.Direction, p *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
		if d == sim.ToClient {
			assert.EqualValues(t, dscpSmall, p.Class, "feedback")
		} else if sc.Kind == framing.KindSymbol {
			classes[p.Class] += len(sc.Symbol.Data)
		}
	})
	for size, want := range map[int]uint8{2 * kib: dscpSmall, 2*kib + 1: dscpMedium, 90 * kib: dscpMedium} {
		clear(classes)
		w.transfer(g.clients[0], g.servers[0], size, time.Second)
		w.Run(10 * ms)
		assert.Len(t, classes, 1)
		assert.GreaterOrEqual(t, classes[want], size)
	}

	clear(classes)
	w.transfer(g.clients[0], g.servers[0], mib, time.Second)
	w.Run(10 * ms)
	assert.Greater(t, classes[dscpLast], mib*3/4)

	// A bundle holds writes of one priority.
	clear(classes)
	g.clients[0].send(2500)
	sendAll(g.clients[1:], 100)
	w.Run(10 * ms)
	assert.GreaterOrEqual(t, classes[dscpMedium], 2500)
	assert.InDelta(t, 200, classes[dscpSmall], 50)
}

func TestPriorityQueueCausesNoSpuriousLoss(t *testing.T) {
	const rate, size = 200 * sim.Mbps, 3 * mib
	w := newWorld(t, prioritized())
	g := w.pairs(3)
	w.addPriorityQueue(sim.ToClient, rate)
	var small, medium []time.Duration
	g.servers[1].serve(100, 200)
	g.clients[1].callInTurn(100, 200, 700*us, &small)
	g.servers[2].serve(100, 50*kib)
	g.clients[2].callInTurn(100, 50*kib, 10*ms, &medium)
	took := w.transfer(g.servers[0], g.clients[0], size, time.Second)

	totals := w.server.Totals()
	assert.Zero(t, totals.PacketsLost)
	assert.Zero(t, totals.PathsDown)
	assert.Zero(t, totals.PathsReplaced)
	assert.Less(t, totals.WireBytesSent, totals.BytesSent*5/4)
	assert.Less(t, took, rate.Time(size)*7/4)
	assert.Less(t, percentile(small, 50), 500*us)
}

func TestShortestGoesFirstAcrossConnections(t *testing.T) {
	w := newWorld(t, setup{})
	w.net.Bottleneck[sim.ToServer].Rate = 100 * sim.Mbps
	sizes := []int{500 * kib, 80 * kib, 20 * kib, 5 * kib, 100}
	g := w.pairs(len(sizes))
	var order []int
	for i, size := range sizes {
		s := g.servers[i]
		s.then = func() {
			if s.got == size {
				order, s.then = append(order, i), nil
			}
		}
		g.clients[i].send(size)
	}
	w.await(time.Second, "transfers", allArrived(g.clients, g.servers))
	assert.Equal(t, []int{4, 3, 2, 1, 0}, order)
}

func TestShortMessagesStarveNoLongFlow(t *testing.T) {
	const rate, size = 100 * sim.Mbps, 300 * kib
	w := newWorld(t, setup{})
	w.net.Bottleneck[sim.ToServer].Rate = rate
	g := w.pairs(64)
	var took []time.Duration
	for i := 1; i < len(g.clients); i++ {
		g.servers[i].serve(8*kib, 1)
		g.clients[i].callInTurn(8*kib, 1, 0, &took)
	}
	w.Run(20 * ms)
	assert.Less(t, w.transfer(g.clients[0], g.servers[0], size, 5*time.Second), 16*rate.Time(size))
}

func TestStatsNameTheLimit(t *testing.T) {
	w := newWorld(t, setup{})
	w.net.Bottleneck[sim.ToServer].Conditions = sim.Conditions{Rate: 100 * sim.Mbps, Queue: 30}
	client, server := w.pair()
	w.call(client, server, 100, time.Second)
	assert.Equal(t, congestion.Unlimited, client.Stats().Limit)

	seen := make(map[congestion.Limit]bool)
	client.send(mib)
	w.await(time.Second, "transfer", func() bool {
		if limit := client.Stats().Limit; !seen[limit] {
			seen[limit] = true
			assert.Equal(t, 1, w.client.Totals().Limited[limit])
		}
		return server.got == client.toWrite
	})
	assert.True(t, seen[congestion.ByWindow])
	assert.False(t, seen[congestion.ByCredit])
	limited := client.Stats().LimitedFor
	assert.InEpsilon(t, (100 * sim.Mbps).Time(mib), limited[congestion.ByWindow]+limited[congestion.ByPacing], 0.2)
	assert.Equal(t, limited, w.client.Totals().LimitedFor)

	w.net.Bottleneck[sim.ToServer].Conditions = sim.Conditions{Police: 10 * sim.Mbps, Bucket: 10 * kib}
	client.send(mib)
	w.await(time.Second, "pacing", func() bool { return client.Stats().Limit == congestion.ByPacing })
	assert.Equal(t, 1, w.client.Totals().Limited[congestion.ByPacing])
	assert.Equal(t, client.Stats().PacingRate, w.client.Totals().PacingRate)

	w.net.Bottleneck[sim.ToServer].Police, server.stalled = 0, true
	client.send(engine.DefaultWindow + mib)
	w.Run(10 * time.Second)
	assert.Equal(t, congestion.ByReader, client.Stats().Limit)
	assert.Equal(t, 1, w.client.Totals().Limited[congestion.ByReader])
	assert.Zero(t, w.client.Totals().PacingRate)
}
