package engine_test

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// group is several connections: element i of each list is one end of the same.
type group struct{ clients, servers []*app }

func (g *group) add(client, server *app) {
	g.clients, g.servers = append(g.clients, client), append(g.servers, server)
}

// pairs returns n connections of one session that has come to rest.
func (w *world) pairs(n int) (g group) {
	for range n {
		g.add(w.pair())
	}
	w.Run(10 * ms)
	return g
}

func sendAll(from []*app, size int) {
	for _, a := range from {
		a.send(size)
	}
}

func allArrived(from, to []*app) func() bool {
	return func() bool {
		return slices.EqualFunc(from, to, func(a, b *app) bool { return a.toWrite == b.got })
	}
}

// transferAll has every app write at once, and returns how long the last byte took.
func (w *world) transferAll(from, to []*app, size int, limit time.Duration) time.Duration {
	w.t.Helper()
	sendAll(from, size)
	return w.await(limit, "transfers", allArrived(from, to))
}

// eachFrame shows f the frames of every session packet from now on.
func (w *world) eachFrame(f func(sim.Direction, *sim.Packet, *framing.Header, *framing.Scanner)) {
	var sc framing.Scanner
	var h framing.Header
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		frames, _ := h.Parse(p.Data)
		for sc.Reset(frames); sc.ScanAll(); {
			f(d, p, &h, &sc)
		}
		return true
	})
}

func inBundle(sc *framing.Scanner) bool {
	return sc.Kind == framing.KindSymbol && sc.Symbol.Conn == wire.BundleConn
}

// countBundled counts the symbols of bundles from now on.
func (w *world) countBundled() *int {
	n := new(int)
	w.eachFrame(func(_ sim.Direction, _ *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
		if inBundle(sc) {
			*n++
		}
	})
	return n
}

// serve has a server answer each request of so many bytes.
func (a *app) serve(request, response int) {
	a.then = func() {
		if owed := a.got/request*response - a.toWrite; owed > 0 {
			a.toWrite += owed
			a.write()
		}
	}
}

// callInTurn makes calls with a pause between them, and records how long each takes.
func (a *app) callInTurn(request, response int, pause time.Duration, took *[]time.Duration) {
	var start time.Duration
	calling := false
	next := a.w.NewTimer(func() {
		start, calling = a.w.Now(), true
		a.send(request)
	})
	a.then = func() {
		if calling && a.got == a.toWrite/request*response {
			calling, *took = false, append(*took, a.w.Now()-start)
			next.Set(a.w.Now() + pause)
		}
	}
	next.Set(a.w.Now())
}

func percentile(samples []time.Duration, p int) time.Duration {
	return slices.Sorted(slices.Values(samples))[len(samples)*p/100]
}

func TestSmallWritersSharePackets(t *testing.T) {
	const conns = 128
	w := newWorld(t, setup{})
	g := w.pairs(conns)
	for i := range conns {
		g.servers[i].serve(100, 200)
	}
	packets := func() int {
		there, _ := w.wire(sim.ToServer)
		back, _ := w.wire(sim.ToClient)
		return there + back
	}
	before := packets()
	sendAll(g.clients, 100)
	w.Run(10 * ms)
	for _, c := range g.clients {
		require.Equal(t, 200, c.got)
		require.Zero(t, c.Unacked())
	}
	assert.Less(t, packets()-before, conns, "by itself, a call takes three packets")

	totals := w.client.Totals()
	sent, bytes := w.wire(sim.ToServer)
	assert.EqualValues(t, sent, totals.PacketsSent)
	assert.EqualValues(t, bytes-28*sent, totals.WireBytesSent)
	assert.EqualValues(t, conns, totals.MessagesSent)
	assert.EqualValues(t, conns, totals.MessagesReceived)
}

func TestLoneWriteLeavesAtOnceOnTwoPaths(t *testing.T) {
	w := newWorld(t, alwaysRepair())
	g := w.pairs(8)
	w.transferAll(g.clients, g.servers, 100, time.Second)
	w.Run(10 * ms)

	bundled, seen := w.countBundled(), w.watchFrames(sim.ToServer)
	g.clients[0].send(100)
	w.Run(0)
	require.Len(t, seen.symbols, 2)
	assert.NotEqual(t, seen.symbols[0].path, seen.symbols[1].path)
	assert.Zero(t, *bundled)
}

func TestStalledReaderHoldsUpNoBundle(t *testing.T) {
	const budget, piece = 256 * kib, 2 * kib
	w := newWorld(t, setup{server: engine.Config{Budget: engine.NewBudget(budget)}})
	g := w.pairs(4)
	g.servers[0].stalled = true
	bundled := w.countBundled()
	for range 2 * budget / piece {
		sendAll(g.clients, piece)
		w.await(ms, "delivery to the others", allArrived(g.clients[1:], g.servers[1:]))
	}
	assert.Positive(t, *bundled)
	assert.Positive(t, w.server.Totals().Drops.Limit, "writes were refused")

	g.servers[0].resume()
	w.await(time.Second, "the refused writes", allArrived(g.clients, g.servers))
}

