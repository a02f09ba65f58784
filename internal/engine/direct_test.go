package engine_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// service leads serverAddr to one pod at a time, and forgets its flows when that
// changes, as kube-proxy does.
type service struct {
	w       *world
	direct  bool              // each pod names its own address as the direct one
	unready func(*sim.Packet) // if set, the rule is gone, and this gets what is sent to serverAddr
	pods    []*sim.Server
	through map[netip.AddrPort]bool // the client's ports that have used serverAddr
}

func (w *world) addService(direct bool) *service {
	s := &service{w: w, direct: direct}
	s.roll()
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		switch pod := s.pods[len(s.pods)-1].Addr; {
		case d == sim.ToServer && p.Dst == serverAddr && s.unready != nil:
			s.unready(p)
			return false
		case d == sim.ToServer && p.Dst == serverAddr:
			s.through[p.Src], p.Dst = true, pod
		case d == sim.ToServer:
			delete(s.through, p.Src)
		case p.Src == pod && s.through[p.Dst]:
			p.Src = serverAddr
		}
		return true
	})
	return s
}

// roll starts a new pod in place of the present one, which goes on running.
func (s *service) roll() {
	ip := serverAddr.Addr()
	for range len(s.pods) + 1 {
		ip = ip.Next()
	}
	if s.direct {
		s.w.cfg.server.Direct = netip.AddrPortFrom(ip, serverAddr.Port())
	}
	s.pods, s.through = append(s.pods, s.w.listen(s.w.net.AddServerHost(ip))), make(map[netip.AddrPort]bool)
}

func pathsTo(c *app, addr netip.AddrPort) (n int) {
	for _, p := range c.Stats().Paths {
		if p.Up && p.Route.Remote == addr {
			n++
		}
	}
	return n
}

func TestConnectionsOutlastTheService(t *testing.T) {
	t.Run("own address", func(t *testing.T) { outlastTheService(t, false) })
	t.Run("direct address", func(t *testing.T) { outlastTheService(t, true) })
}

func outlastTheService(t *testing.T, direct bool) {
	for _, ports := range []int{0, 1, 32} {
		for _, after := range []time.Duration{0, 10 * ms, time.Minute} {
			w := newWorld(t, setup{client: engine.Config{Paths: ports}})
			s := w.addService(direct)
			client, server := w.pair()
			w.Run(after)
			server.send(2 * mib)
			s.roll()
			w.call(client, server, mib, time.Second)

			fresh, _ := w.pair()
			require.Equal(t, 1, s.pods[1].Totals().Conns, "new connections follow the service")
			w.Run(time.Minute)
			w.call(client, server, mib, time.Second)
			require.Equal(t, len(client.Stats().Paths), pathsTo(client, s.pods[0].Addr), "%d ports, after %v", ports, after)
			require.Positive(t, pathsTo(fresh, serverAddr))

			s.pods[0].Kill()
			client.send(1)
			w.await(2*time.Second, "reset", client.readEnded)
			require.ErrorIs(t, client.readErr, engine.ErrReset)
		}
	}
}

func TestDrainingSessionLeavesADialAsManyPortsToTry(t *testing.T) {
	w := newWorld(t, setup{})
	s := w.addService(true)
	client, server := w.pair()
	w.call(client, server, mib, time.Second)
	s.roll()
	w.call(client, server, mib, time.Second)
	s.pods[1].Kill()
	tried := make(map[netip.AddrPort]bool)
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool {
		if p.Dst == s.pods[1].Addr {
			tried[p.Src] = true
		}
		return p.Dst != s.pods[1].Addr
	})
	w.failedDial(engine.ErrTimeout)
	require.GreaterOrEqual(t, len(tried), 40)
}

func TestServerCannotAimItsClientsAtAnother(t *testing.T) {
	other := netip.MustParseAddrPort("203.0.113.9:4000")
	for _, listening := range []bool{false, true} {
		w := newWorld(t, setup{server: engine.Config{Direct: other}})
		if listening { // another instance
			w.net.AddServerHost(other.Addr()).Listen(engine.Config{}, other.Port(), func(*sim.Conn) { t.Error("it was asked for a connection") })
		}
		sent := w.bytesTo(other)
		client, server := w.pair()
		for range 60 {
			w.transfer(client, server, 100*kib, 10*ms)
			w.Run(time.Second)
		}
		require.Positive(t, *sent)
		require.LessOrEqual(t, *sent, 12*47, "a dozen hellos")
		require.Equal(t, 1, w.client.Totals().Sessions)
	}
}

func TestManyInstancesShareOneLimitOnHellosToOthers(t *testing.T) {
	other := netip.MustParseAddrPort("192.0.2.200:9")
	w := newWorld(t, setup{server: engine.Config{Direct: other}})
	sent := w.bytesTo(other)
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return p.Dst != other })
	w.addBalancer(50)
	for range 100 {
		w.connect()
		w.Run(100 * ms)
	}
	require.Greater(t, w.client.Totals().Sessions, 20)
	require.LessOrEqual(t, *sent, (16+11)*47, "a burst, and then one hello a second")
}

func TestDirectAddressMustBeOneThatAnotherHostCanHave(t *testing.T) {
	for _, addr := range []string{"127.0.0.1:22", "[::1]:22", "224.0.0.1:9", "255.255.255.255:9", "169.254.1.1:9", "[fe80::1]:9", "203.0.113.9:0"} {
		w := newWorld(t, setup{server: engine.Config{Direct: netip.MustParseAddrPort(addr)}})
		f := w.watchFlows()
		client, server := w.pair()
		w.call(client, server, 100, time.Second)
		w.Run(time.Second)
		entries, _ := f.to(serverAddr)
		require.Len(t, f, entries, addr)
	}
}

func TestDirectAddressWithoutAnIPIsOnTheDialledHost(t *testing.T) {
	w := newWorld(t, setup{server: engine.Config{ServerPorts: []uint16{4001}, Direct: netip.MustParseAddrPort("[::]:4001")}})
	client, _ := w.pair()
	w.Run(100 * ms)
	require.Equal(t, 4, pathsTo(client, netip.AddrPortFrom(serverAddr.Addr(), 4001)))
	require.Equal(t, 8, pathsTo(client, serverAddr))
}
