package engine_test

import (
	"bytes"
	"log/slog"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

func TestBalancerSpreadsConnectionsAndResetsNone(t *testing.T) {
	const backends, dials = 5, 60
	for seed := range uint64(5) {
		w := newWorld(t, setup{seed: seed})
		b := w.addBalancer(backends)
		w.setLoss(0.02)
		var pairs [][2]*app
		for range dials {
			client, server := w.pair()
			pairs = append(pairs, [2]*app{client, server})
			w.Run(2 * ms)
		}
		w.Run(time.Minute)
		for _, p := range pairs {
			w.call(p[0], p[1], 10*kib, time.Second)
		}
		require.Len(t, w.accepted, dials)
		for i, backend := range b.backends {
			require.GreaterOrEqual(t, backend.Totals().Conns, dials/backends/2, "seed %d, backend %d", seed, i)
		}
	}
}

func TestBalancerThatGivesEachPortItsOwnBackend(t *testing.T) {
	const backends = 100
	w := newWorld(t, setup{})
	b := w.addBalancer(backends)
	b.pick = func() int { return len(b.flows) % backends }
	client, server := w.pair()
	require.Len(t, client.Stats().Paths, 1)
	w.setLoss(0.02)
	w.call(client, server, 2*mib, 5*time.Second)
	w.Run(time.Minute)
	w.call(client, server, 100, time.Second)
	require.Len(t, w.accepted, 1)
}

func TestBalancerThatMovesPortsResetsNothing(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(t, setup{seed: seed})
		b := w.addBalancer(2)
		client, server := w.pair()
		w.call(client, server, 100*kib, time.Second)
		server.send(mib)
		w.Run(ms)
		clear(b.flows)
		w.call(client, server, 100, 3*time.Second)
		w.Run(time.Minute)
		w.call(client, server, 100, time.Second)
	}
}

func TestBalancerWithBackendsDownOrClosing(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(t, setup{seed: seed})
		b := w.addBalancer(3)
		b.pick = func() int { return (len(b.flows) + int(seed)) % 3 }
		b.backends[0].Kill()
		b.backends[1].StopAccepting()
		for range 5 {
			client, server := w.pair()
			w.call(client, server, 100, time.Second)
		}
		require.Equal(t, 5, b.backends[2].Totals().Conns)
	}
}

func TestLossOfOneBackendSparesTheOthers(t *testing.T) {
	w := newWorld(t, setup{})
	b := w.addBalancer(2)
	var clients []*app
	for range 10 {
		client, _ := w.pair()
		clients = append(clients, client)
		w.Run(ms)
	}
	doomed := b.backends[0].Totals().Conns
	require.Positive(t, doomed)
	b.backends[0].Kill()
	for _, c := range clients {
		c.send(1)
	}
	w.Run(3 * time.Second)
	for _, c := range clients {
		if c.Err() != nil {
			require.ErrorIs(t, c.Err(), engine.ErrReset)
			doomed--
		}
	}
	require.Zero(t, doomed)
}

func TestNATChangesPortsMidStream(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		for _, d := range []sim.Direction{sim.ToServer, sim.ToClient} {
			w := newWorld(t, setup{client: cfg, server: cfg})
			n := w.addNAT(30 * time.Second)
			from, to := w.pair()
			if d == sim.ToClient {
				from, to = to, from
			}
			route := w.accepted[0].Route()
			from.send(2 * mib)
			w.await(time.Second, "start", func() bool { return to.got > 300*kib })
			n.forget()
			w.transfer(from, to, 0, time.Second)
			require.Equal(t, route, w.accepted[0].Route(), "addresses never change")
		}
	})
}

func TestIdleConnectionKeepsItsNATMappings(t *testing.T) {
	w := newWorld(t, setup{})
	n := w.addNAT(30 * time.Second)
	client, server := w.pair()
	w.Run(10 * time.Minute)
	require.Zero(t, n.expired)
	w.transfer(server, client, 100, ms)

	// The server cannot reach a client that moved in silence, until that speaks.
	n.forget()
	w.transfer(server, client, 100, 6*time.Second)
}

// The new route takes the server's unanswered probes out of flight, so no ACK for them can come.
func TestServerRecoversWhenItsOnlyPathMovesDuringAnOutage(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, setup{seed: seed, client: engine.Config{Paths: 1}})
		n := w.addNAT(30 * time.Second)
		client, _ := w.pair()
		w.Run(time.Second)
		w.setDead(true)
		w.Run(5*time.Second + time.Duration(seed)*50*ms)
		n.forget()
		w.setDead(false)
		w.Run(5 * time.Second)
		require.NoError(t, client.Err())
		require.False(t, w.server.Engine.Stalled(), "seed %d", seed)
	}
}

