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

// flows counts the packets that clients send on each pair of source port and
// server. A firewall keeps a conntrack entry for each.
type flows map[[2]netip.AddrPort]int

func (w *world) watchFlows() flows {
	f := make(flows)
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToServer && !p.Refused {
			f[[2]netip.AddrPort{p.Src, p.Dst}]++
		}
		return true
	})
	return f
}

func (f flows) to(server netip.AddrPort) (entries, packets int) {
	for flow, n := range f {
		if flow[1] == server {
			entries, packets = entries+1, packets+n
		}
	}
	return entries, packets
}

// addServers starts servers on hosts of their own.
func (w *world) addServers(n int) (hosts []*sim.Host, addrs []netip.AddrPort) {
	for i := range n {
		h := w.net.AddServerHost(netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}))
		hosts, addrs = append(hosts, h), append(addrs, w.listen(h).Addr)
	}
	return hosts, addrs
}

func (w *world) pairWith(addr netip.AddrPort) (client, server *app) {
	w.t.Helper()
	before, c := len(w.accepted), w.client.DialTo(addr)
	w.await(10*time.Second, "connection", c.Established)
	return w.newApp(c, sim.ToServer), w.newApp(w.accepted[before], sim.ToClient)
}

// failedDial returns how long a dial takes to fail with want.
func (w *world) failedDial(want error) time.Duration {
	w.t.Helper()
	c := w.client.Dial()
	took := w.await(time.Minute, "end of the dial", func() bool { return c.Done() || c.Established() })
	require.ErrorIs(w.t, c.Err(), want)
	return took
}

// answerWithICMP has a router answer the client's packets, if they match, with
// "host unreachable" after the delay.
func (w *world) answerWithICMP(delay time.Duration, match func(*sim.Packet) bool) {
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d != sim.ToServer || p.Refused || !match(p) {
			return true
		}
		icmp := p.Refusal()
		icmp.Unreachable = true
		icmp.DeliverAt(w.Now()+delay, w.clientHost)
		return false
	})
}

func TestServersShareAFewSockets(t *testing.T) {
	w := newWorld(t, setup{})
	_, addrs := w.addServers(300)
	var pairs [][2]*app
	for _, addr := range addrs {
		client, server := w.pairWith(addr)
		pairs = append(pairs, [2]*app{client, server})
	}
	w.Run(time.Second)
	require.LessOrEqual(t, w.clientHost.Sockets(), 48)

	servers := make(map[engine.SocketID]int)
	for i, p := range pairs {
		w.call(p[0], p[1], 10*kib, 10*ms)
		require.Len(t, p[0].Stats().Paths, 8)
		for _, path := range p[0].Stats().Paths {
			require.Equal(t, addrs[i], path.Route.Remote)
			servers[path.Route.Socket]++
		}
	}
	for _, n := range servers {
		require.Less(t, n, len(addrs)/4, "answers must spread over the receive buffers")
	}

	// One open connection must not keep the sessions with all other servers.
	for _, p := range pairs[1:] {
		p[0].close()
		p[1].close()
	}
	w.Run(2 * time.Second)
	require.Equal(t, 1, w.client.Totals().Sessions)
	require.Equal(t, 8, w.clientHost.Sockets())
	w.call(pairs[0][0], pairs[0][1], 100, 10*ms)
}

func TestAddressesThatLeadToOnePortKeepApart(t *testing.T) {
	ports := engine.Config{ServerPorts: []uint16{4000, 4001}}
	w := newWorld(t, setup{client: ports, server: engine.Config{ServerPorts: []uint16{4001}}})
	_, others := w.addServers(6) // so that every socket is shared
	for _, addr := range others {
		w.pairWith(addr)
	}
	a, b := w.pair()
	c, d := w.pairWith(netip.AddrPortFrom(serverAddr.Addr(), 4001))
	w.call(a, b, mib, time.Second)
	w.call(c, d, mib, time.Second)
	require.Zero(t, w.client.Totals().Drops)
}

