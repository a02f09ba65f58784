package engine_test

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// The bounds in this file tell working from storm and collapse. They are far
// looser than what the benchmarks measure.

// pipe is a network whose paths share one bottleneck.
type pipe struct {
	rate  sim.Rate
	rtt   time.Duration
	paths int
}

func (p pipe) String() string {
	return fmt.Sprintf("%d Mbps,%v,%d paths", p.rate/sim.Mbps, p.rtt, p.paths)
}

// bytesIn returns what the pipe carries in that time.
func (p pipe) bytesIn(d time.Duration) int { return int(float64(p.rate) / 8 * d.Seconds()) }

// build gives the bottleneck a queue of one round trip, or of 100 packets if that is more.
func (p pipe) build(t *testing.T, seed uint64) *world {
	w := newWorld(t, setup{seed: seed, paths: p.paths, link: sim.Conditions{Delay: p.rtt / 2, MTU: 1500}})
	w.net.Bottleneck.Set(func(c *sim.Conditions) { c.Rate, c.Queue = p.rate, max(100, p.bytesIn(p.rtt)/1500) })
	return w
}

// ideal returns the least time for a transfer, given the rate and the window.
func (p pipe) ideal(size int) time.Duration {
	return max(p.rate.Time(size), p.rtt*time.Duration(size/engine.DefaultWindow)) + p.rtt
}

func eachPipe(t *testing.T, f func(t *testing.T, p pipe)) {
	for _, rate := range []sim.Rate{10 * sim.Mbps, sim.Gbps, 100 * sim.Gbps} {
		for _, rtt := range []time.Duration{20 * us, ms, 50 * ms} {
			for _, paths := range []int{1, 4} {
				p := pipe{rate, rtt, paths}
				t.Run(p.String(), func(t *testing.T) { f(t, p) })
			}
		}
	}
}

// overhead returns the bytes that a has put on the wire for each that it wrote.
func (a *app) overhead() float64 {
	_, bytes := a.w.wire(a.direction)
	return float64(bytes) / float64(a.written)
}

func TestBulkFillsAnyPipe(t *testing.T) {
	heavy(t)
	eachPipe(t, func(t *testing.T, p pipe) {
		w := p.build(t, 1)
		client, server := w.pair()
		size := min(12*mib, p.bytesIn(3*time.Second))
		took := w.transfer(server, client, size, time.Minute)
		t.Logf("%v, ideally %v; overhead %.2f", took, p.ideal(size), server.overhead())
		assert.Less(t, took, 2*p.ideal(size)+12*p.rtt)
		assert.Less(t, server.overhead(), 1.4)
	})
}

func TestCallsOnAnyPipeRaiseNoStorm(t *testing.T) {
	const calls, size = 40, 30 * kib
	eachPipe(t, func(t *testing.T, p pipe) {
		for _, loss := range []float64{0, 0.01} {
			w := p.build(t, 1)
			client, server := w.pair()
			if w.setLoss(loss); loss > 0 {
				// The first loss in each direction finds the sender trusting its paths.
				w.transfer(server, client, 512*kib, time.Minute)
				w.transfer(client, server, 512*kib, time.Minute)
			}
			var took time.Duration
			for range calls {
				took += w.call(client, server, size, 10*time.Second)
			}
			t.Logf("loss %v: %v, ideally %v; overhead %.2f", loss, took/calls, p.ideal(size), server.overhead())
			assert.Less(t, took/calls, 2*p.ideal(size))
			assert.Less(t, server.overhead(), 1.7)
		}
	})
}

func TestOneSourcePort(t *testing.T) {
	w := newWorld(t, setup{client: engine.Config{Paths: 1}})
	client, server := w.pair()
	w.setLoss(0.01)
	for range 200 {
		w.call(client, server, 10*kib, 50*ms)
	}
	w.transfer(server, client, 4*mib, 4*lan.Rate.Time(4*mib))
	require.Len(t, server.Stats().Paths, 1)
	require.Less(t, server.overhead(), 1.5)
}

