package engine_test

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// fanIns are the two ways in which many senders meet at one endpoint.
var fanIns = map[string]struct {
	direction sim.Direction
	build     func(w *world, senders int) group
}{
	"to a client": {sim.ToClient, (*world).manyServers},
	"to a server": {sim.ToServer, (*world).manyClients},
}

func (w *world) manyServers(n int) (g group) {
	_, addrs := w.addServers(n)
	for _, addr := range addrs {
		g.add(w.pairWith(addr))
	}
	return g
}

func (w *world) manyClients(n int) (g group) {
	for i := range n {
		h := w.net.AddClientHost(netip.AddrFrom4([4]byte{198, 19, 0, byte(i)}))
		g.add(w.pairFrom(h.NewClient(w.cfg.client, serverAddr)))
	}
	return g
}

// funnel is senders that share a receiver's link, which has a short queue.
type funnel struct {
	*world
	direction sim.Direction
	link      *sim.Link
	from, to  []*app
}

const funnelSenders, funnelSize = 40, 60 * kib

// eachFunnel runs f after a few rounds, in which the receiver has met its crowd.
func eachFunnel(t *testing.T, f func(*testing.T, *funnel)) {
	for name, c := range fanIns {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{link: sim.Conditions{Delay: 50 * us, MTU: 1500}})
			g := c.build(w, funnelSenders)
			fn := &funnel{w, c.direction, w.net.Bottleneck[c.direction], g.clients, g.servers}
			if c.direction == sim.ToClient {
				fn.from, fn.to = fn.to, fn.from
			}
			fn.link.Rate, fn.link.Queue = sim.Gbps, 100
			for range 3 {
				fn.round(fn.from, fn.to)
			}
			f(t, fn)
		})
	}
}

// ask has the receiver send each sender a request.
func (f *funnel) ask(from, to []*app) { f.transferAll(to, from, 100, time.Second) }

// round has the senders all answer a request, and returns how long the last took.
func (f *funnel) round(from, to []*app) time.Duration {
	f.t.Helper()
	f.Run(2 * ms)
	f.ask(from, to)
	return f.transferAll(from, to, funnelSize, 5*time.Second)
}

func TestFanInFillsTheLinkAndWastesLittle(t *testing.T) {
	eachFunnel(t, func(t *testing.T, f *funnel) {
		const rounds, payload = 4, funnelSenders * funnelSize
		before := f.link.Bytes
		var took time.Duration
		for range rounds {
			took += f.round(f.from, f.to)
		}
		assert.Less(t, took, sim.Gbps.Time(rounds*payload)*8/5)
		assert.Less(t, float64(f.link.Bytes-before)/(rounds*payload), 1.5, "wire bytes for each byte")
	})
}

func TestCreditArrivesWithARequestOfAnySize(t *testing.T) {
	for _, size := range []int{100, 1150, 1500, 5000, 20_000} {
		t.Run(strconv.Itoa(size), func(t *testing.T) {
			w := newWorld(t, setup{link: sim.Conditions{Delay: 50 * us, MTU: 1500}})
			g := w.manyServers(funnelSenders)
			link := w.net.Bottleneck[sim.ToClient]
			link.Rate, link.Queue = sim.Gbps, 500          // room for all the reports, but not for the replies
			w.net.Bottleneck[sim.ToServer].Rate = sim.Gbps // so that packets arrive one by one
			w.Run(10 * ms)
			for _, server := range g.servers {
				server.then = func() {
					if server.got == size && server.toWrite == 0 {
						server.send(funnelSize)
					}
				}
			}
			w.transferAll(g.clients, g.servers, size, time.Second)
			w.await(time.Second, "replies", allArrived(g.servers, g.clients))
			assert.Equal(t, funnelSize, g.clients[0].got)
			assert.Zero(t, link.Overflows)
		})
	}
}