func TestServerAnswersFromTheAddressThatWasDialled(t *testing.T) {
	second := serverAddr.Addr().Next()
	w := newWorld(t, setup{serverIPs: []netip.Addr{second}})
	client, server := w.pairFrom(w.clientHost.NewClient(engine.Config{}, netip.AddrPortFrom(second, serverAddr.Port())))
	w.call(client, server, 100*kib, 10*ms)
	require.Equal(t, second, server.Route().Local)
}

func TestMTUStartsSafeAndClimbs(t *testing.T) {
	for mtu, least := range map[int]int{1280: 1200, 1400: 1300, 1500: 1450, 9000: 8500} {
		w := newWorld(t, setup{})
		w.setMTU(mtu)
		client, server := w.pair()
		require.LessOrEqual(t, client.Stats().MTU, 1280)
		for range 40 {
			w.call(client, server, 90*kib, 10*ms)
		}
		stats := server.Stats()
		require.GreaterOrEqual(t, stats.MTU, least)
		require.LessOrEqual(t, stats.MTU, mtu)
		require.Zero(t, stats.PacketsLost, "only probes may be too large")
	}
}

func TestMTUFallsMidTransfer(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		for _, mtu := range []int{1500, 9000} {
			link := lan
			link.MTU = mtu
			eachEnd(t, setup{link: link, client: cfg, server: cfg}, func(t *testing.T, w *world, from, to *app) {
				from.send(2 * mib)
				w.await(time.Second, "larger packets", func() bool { return from.Stats().MTU > mtu*9/10 })
				w.setMTU(1280)
				w.transfer(from, to, 100*kib, time.Second)
				require.LessOrEqual(t, from.Stats().MTU, 1280)
			})
		}
	})
}

func TestMTUFallsBetweenCalls(t *testing.T) {
	for _, size := range []int{1300, 4 * kib, 90 * kib} {
		w := newWorld(t, setup{})
		client, server := w.pair()
		w.call(client, server, mib, time.Second)
		w.Run(time.Second)
		w.setMTU(1280)
		for range 20 {
			w.call(client, server, size, time.Second)
		}

		w.setMTU(1500)
		for range 10 {
			w.Run(time.Minute)
			w.call(client, server, 100*kib, time.Second)
		}
		require.Greater(t, server.Stats().MTU, 1400, "the search resumes")
	}
}

func TestMTUFallsOnOnePath(t *testing.T) {
	for seed := range uint64(5) {
		w := newWorld(t, setup{seed: seed})
		client, server := w.pair()
		w.call(client, server, mib, time.Second)
		w.net.Paths[0].Set(func(c *sim.Conditions) { c.MTU = 1280 })
		for range 50 {
			w.call(client, server, 30*kib, time.Second)
		}
	}
}

func TestDeadPathFailsNoCallAndLosesItsTraffic(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, setup{seed: seed})
		client, server := w.pair()
		w.call(client, server, mib, time.Second)
		dead := w.net.Paths[0]
		dead.Set(func(c *sim.Conditions) { c.Dead = true })
		calls := func() {
			for range 100 {
				w.call(client, server, 10*kib, 20*ms)
				w.Run(2 * ms)
			}
		}
		calls()
		before := dead[sim.ToClient].Bytes
		calls()
		require.Less(t, dead[sim.ToClient].Bytes-before, 100*10*kib/20, "seed %d", seed)
	}
}

// The receiver sends nothing counted, and hears the sender's probes all the while.
func TestReceiverLearnsThatItsReportsAreLost(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.call(client, server, 10*kib, time.Second)
	w.Run(10 * ms)
	port := server.Stats().Paths[7].Route.Remote.Port() // the only way to the server, and no way back
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToServer {
			return p.Src.Port() == port
		}
		return p.Dst.Port() != port
	})
	w.transfer(server, client, 2*mib, 3*time.Second)
}