func TestReorderingRaisesNoStorm(t *testing.T) {
	for _, p := range []pipe{{100 * sim.Mbps, ms, 1}, {sim.Gbps, 200 * us, 4}, {10 * sim.Gbps, 200 * us, 4}, {100 * sim.Mbps, 20 * ms, 4}} {
		t.Run(p.String(), func(t *testing.T) {
			const size = 8 * mib
			w := p.build(t, 1)
			w.net.Set(func(c *sim.Conditions) { c.Reorder, c.ReorderBy = 0.2, p.rtt })
			client, server := w.pair()
			took := w.transfer(server, client, size, time.Minute)
			t.Logf("%v, ideally %v; overhead %.2f", took, p.ideal(size), server.overhead())
			assert.Less(t, took, 4*p.ideal(size))
			assert.Less(t, server.overhead(), 1.5)
		})
	}
}

func TestRandomLossDoesNotCollapseBulk(t *testing.T) {
	const size = 8 * mib
	for _, p := range []pipe{{sim.Gbps, 200 * us, 4}, {100 * sim.Mbps, 20 * ms, 1}} {
		w := p.build(t, 1)
		w.setLoss(0.01)
		client, server := w.pair()
		took := w.transfer(server, client, size, time.Minute)
		t.Logf("%v: %v, ideally %v; overhead %.2f", p, took, p.ideal(size), server.overhead())
		assert.Less(t, took, 4*p.ideal(size))
		assert.Less(t, server.overhead(), 1.4)
	}
}

func TestPausedReceiverRaisesNoStorm(t *testing.T) {
	for _, size := range []int{100, 90 * kib, 4 * mib} {
		for _, buffer := range []int{0, 90} {
			w := newWorld(t, setup{})
			w.clientHost.Buffer = buffer
			client, server := w.pair()
			usual := w.transfer(server, client, size, time.Second)
			_, before := w.wire(sim.ToClient)
			w.clientHost.Pause()
			server.send(size)
			w.Run(100 * ms)
			w.clientHost.Resume()
			took := w.transfer(server, client, 0, time.Second)
			_, after := w.wire(sim.ToClient)
			t.Logf("size %d, buffer %d: %v, usually %v; %d bytes", size, buffer, took, usual, after-before)
			assert.Less(t, after-before, 2*size+20*kib)
			assert.Less(t, took, 3*usual+20*ms)

			w.Run(time.Second)
			assert.Less(t, w.transfer(server, client, size, time.Second), 3*usual, "the pause has a lasting effect")
		}
	}
}

// fairness returns Jain's index: 1 for equal shares, 1/n if one flow has all.
func fairness(shares []float64) float64 {
	var sum, squares float64
	for _, x := range shares {
		sum, squares = sum+x, squares+x*x
	}
	return sum * sum / (float64(len(shares)) * squares)
}

func TestLongFlowsConvergeToFairShares(t *testing.T) {
	heavy(t)
	for _, p := range []pipe{{100 * sim.Mbps, 200 * us, 4}, {sim.Gbps, 100 * us, 1}, {20 * sim.Mbps, 20 * ms, 4}} {
		for _, oneClient := range []bool{false, true} {
			t.Run(fmt.Sprintf("%v,one client %t", p, oneClient), func(t *testing.T) {
				w := p.build(t, 1)
				period := p.rate.Time(16 * mib)
				var readers []*app
				for range 4 {
					from := w.client
					if !oneClient {
						from = w.clientHost.NewClient(engine.Config{}, serverAddr)
					}
					reader, writer := w.pairFrom(from)
					writer.send(1 << 30)
					readers = append(readers, reader)
					w.Run(period / 8)
				}
				w.Run(period / 2)
				shares, total := make([]float64, len(readers)), 0.0
				for i, r := range readers {
					shares[i] = -float64(r.got)
				}
				w.Run(period)
				for i, r := range readers {
					shares[i] = (shares[i] + float64(r.got)) / float64(p.bytesIn(period))
					total += shares[i]
				}
				t.Logf("shares %.2f", shares)
				assert.Greater(t, fairness(shares), 0.8)
				assert.Greater(t, total, 0.7)
			})
		}
	}
}

