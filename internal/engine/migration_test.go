package engine_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// ping has the peer of a read one more byte within the limit.
func (w *world) ping(a, b *app, limit time.Duration) { w.t.Helper(); w.transfer(a, b, 1, limit) }

func TestOwnAddressCostsAHealthySessionNothing(t *testing.T) {
	run := func(cfg engine.Config) (entries, packets int) {
		w := newWorld(t, setup{server: cfg, link: sim.Conditions{Delay: 100 * us, MTU: 1500}})
		f := w.watchFlows()
		w.addService(false)
		client, server := w.pair()
		w.call(client, server, mib, time.Second)
		w.Run(time.Minute)
		entries, packets = f.to(serverAddr)
		require.Len(t, f, entries, "nothing goes to another address")
		return entries, packets
	}
	entries, packets := run(engine.Config{})
	wantEntries, wantPackets := run(engine.Config{DisableMigration: true})
	require.Equal(t, wantEntries, entries)
	require.Equal(t, wantPackets, packets)
}

func TestBrieflyUnreadyPodResetsNothing(t *testing.T) {
	for _, rejects := range []bool{true, false} {
		for _, first := range []string{"client", "server", "nobody"} {
			t.Run(fmt.Sprintf("rejects %t, %s writes", rejects, first), func(t *testing.T) {
				w := newWorld(t, setup{})
				s := w.addService(false)
				client, server := w.pair()
				w.Run(10 * time.Second)
				clear(s.through)
				s.unready = func(p *sim.Packet) {
					if rejects {
						p.Refusal().DeliverAt(w.Now()+lan.Delay, w.clientHost)
					}
				}
				limit := map[bool]time.Duration{true: 20 * ms, false: 2 * time.Second}[rejects]
				switch first {
				case "client":
					w.ping(client, server, limit)
				case "server":
					w.transfer(server, client, 200*kib, limit)
				}
				w.Run(3 * time.Second)
				s.unready = nil
				w.call(client, server, mib, time.Second)
				w.pair()
				require.Equal(t, 2, s.pods[0].Totals().Conns)
				w.Run(time.Minute)
				w.call(client, server, mib, time.Second)
			})
		}
	}
}

// Cilium's socket balancer picks a backend anew at every send.
func TestBalancerThatRehashesEveryPortStallsNoCall(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, setup{seed: seed})
		hosts, pods := w.addServers(4)
		backends := 3
		pick := func(client netip.AddrPort) netip.AddrPort { return pods[int(client.Port())%backends] }
		through := make(map[[2]netip.AddrPort]bool)
		w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
			if d == sim.ToServer {
				balanced := p.Dst == serverAddr
				if balanced {
					p.Dst = pick(p.Src)
				}
				through[[2]netip.AddrPort{p.Src, p.Dst}] = balanced
			} else if through[[2]netip.AddrPort{p.Dst, p.Src}] {
				p.Src = serverAddr
			}
			return true
		})
		var pairs [][2]*app
		for range 6 {
			client, server := w.pair()
			pairs = append(pairs, [2]*app{client, server})
		}
		w.Run(time.Second)
		backends = len(hosts)
		for range 20 {
			for _, p := range pairs {
				w.call(p[0], p[1], kib, 20*ms)
			}
			w.Run(10 * ms)
		}
	}
}

func TestClosingServerMovesItsClientsAndFreesItsPort(t *testing.T) {
	for _, ports := range []int{0, 1, 32} {
		for _, behindService := range []bool{false, true} {
			w := newWorld(t, setup{client: engine.Config{Paths: ports}})
			old := w.server
			if behindService {
				old = w.addService(false).pods[0]
			}
			client, server := w.pair()
			w.Run(time.Second)
			server.send(2 * mib)
			old.Migrate()
			w.await(20*ms, "free port", old.Vacate)
			if !behindService {
				successor := w.listen(w.serverHost)
				w.pair()
				require.Equal(t, 1, successor.Totals().Conns)
			}
			w.call(client, server, mib, time.Second)
			w.Run(time.Minute)
			w.call(client, server, mib, time.Second)
			for _, p := range client.Stats().Paths {
				require.True(t, p.Up)
				require.Equal(t, old.Addr.Addr(), p.Route.Remote.Addr())
				require.NotEqual(t, serverAddr.Port(), p.Route.Remote.Port())
			}
		}
	}
}