func TestFanInGoesShortestFirst(t *testing.T) {
	eachFunnel(t, func(t *testing.T, f *funnel) {
		const last = funnelSenders - 1
		f.ask(f.from, f.to)
		sendAll(f.from[:last], funnelSize)
		f.Run(ms)
		assert.True(t, slices.ContainsFunc(f.from, func(a *app) bool { return a.Stats().Limit == congestion.ByCredit }))
		assert.Less(t, f.transfer(f.from[last], f.to[last], 15*kib, time.Second), sim.Gbps.Time(last*funnelSize)/4)
		f.await(time.Second, "the longer messages", allArrived(f.from, f.to))
	})
}

func TestFanInOfShortMessagesStarvesNoLongerOne(t *testing.T) {
	eachFunnel(t, func(t *testing.T, f *funnel) {
		const short = 20 * kib
		for i, to := range f.to[1:] {
			to.then = func() {
				if from := f.from[1+i]; to.got == from.toWrite {
					from.send(short)
				}
			}
			to.run()
		}
		f.Run(10 * ms)
		assert.Less(t, f.transfer(f.from[0], f.to[0], 90*kib, time.Second), 50*ms)
	})
}

// firstGrantee starts a round, and returns the first packet that asks for a grant.
func (f *funnel) firstGrantee() (model *sim.Packet, session framing.Header) {
	f.eachFrame(func(d sim.Direction, p *sim.Packet, h *framing.Header, sc *framing.Scanner) {
		if model == nil && d == f.direction && sc.Kind == wire.KindBacklog {
			model, session = p.Clone(), *h
		}
	})
	f.ask(f.from, f.to)
	sendAll(f.from, funnelSize)
	f.await(ms, "backlog", func() bool { return model != nil })
	return model, session
}

// silence drops all further packets from an address.
func (f *funnel) silence(addr netip.Addr) {
	f.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return p.Src.Addr() != addr })
}

func (f *funnel) allButOneArrived() bool {
	lacking := 0
	for i, from := range f.from {
		if from.toWrite != f.to[i].got {
			lacking++
		}
	}
	return lacking <= 1
}

func TestDeadGranteeHoldsUpNoOther(t *testing.T) {
	eachFunnel(t, func(t *testing.T, f *funnel) {
		model, _ := f.firstGrantee()
		f.silence(model.Src.Addr())
		assert.Less(t, f.await(5*time.Second, "the others", f.allButOneArrived), 50*ms)
	})
}

func TestSenderThatOnlyAsksHoldsUpNoOther(t *testing.T) {
	for name, backlog := range map[string]int{"much": wire.Unlimited, "little": funnelSize - 10*kib} {
		t.Run(name, func(t *testing.T) {
			eachFunnel(t, func(t *testing.T, f *funnel) {
				model, session := f.firstGrantee()
				f.silence(model.Src.Addr())
				packet := seal(framing.Header{Type: framing.TypeSession, ID: session.ID, Path: session.Path}, wire.AppendBacklog(nil, backlog))
				for i := range time.Duration(1000) {
					f.After(i*ms, func() { f.inject(f.direction, model.Src, model.Dst, packet) })
				}
				assert.Less(t, f.await(5*time.Second, "the others", f.allButOneArrived), 100*ms)
				f.Run(5 * ms)
				sendAll(f.from, funnelSize)
				assert.Less(t, f.await(5*time.Second, "their next messages", f.allButOneArrived), 100*ms)
			})
		})
	}
}

func TestMessageBesideALongFlowGetsItsCredit(t *testing.T) {
	eachFunnel(t, func(t *testing.T, f *funnel) {
		f.ask(f.from, f.to)
		sendAll(f.from, funnelSize)
		f.Run(ms)
		f.from[0].send(2 * mib)
		f.await(time.Second, "a long flow", func() bool { return f.to[0].got > f.from[0].toWrite-3*mib/2 })
		sendAll(f.from[1:], funnelSize)
		f.Run(ms)
		d, err := f.from[0].SendMessage(noise[:funnelSize])
		require.NoError(t, err)
		assert.Less(t, f.await(5*time.Second, "delivery", d.Done), 100*ms)
	})
}