func TestShortCallsOvertakeALongFlow(t *testing.T) {
	p := pipe{sim.Gbps, 200 * us, 4}
	w := p.build(t, 1)
	_, bulk := w.pair()
	client, server := w.pair()
	bulk.send(1 << 30)
	w.Run(20 * ms)
	var took []time.Duration
	for range 50 {
		took = append(took, w.call(client, server, 100, time.Second))
	}
	slices.Sort(took)
	// They stand in the switch's queue, but not behind the flow's 4 MiB window.
	require.Less(t, took[len(took)*9/10], 5*ms)
}

func TestIncastDoesNotCollapse(t *testing.T) {
	const senders, size, rounds = 32, 64 * kib, 5
	p := pipe{sim.Gbps, 200 * us, 4}
	w := p.build(t, 1)
	var pairs [][2]*app
	for range senders {
		client, server := w.pairFrom(w.clientHost.NewClient(engine.Config{}, serverAddr))
		pairs = append(pairs, [2]*app{client, server})
	}
	for range rounds {
		w.Run(10 * ms)
		start := w.Now()
		for _, pair := range pairs {
			pair[0].send(size)
		}
		for _, pair := range pairs {
			w.transfer(pair[0], pair[1], 0, time.Second)
		}
		t.Logf("%v, ideally %v", w.Now()-start, p.ideal(senders*size))
		assert.Less(t, w.Now()-start, 4*p.ideal(senders*size))
	}
}

func TestTinyWritesShareMessages(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	client.writeSize = 10
	w.transfer(client, server, 10*kib, 10*ms)
	require.Less(t, client.Stats().PacketsSent, uint64(30))
}

func alwaysRepair() setup {
	return setup{client: engine.Config{AlwaysRepair: true}, server: engine.Config{AlwaysRepair: true}}
}

func TestWithAlwaysRepairTheFirstLossCostsNoRoundTrip(t *testing.T) {
	for _, size := range []int{100, 10 * kib} {
		w := newWorld(t, alwaysRepair())
		client, server := w.pair()
		w.Run(10 * ms)
		dropped := false
		w.addFilter(func(sim.Direction, *sim.Packet) bool {
			first := !dropped
			dropped = true
			return !first
		})
		w.transfer(client, server, size, 2*lan.Delay)
		require.EqualValues(t, 1, server.Stats().MessagesRepaired)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	if underRace {
		t.Skip("the race detector makes sync.Pool drop buffers")
	}
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would empty the pools
	for _, size := range []int{100, 90 * kib} {
		for _, loss := range []float64{0, 0.01} {
			// Links with a rate would allocate for their own queues.
			w := newWorld(t, setup{link: sim.Conditions{Delay: 100 * us, Loss: loss, MTU: 1500}})
			client, server := w.pair()
			answered := func() bool { return client.got == server.toWrite }
			measure := func() (mallocs, packets uint64) {
				for range 300 {
					client.send(100)
					server.send(size)
					w.RunUntil(time.Second, answered)
				}
				var m runtime.MemStats
				runtime.ReadMemStats(&m)
				return m.Mallocs, w.client.Totals().PacketsSent + w.server.Totals().PacketsSent
			}
			warmMallocs, warmPackets := measure()
			mallocs, packets := measure()
			require.True(t, answered())
			t.Logf("size %d, loss %v: %d allocations, %d packets", size, loss, mallocs-warmMallocs, packets-warmPackets)
			assert.Less(t, mallocs-warmMallocs, (packets-warmPackets)/20)
		}
	}
}

func TestLongFlowFillsEverySpine(t *testing.T) {
	const spine, size, calls = 250 * sim.Mbps, 4_000_000, 3
	var took time.Duration
	for seed := range uint64(calls) {
		w := newWorld(t, setup{seed: seed, link: sim.Conditions{Rate: spine, Queue: 100, Delay: 50 * us, MTU: 1500}})
		client, server := w.pair()
		w.call(client, server, size, time.Second)
		took += w.call(client, server, size, time.Second)
	}
	assert.Greater(t, (4*spine).Time(calls*size).Seconds()/took.Seconds(), 0.86, "of the links' rate, headers excluded")
}