func TestRolloutLooksLikeNoNetworkFault(t *testing.T) {
	for _, closes := range []bool{true, false} {
		for _, busy := range []bool{true, false} {
			for _, icmpInterval := range []time.Duration{0, time.Second} {
				t.Run(fmt.Sprintf("closes %t, busy %t, ICMP every %v", closes, busy, icmpInterval), func(t *testing.T) {
					var log bytes.Buffer
					cfg := engine.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}
					w := newWorld(t, setup{client: cfg, server: cfg})
					w.serverHost.ICMPInterval = icmpInterval
					old, leave := w.server, func() { w.server.Migrate(); w.await(20*ms, "free port", w.server.Vacate) }
					if !closes {
						s := w.addService(false)
						old, leave = s.pods[0], func() { s.roll() }
					}
					client, server := w.pair()
					w.Run(time.Second)
					if busy {
						server.send(2 * mib)
						w.Run(ms)
					}
					leave()
					for range 5 {
						w.Run(time.Second)
						w.call(client, server, 100*kib, time.Second)
					}
					require.NotContains(t, log.String(), `msg="path `)
					require.Zero(t, w.client.Totals().PathsReplaced+old.Totals().PathsReplaced)
				})
			}
		}
	}
}

func TestClosingServerKeepsItsPortForClientsThatCannotMove(t *testing.T) {
	for name, hinder := range map[string]func(*world){
		"firewall": func(w *world) {
			w.addFilter(func(d sim.Direction, p *sim.Packet) bool { return d == sim.ToClient || p.Dst == serverAddr })
		},
		"released client": func(w *world) {
			w.censor(sim.ToServer, wire.Migration)
			w.eachFrame(func(_ sim.Direction, _ *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
				var a wire.Announce
				require.NotEqual(t, wire.KindAddress, sc.Kind)
				require.False(t, sc.Kind == wire.KindAnnounce && a.Parse(sc.Optional) && a.Direct.IsValid())
			})
		},
		"client with migration off": func(w *world) {
			w.client = w.clientHost.NewClient(engine.Config{DisableMigration: true}, serverAddr)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{})
			f := w.watchFlows()
			hinder(w)
			client, server := w.pair()
			w.server.Migrate()
			for range 30 {
				w.Run(time.Second)
				w.call(client, server, 10*kib, 10*ms)
				require.False(t, w.server.Vacate())
			}
			entries, _ := f.to(serverAddr)
			require.LessOrEqual(t, len(f)-entries, 12, "hellos to the private port")
		})
	}
}

// A NetworkPolicy often admits only the port of the Service.
func TestPodWhosePrivatePortIsBlockedStillOutlastsTheService(t *testing.T) {
	w := newWorld(t, setup{})
	s := w.addService(false)
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		return d == sim.ToClient || p.Dst.Port() == serverAddr.Port()
	})
	client, server := w.pair()
	s.pods[0].Migrate()
	w.Run(time.Second)
	s.roll()
	w.call(client, server, mib, time.Second)
	w.Run(time.Minute)
	w.call(client, server, mib, time.Second)
}

func TestKilledPeerIsNoticedByItsClosedPorts(t *testing.T) {
	for _, unquoted := range []bool{false, true} {
		for _, idle := range []time.Duration{10 * ms, time.Minute} {
			for writes, limit := range map[int]time.Duration{0: 5 * time.Second, 1: 1100 * ms, mib: 1100 * ms} {
				eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
					a.host().Unquoted, b.host().ICMPInterval = unquoted, time.Second
					w.Run(idle)
					before, _ := w.wire(b.direction)
					w.await(5*time.Second, "keep-alive", func() bool { n, _ := w.wire(b.direction); return n > before })
					b.host().Kill()
					a.send(writes)
					w.await(limit, "reset", a.readEnded)
					require.ErrorIs(t, a.readErr, engine.ErrReset)
				})
			}
		}
	}
}

