package engine_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

func (w *world) countHellos() *int {
	n := new(int)
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool {
		var h framing.Header
		if _, err := h.Parse(p.Data); err == nil && h.Type == framing.TypeHello && !p.Refused {
			*n++
		}
		return true
	})
	return n
}

// Each client makes three calls a second. A call takes two packets of the client's at least.
func TestStoppedServerGetsNoMoreHellosThanCallsCost(t *testing.T) {
	const clients, stop, callPackets = 20, 2 * time.Second, 2 * 3 * 2
	for name, stopServer := range map[string]func(*world){
		"stopped": func(w *world) { w.serverHost.Pause(); w.Run(stop) },
		"running now and then": func(w *world) {
			for range 5 {
				w.serverHost.Pause()
				w.Run(stop/5 - ms)
				w.serverHost.Resume()
				w.Run(ms)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{})
			var pairs [][2]*app
			for range clients {
				client, server := w.pairFrom(w.clientHost.NewClient(engine.Config{}, serverAddr))
				client.writeSize, client.writeGap = 100, time.Second/3
				pairs = append(pairs, [2]*app{client, server})
			}
			w.Run(time.Second)
			hellos := w.countHellos()
			for _, p := range pairs {
				p[0].send(900)
			}
			stopServer(w)
			w.serverHost.Resume()
			for _, p := range pairs {
				w.transfer(p[0], p[1], 0, time.Second)
			}
			t.Logf("%d hellos for each client", *hellos/clients)
			assert.LessOrEqual(t, *hellos, clients*callPackets)
		})
	}
}

func TestDialsToAStoppedServerSendFewHellos(t *testing.T) {
	w := newWorld(t, setup{})
	hellos := w.countHellos()
	w.serverHost.Pause()
	for range 2 {
		c := w.client.Dial()
		w.Run(time.Second)
		c.Abort()
	}
	assert.LessOrEqual(t, *hellos, 3*engine.InitialPaths)
	w.serverHost.Resume()
	w.await(10*ms, "connection", w.client.Dial().Established)
}

func TestEachOfManyServersCostsTheSame(t *testing.T) {
	heavy(t)
	cost := func(n int) float64 {
		ips := make([]netip.Addr, n)
		for i := range ips {
			ips[i] = netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)})
		}
		w := newWorld(t, setup{serverIPs: ips})
		for _, ip := range ips {
			client, server := w.pairWith(netip.AddrPortFrom(ip, serverAddr.Port()))
			w.call(client, server, 100, 10*ms)
		}
		require.LessOrEqual(t, w.clientHost.Sockets(), 46)
		sent, _ := w.wire(sim.ToServer)
		received, _ := w.wire(sim.ToClient)
		return float64(sent+received) / float64(n)
	}
	few, many := cost(1000), cost(10_000)
	t.Logf("%.1f and %.1f packets for each", few, many)
	assert.Less(t, many, 1.2*few)
}

// The backend sees only the client's port, so the balancer cannot tell for which of its
// addresses an answer is meant.
func TestManyAddressesOfOneBackend(t *testing.T) {
	for _, clash := range []string{"dropped", "first wins", "last wins"} {
		t.Run(clash, func(t *testing.T) {
			w := newWorld(t, setup{})
			fronts := make(map[netip.AddrPort]netip.AddrPort) // by the client's port
			w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
				if d == sim.ToClient {
					p.Src = fronts[p.Dst]
					return true
				}
				if _, used := fronts[p.Src]; !used || clash == "last wins" {
					fronts[p.Src] = p.Dst
				}
				passes := clash != "dropped" || fronts[p.Src] == p.Dst
				p.Dst = serverAddr
				return passes
			})
			var pairs [][2]*app
			for i := range byte(20) {
				start := w.Now()
				client, server := w.pairWith(netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, i}), 80))
				require.Less(t, w.Now()-start, 100*ms)
				pairs = append(pairs, [2]*app{client, server})
			}
			for range 2 {
				for _, p := range pairs {
					w.call(p[0], p[1], 100*kib, time.Second)
				}
				w.Run(time.Minute)
			}
		})
	}
}

func TestFewPathsLetManyClientsShareASmallNAT(t *testing.T) {
	w := newWorld(t, setup{})
	mapped := make(map[netip.AddrPort]bool)
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToServer && len(mapped) < 64 {
			mapped[p.Src] = true
		}
		return d == sim.ToClient || mapped[p.Src]
	})
	for range 20 {
		client, server := w.pairFrom(w.clientHost.NewClient(engine.Config{Paths: 2}, serverAddr))
		w.call(client, server, 100*kib, time.Second)
	}
}

func TestRoutesToOneServerDoNotTakeTheDialsOfAnother(t *testing.T) {
	alias := serverAddr.Addr().Next()
	w := newWorld(t, setup{serverIPs: []netip.Addr{alias}, client: engine.Config{Routes: []engine.AddrPair{{Remote: serverAddr.Addr()}}}})
	hosts, others := w.addServers(2)
	client, _ := w.pairWith(others[0])
	require.Equal(t, others[0], client.Route().Remote)
	require.Zero(t, w.server.Totals().Sessions)

	client, _ = w.pairWith(netip.AddrPortFrom(alias, serverAddr.Port()))
	require.Equal(t, serverAddr, client.Route().Remote, "the same server is reached over the route")

	hosts[1].Kill()
	c := w.client.DialTo(others[1])
	w.await(time.Second, "refusal", c.Done)
	require.ErrorIs(t, c.Err(), engine.ErrRefused)
}

func TestLocalAddressKeepsAllPaths(t *testing.T) {
	w := newWorld(t, setup{client: engine.Config{Local: natIP}})
	client, server := w.pair()
	w.call(client, server, 100, time.Second)
	w.Run(10 * ms)
	require.Len(t, server.Stats().Paths, engine.InitialPaths)
	for _, p := range server.Stats().Paths {
		require.Equal(t, natIP, p.Route.Remote.Addr())
	}
}
