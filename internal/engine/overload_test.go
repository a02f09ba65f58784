package engine_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// Many sessions time out together behind one busy host. Their probes must not
// keep it busy once the load has fallen.
func TestBusyHostRecoversFromAStall(t *testing.T) {
	const servers, gap = 400, 500 * us // between calls, of about four packets each way
	var ips []netip.Addr
	for i := range servers {
		ips = append(ips, netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}))
	}
	w := newWorld(t, setup{link: sim.Conditions{Delay: 20 * us}, serverIPs: ips})
	var clients []*app
	for _, ip := range ips {
		client, server := w.pairWith(netip.AddrPortFrom(ip, serverAddr.Port()))
		clients = append(clients, client)
		server.then = func() {
			server.toWrite = server.got
			server.write()
		}
	}
	w.Run(2 * time.Second)
	w.serverHost.ReceiveCost = func([]byte) time.Duration { return gap / 6 }
	load := func(length time.Duration) {
		for range length / gap {
			clients[w.Rand.IntN(servers)].send(100)
			w.Run(gap)
		}
	}
	load(300 * ms)
	w.serverHost.Pause()
	load(300 * ms)
	w.serverHost.Resume()
	load(2500 * ms)

	clients[0].send(100)
	w.await(20*ms, "prompt answer", func() bool { return clients[0].got == clients[0].toWrite })
}