func TestSmallCallsKeepTheirTailUnderLoss(t *testing.T) {
	const delay = 500 * us
	for _, conns := range []int{2, 8, 128} {
		t.Run(fmt.Sprint(conns), func(t *testing.T) {
			w := newWorld(t, setup{link: sim.Conditions{Rate: 10 * sim.Gbps, Delay: delay, MTU: 1500}})
			g := w.pairs(conns)
			w.transferAll(g.clients, g.servers, 2000, time.Second) // slow start under loss could leave the window too small
			w.transferAll(g.servers, g.clients, 2000, time.Second)
			w.setLoss(0.02)
			bundled := w.countBundled()
			var took []time.Duration
			for i := range conns {
				g.servers[i].serve(100, 200)
				g.clients[i].callInTurn(100, 200, 0, &took)
			}
			w.Run(200 * ms) // until both ends have seen loss
			took = nil
			w.await(10*time.Second, "calls", func() bool { return len(took) >= 2000+100*conns })
			assert.Positive(t, *bundled)
			assert.Less(t, percentile(took, 99), 3*delay, "a repair round would take four delays")
		})
	}
}

func TestBundlesDoNotAllocate(t *testing.T) {
	if underRace {
		t.Skip("the race detector makes sync.Pool drop buffers")
	}
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would empty the pools
	const conns, rounds = 32, 200
	w := newWorld(t, setup{link: sim.Conditions{Delay: 100 * us, MTU: 1500}})
	g := w.pairs(conns)
	bundled, answered := w.countBundled(), allArrived(g.servers, g.clients)
	measure := func() uint64 {
		for range rounds {
			sendAll(g.clients, 100)
			sendAll(g.servers, 200)
			w.RunUntil(time.Second, answered)
		}
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return m.Mallocs
	}
	warm := measure()
	assert.Less(t, measure()-warm, uint64(rounds/2), "for %d bundles", 2*rounds)
	assert.True(t, answered())
	assert.Positive(t, *bundled)
}

func TestConnectionsEndWithBundlesOpen(t *testing.T) {
	const size = 1000
	for seed := range uint64(10) {
		w := newWorld(t, setup{seed: seed})
		g := w.pairs(8)
		w.setLoss(0.3)
		bundled := w.countBundled()
		sendAll(g.clients, size)
		w.Run(0)
		require.Positive(t, *bundled)
		g.clients[0].abort()
		g.servers[1].abort()
		for _, c := range g.clients[1:] {
			c.close()
		}
		for _, s := range g.servers[2:] {
			w.await(10*time.Second, "end of the stream", s.readEnded)
			require.Equal(t, io.EOF, s.readErr)
			require.Equal(t, size, s.got)
			s.close()
		}
		w.await(10*time.Second, "reset", g.servers[0].readEnded)
		require.ErrorIs(t, g.servers[0].readErr, engine.ErrReset)
		g.servers[0].close()
		w.setLoss(0)
		w.requireReleased()
	}
}

func TestSessionEndsWithBundlesOpen(t *testing.T) {
	w := newWorld(t, setup{})
	g := w.pairs(8)
	sendAll(g.clients, 2000)
	sendAll(g.servers, 2000)
	passed := [2]int{}
	w.addFilter(func(d sim.Direction, _ *sim.Packet) bool { passed[d]++; return passed[d] <= 2 })
	w.Run(ms)
	before := w.client.Totals()
	w.await(time.Minute, "timeout", func() bool { return w.client.Idle() && w.server.Idle() })
	for _, a := range slices.Concat(g.clients, g.servers) {
		require.ErrorIs(t, a.Err(), engine.ErrTimeout)
		a.close()
	}
	w.requireReleased()
	after := w.client.Totals()
	assert.Equal(t, before.MessagesSent, after.MessagesSent)
	assert.Greater(t, after.WireBytesSent, before.WireBytesSent)
}

func TestMTUFallsWithBundlesOpen(t *testing.T) {
	w := newWorld(t, setup{})
	g := w.pairs(8)
	w.transfer(g.clients[0], g.servers[0], mib, time.Second)
	w.Run(100 * ms)
	require.Greater(t, g.clients[0].Stats().MTU, 1400)

	w.setMTU(1280)
	bundled := w.countBundled()
	w.transferAll(g.clients, g.servers, 1400, 5*time.Second)
	assert.Positive(t, *bundled)
	assert.LessOrEqual(t, g.clients[0].Stats().MTU, 1280)
}