func TestICMPErrorsEndNoSessionWhosePeerLives(t *testing.T) {
	for name, c := range map[string]struct {
		spoil            func(icmp *sim.Packet)
		paused, unquoted bool
	}{
		"another ID":        {spoil: func(p *sim.Packet) { p.Data[6]++ }, paused: true},
		"no ID":             {spoil: func(p *sim.Packet) { p.Data = p.Data[:0] }, paused: true},
		"another port":      {spoil: func(p *sim.Packet) { p.Src = netip.AddrPortFrom(p.Src.Addr(), 9) }, paused: true},
		"host unreachable":  {spoil: func(p *sim.Packet) { p.Unreachable = true }, paused: true},
		"only a four-tuple": {spoil: func(*sim.Packet) {}, unquoted: true},
	} {
		t.Run(name, func(t *testing.T) {
			eachEnd(t, setup{}, func(_ *testing.T, w *world, a, b *app) {
				r := w.record()
				w.transfer(a, b, 200*kib, time.Second)
				w.Run(10 * ms)
				r.stopped, a.host().Unquoted = true, c.unquoted
				if c.paused {
					b.host().Pause()
				}
				for _, p := range r.packets[a.direction] {
					icmp := p.Refusal()
					c.spoil(icmp)
					icmp.DeliverAt(w.Now(), a.host())
				}
				w.Run(3 * time.Second)
				b.host().Resume()
				w.call(a, b, 100, time.Second)
			})
		})
	}
}

// The server goes on using a replaced port for as long as it has not had the Join.
func TestPortThatALiveClientHasReplacedEndsNothing(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.Run(time.Second)
	blocked, joinsLost := server.Stats().Paths[0].Route.Remote, true
	w.eachFrame(func(_ sim.Direction, p *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
		if sc.Kind == framing.KindJoin && joinsLost {
			p.Data[0]++ // spoils the checksum
		}
	})
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return p.Src != blocked || p.Refused })
	client.writeSize, client.writeGap = kib, ms
	client.send(mib)
	w.await(time.Second, "replacement", func() bool { return w.client.Totals().PathsReplaced > 0 })
	w.clientHost.Pause()
	server.send(100 * kib)
	w.Run(3 * time.Second)
	joinsLost = false
	w.clientHost.Resume()
	w.transfer(server, client, 0, 2*time.Second)
}

func TestServerThatDiesWhileItsClientMovesIsNoticed(t *testing.T) {
	for after := time.Duration(0); after < ms; after += 25 * us {
		w := newWorld(t, setup{seed: uint64(after)})
		w.serverHost.ICMPInterval = time.Second
		w.net.Paths[0].Set(func(c *sim.Conditions) { c.Delay /= 4 }) // so that answers come one by one
		client, _ := w.pair()
		w.Run(time.Second)
		w.server.Migrate()
		w.Run(after)
		w.server.Kill()
		client.send(1)
		w.await(1500*ms, "reset", client.readEnded)
	}
}

func TestKilledServerWithADirectAddressIsNoticed(t *testing.T) {
	w := newWorld(t, setup{server: engine.Config{ServerPorts: []uint16{4001}, Direct: netip.MustParseAddrPort("[::]:4001")}})
	w.serverHost.ICMPInterval = time.Second
	client, _ := w.pair()
	w.Run(time.Second)
	w.server.Kill()
	client.send(1)
	w.await(1100*ms, "reset", client.readEnded)
}

// The host sends one ICMP error a second, and hellos must not take them all.
func TestServerThatDiesDuringAnOutageIsNoticed(t *testing.T) {
	for seed := range uint64(40) {
		w := newWorld(t, setup{seed: seed})
		w.serverHost.ICMPInterval = time.Second
		client, server := w.pair()
		w.call(client, server, 100, time.Second)
		w.Run(100 * ms)
		w.setDead(true)
		client.send(100)
		w.server.Kill()
		w.Run(300*ms + time.Duration(seed)*25*ms)
		w.setDead(false)
		w.clientHost.NewClient(engine.Config{}, serverAddr).Dial() // uses up the host's first errors
		w.await(3*time.Second, "reset", client.readEnded)
	}
}