func TestScarceSocketsDegradeQuietly(t *testing.T) {
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	w := newWorld(t, setup{client: engine.Config{Logger: logger}})
	w.clientHost.MaxSockets = 1
	client, server := w.pair()
	for range 100 {
		w.call(client, server, 20*kib, 100*ms)
		w.Run(200 * ms)
	}
	require.Equal(t, 1, strings.Count(log.String(), "\n"), log.String())

	c := w.clientHost.NewClient(engine.Config{}, serverAddr).Dial()
	w.await(100*ms, "failure without any socket", c.Done)
	require.ErrorContains(t, c.Err(), "sockets")
	w.call(client, server, 100, 10*ms)
}

func TestSmallSocketBuffers(t *testing.T) {
	w := newWorld(t, setup{})
	w.clientHost.Buffer, w.clientHost.Wakeup = 90, 500*us
	client, server := w.pair()
	w.transfer(server, client, 8*mib, 500*ms)
	require.Less(t, server.Stats().WireBytesSent, uint64(12*mib))
}

func TestExplicitRoutes(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		// The server's address picks the path.
		spines := []netip.Addr{serverAddr.Addr()}
		for range 3 {
			spines = append(spines, spines[len(spines)-1].Next())
		}
		dialer := cfg
		for _, addr := range spines {
			dialer.Routes = append(dialer.Routes, engine.AddrPair{Local: natIP, Remote: addr})
		}
		w := newWorld(t, setup{client: dialer, server: cfg, serverIPs: spines[1:]})
		w.net.Route = func(d sim.Direction, p *sim.Packet) int {
			server := [...]netip.AddrPort{p.Dst, p.Src}[d]
			return int(server.Addr().As4()[3] - spines[0].As4()[3])
		}
		client, server := w.pair()
		require.Equal(t, natIP, server.Route().Remote.Addr())
		carries := func(p sim.Path) bool {
			before := p[sim.ToClient].Bytes
			for range 10 {
				w.call(client, server, 90*kib, 100*ms)
			}
			return p[sim.ToClient].Bytes-before > 50*kib
		}
		for i, p := range w.net.Paths {
			require.True(t, carries(p), "path %d", i)
		}

		failing := w.net.Paths[0]
		failing.Set(func(c *sim.Conditions) { c.Dead = true })
		for range 50 {
			w.call(client, server, 20*kib, 100*ms)
			w.Run(20 * ms)
		}
		failing.Set(func(c *sim.Conditions) { c.Dead = false })
		for range 150 {
			w.call(client, server, 100, 100*ms)
			w.Run(100 * ms)
		}
		require.True(t, carries(failing), "a route that heals is used again")
	})
}

func TestServerPorts(t *testing.T) {
	ports := []uint16{4001, 4002, 4003}
	cfg := engine.Config{ServerPorts: ports}
	w := newWorld(t, setup{client: cfg, server: cfg})
	client, server := w.pair()
	w.call(client, server, 100, 10*ms)
	used := make(map[uint16]bool)
	for _, p := range client.Stats().Paths {
		used[p.Route.Remote.Port()] = p.Up
	}
	require.Equal(t, map[uint16]bool{4000: true, 4001: true, 4002: true, 4003: true}, used)
}

func TestServerPortsThatAreClosedDoNoHarm(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, setup{seed: seed, client: engine.Config{ServerPorts: []uint16{4001, 4002, 4003}}})
		client, server := w.pair()
		for range 50 {
			w.call(client, server, 20*kib, 10*ms)
			w.Run(100 * ms)
		}
		w.connect()
	}
}

func TestDialLeavesABackendThatVanished(t *testing.T) {
	w := newWorld(t, setup{})
	b := w.addBalancer(2)
	b.pick = func() int { return 0 }
	w.connect()
	w.Run(time.Second)
	b.pick = func() int { return 1 }
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return p.Dst != b.backends[0].Addr })

	c := w.client.Dial()
	w.await(2*time.Second, "connection", c.Established)
	require.Len(t, w.accepted, 2)
}

func TestIdleSessionsGiveUpTheirPorts(t *testing.T) {
	heavy(t)
	w := newWorld(t, setup{})
	b := w.addBalancer(100)
	kept, _ := w.connect()
	for range 600 {
		c, _ := w.connect()
		_, err := c.Write([]byte("x"))
		require.NoError(t, err)
		w.Run(20 * ms)
		c.Close()
	}
	dead := maps.Clone(b.flows)
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool {
		_, old := dead[p.Src]
		return !old
	})

	_, err := kept.Write([]byte("y"))
	require.NoError(t, err)
	w.await(engine.DefaultPeerTimeout, "delivery over a fresh port", func() bool { return kept.Unacked() == 0 })
	require.NoError(t, kept.Err())
}