func TestConnectedSocketsWorkToo(t *testing.T) {
	w := newWorld(t, setup{})
	w.clientHost.Connected = true
	_, addrs := w.addServers(10)
	for _, addr := range addrs {
		client, server := w.pairWith(addr)
		w.call(client, server, 10*kib, 10*ms)
		require.Equal(t, clientIP, client.Route().Local)
	}
	require.Equal(t, 8*len(addrs), w.clientHost.Sockets())
	w.server.Kill()
	require.Less(t, w.failedDial(engine.ErrRefused), ms)
}

func TestConnectionsInTurnTakeTheSamePorts(t *testing.T) {
	w := newWorld(t, setup{})
	f := w.watchFlows()
	for range 500 {
		client, server := w.pair()
		w.call(client, server, 100, time.Second)
		client.close()
		server.close()
		w.await(time.Second, "end of Close", w.client.Idle)
		w.client.Engine.Shutdown(w.Now())
		require.Zero(t, w.clientHost.Sockets())
		w.Run(5 * ms)
	}
	require.Len(t, f, 8)
}

func TestSilentServerIsProbedSparingly(t *testing.T) {
	for name, load := range map[string]func(w *world, client *app){
		"idle":     func(*world, *app) {},
		"writing":  func(_ *world, client *app) { client.send(100) },
		"dialling": func(w *world, client *app) { client.send(100); w.client.Dial() },
	} {
		for _, used := range []int{100, mib} {
			w := newWorld(t, setup{})
			f := w.watchFlows()
			client, server := w.pair()
			w.call(client, server, used, time.Second)
			w.Run(10 * ms)
			_, before := f.to(serverAddr)
			w.setDead(true)
			load(w, client)
			w.Run(20 * time.Second)
			entries, packets := f.to(serverAddr)
			t.Logf("%s after %d bytes: %d entries, %d packets", name, used, entries, packets-before)
			assert.LessOrEqual(t, entries, 64, name)
			assert.LessOrEqual(t, packets-before, 300, name)

			w.setDead(false)
			w.call(client, server, 100, 2*time.Second)
		}
	}
}

func TestDialsInTurnIntoSilenceShareOneBackoff(t *testing.T) {
	w := newWorld(t, setup{})
	f := w.watchFlows()
	w.setDead(true)
	for range 20 {
		c := w.client.Dial()
		w.Run(time.Second)
		c.Abort()
		w.client.Engine.Shutdown(w.Now())
	}
	entries, packets := f.to(serverAddr)
	assert.LessOrEqual(t, entries, 64)
	assert.LessOrEqual(t, packets, 300)
}

func TestSilentServersStarveNoOther(t *testing.T) {
	const silent = 2000
	w := newWorld(t, setup{link: sim.Conditions{Delay: lan.Delay}})
	for i := range silent {
		w.client.DialTo(netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)}), 1))
	}
	w.Run(2 * time.Second)
	before, _ := w.wire(sim.ToServer)
	w.Run(time.Second)
	after, _ := w.wire(sim.ToServer)
	require.LessOrEqual(t, after-before, 1100, "hellos in a second")
	require.LessOrEqual(t, w.clientHost.Sockets(), 48)

	start := w.Now()
	client, server := w.pair()
	require.Less(t, w.Now()-start, ms)
	w.Run(50 * ms)
	w.call(client, server, 100, ms)
	require.Len(t, client.Stats().Paths, 8)

	// It can also leave ports that have stopped working.
	dead := make(map[netip.AddrPort]bool)
	for _, p := range server.Stats().Paths {
		dead[p.Route.Remote] = true
	}
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool { return !dead[p.Src] })
	w.call(client, server, 100, 250*ms)
}

func TestDialFailsWithTheCauseOfAnICMPError(t *testing.T) {
	for _, delay := range []time.Duration{100 * us, 3 * time.Second} { // the second is how long ARP tries
		for _, known := range []bool{false, true} {
			w := newWorld(t, setup{})
			var client, server *app
			if known {
				client, server = w.pair()
				w.Run(10 * ms)
			}
			broken := true
			w.answerWithICMP(delay, func(*sim.Packet) bool { return broken })
			require.Less(t, w.failedDial(sim.ErrUnreachable), delay+300*ms, "known %t", known)
			if broken = false; known {
				w.call(client, server, 100, time.Second)
			}
			w.Run(delay)
			w.connect()
		}
	}
}

// The server's packets still arrive, and say nothing of whether ours do.
func TestDialFailsWithAnICMPErrorThoughTheServerIsHeard(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.answerWithICMP(3*ms, func(*sim.Packet) bool { return true })
	client.send(100)
	server.writeSize, server.writeGap = 10, ms
	server.send(10 * kib)
	require.Less(t, w.failedDial(sim.ErrUnreachable), 200*ms)
}

func TestICMPErrorsOfOneRouteFailNoDial(t *testing.T) {
	link := lan
	link.Delay = 50 * ms
	w := newWorld(t, setup{link: link})
	seen := 0
	w.answerWithICMP(ms, func(*sim.Packet) bool { seen++; return seen <= 2 })
	w.connect()
}

func TestRefusalsArePromptThoughICMPIsRateLimited(t *testing.T) {
	for _, known := range []bool{false, true} {
		w := newWorld(t, setup{})
		w.serverHost.ICMPInterval = time.Second
		if known {
			w.connect()
			w.Run(10 * ms)
		}
		w.server.Kill()
		var took time.Duration
		for range 10 {
			took += w.failedDial(engine.ErrRefused)
		}
		require.Less(t, took, 1500*ms, "known %t", known)

		w.listen(w.serverHost)
		start := w.Now()
		w.connect()
		require.Less(t, w.Now()-start, ms)
	}
}

// The successor's Reset shows that the port is open again, so silence is no longer a refusal.
func TestAnswerOfASuccessorEndsThePresumedRefusal(t *testing.T) {
	w := newWorld(t, setup{})
	w.serverHost.ICMPInterval = time.Second
	client, server := w.pair()
	w.call(client, server, 100, time.Second)
	w.Run(10 * ms)
	w.server.Kill()
	refused, session := false, w.client.Engine.Sessions[0].ID
	w.addFilter(func(_ sim.Direction, p *sim.Packet) bool {
		refused = refused || p.Refused
		id, _ := framing.QuotedID(p.Data)
		return id == session // no hello gets through, and so no cookie
	})
	client.send(100)
	w.await(time.Second, "ICMP error", func() bool { return refused })
	w.listen(w.serverHost)
	w.await(time.Second, "reset", client.Done)

	c := w.client.Dial()
	w.Run(time.Second)
	require.NoError(t, c.Err())
	w.net.Filter = nil
	w.await(time.Second, "connection", c.Established)
}

func TestLackOfSocketsIsNotReportedAsARefusal(t *testing.T) {
	w := newWorld(t, setup{})
	w.server.Kill()
	w.failedDial(engine.ErrRefused)
	w.clientHost.MaxSockets = 1
	w.clientHost.NewClient(engine.Config{}, netip.AddrPortFrom(natIP, 1)).Dial() // takes the last one
	w.Run(us)
	c := w.client.Dial()
	w.await(time.Second, "failure", c.Done)
	require.ErrorContains(t, c.Err(), "sockets")
}

// Linux sends an ICMPv6 error every 100 ms, so one may come in the middle of a dial.
func TestLateRefusalDoesNotProlongADial(t *testing.T) {
	w := newWorld(t, setup{})
	w.serverHost.ICMPInterval = 100 * ms
	w.server.Kill()
	for range 10 {
		require.Less(t, w.failedDial(engine.ErrRefused), 110*ms)
	}
}

func TestWaitingDialFindsAServerThatComesUp(t *testing.T) {
	for _, after := range []time.Duration{50 * ms, 900 * ms, 3 * time.Second, 17 * time.Second} {
		w := newWorld(t, setup{})
		w.setDead(true)
		c := w.client.Dial()
		w.Run(after)
		w.setDead(false)
		w.await(250*ms, "connection", c.Established)
	}
}

func TestDialOverASlowPath(t *testing.T) {
	for _, rtt := range []time.Duration{300 * ms, 1400 * ms, 3 * time.Second, 5 * time.Second, 7500 * ms} {
		for _, ports := range []int{0, 1} {
			link := lan
			link.Delay = rtt / 2
			w := newWorld(t, setup{link: link, client: engine.Config{Paths: ports}})
			c := w.client.Dial()
			w.await(2*rtt+10*ms, "connection", c.Established)
			client, server := w.newApp(c, sim.ToServer), w.newApp(w.accepted[0], sim.ToClient)
			w.call(client, server, 50*kib, 2*rtt)
			w.Run(time.Minute)
			w.call(client, server, 50*kib, 2*rtt)
			require.Zero(t, w.client.Totals().PathsReplaced, rtt)
			require.Len(t, w.accepted, 1)
		}
	}
}

// A balancer may keep a four-tuple on one backend for as long as it is used.
func TestDialLeavesPortsThatAreTiedToAnOldBackend(t *testing.T) {
	for name, retire := range map[string]func(*balancer){
		"closing": func(b *balancer) { b.backends[0].StopAccepting() },
		"killed":  func(b *balancer) { b.backends[0].Kill() },
		"silent":  func(b *balancer) { b.hosts[0].Silent = true; b.backends[0].Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{})
			b := w.addBalancer(2)
			b.pick = func() int { return 0 }
			for range 40 { // the hellos that look for new backends use every port of the ring
				c, s := w.connect()
				w.Run(500 * ms)
				c.Close()
				s.Close()
			}
			w.Run(3 * time.Second)
			b.pick = func() int { return 1 }
			retire(b)
			c := w.client.Dial()
			w.await(100*ms, "connection", c.Established)
		})
	}
}

// After a reload, one address leads new ports to a new instance and old ones to the old.
func TestReloadsLeaveEveryConnectionItsPaths(t *testing.T) {
	const reloads = 5
	w := newWorld(t, setup{})
	b := w.addBalancer(reloads)
	var pairs [][2]*app
	for i := range reloads {
		b.pick = func() int { return i }
		client, server := w.pair()
		w.call(client, server, mib, time.Second)
		w.Run(200 * ms)
		pairs = append(pairs, [2]*app{client, server})
		b.backends[i].StopAccepting()
	}
	for i, p := range pairs {
		w.call(p[0], p[1], 100*kib, time.Second)
		require.GreaterOrEqual(t, len(p[0].Stats().Paths), 8)
		require.Equal(t, 1, b.backends[i].Totals().Conns)
	}
}

func TestPreconnectOpensNoConnection(t *testing.T) {
	for _, narrow := range []sim.Direction{sim.ToServer, sim.ToClient} {
		w := newWorld(t, setup{client: engine.Config{FullHellos: true}})
		w.net.Bottleneck[narrow].MTU = 1228
		a := w.client.Engine.Preconnect(w.Now(), serverAddr)
		w.client.Wake()
		w.Run(time.Second)
		require.False(t, a.Done(), "large packets do not pass")

		w.net.Bottleneck[narrow].MTU = 0
		w.await(250*ms, "answer", a.Done)
		require.NoError(t, a.Err())
		w.Run(500 * ms)
		require.Empty(t, w.accepted)

		c := w.client.Dial()
		w.await(3*lan.Delay, "connection in one round trip", c.Established)
	}
}
