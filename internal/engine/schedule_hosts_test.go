package engine_test

import (
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// planHosts decides who talks to whom, and returns the faults that only this
// arrangement can have.
func (s *schedule) planHosts() (faults []fault) {
	s.clientHost.Connected = s.oneIn(10)
	s.addrs, s.clients, s.servers = []netip.AddrPort{serverAddr}, []*sim.Client{s.client}, []*sim.Server{s.server}
	s.hosts = []*sim.Host{s.clientHost, s.serverHost}
	switch s.IntN(12) {
	case 0, 1:
		s.moveToIPv6()
	case 2, 3, 4:
		n := s.addNAT(30*time.Second + s.cfg.client.PeerTimeout)
		rebind := func(time.Duration) { s.trace("NAT rebinds"); n.forget() }
		return []fault{rebind, rebind, rebind}
	case 5:
		for i := range 5 + s.IntN(8) {
			s.addrs = append(s.addrs, s.addServer(netip.AddrFrom4([4]byte{198, 18, 0, byte(i)})).Addr)
		}
		s.trace("%d servers", len(s.addrs))
	case 6:
		for range 5 + s.IntN(8) {
			s.clients = append(s.clients, s.clientHost.NewClient(s.cfg.client, serverAddr))
		}
		s.trace("%d clients", len(s.clients))
	case 7, 9:
		return slices.Repeat([]fault{s.planReloads()}, 4)
	case 8:
		return slices.Repeat([]fault{s.planRollingUpdate()}, 4)
	}
	return nil
}

func (s *schedule) moveToIPv6() {
	s.trace("IPv6")
	s.client.Kill()
	s.server.Kill()
	s.clientHost = s.net.AddClientHost(netip.MustParseAddr("2001:db8::1"))
	s.serverHost = s.net.AddServerHost(netip.MustParseAddr("2001:db8:1::1"))
	s.server = s.listen(s.serverHost)
	s.client = s.clientHost.NewClient(s.cfg.client, s.server.Addr)
	s.addrs[0], s.clients[0], s.servers[0], s.hosts = s.server.Addr, s.client, s.server, []*sim.Host{s.clientHost, s.serverHost}
}

// addServer starts an instance on a host of its own. Its logical ports are its own too.
func (s *schedule) addServer(ip netip.Addr) *sim.Server {
	h := s.net.AddServerHost(ip)
	sv := s.listen(h)
	sv.Admitted = 1000 * len(s.servers)
	s.servers, s.hosts = append(s.servers, sv), append(s.hosts, h)
	return sv
}

// successor starts the instance that takes the address over, unless hosts are paused.
func (s *schedule) successor() *sim.Server {
	if len(s.pauses) > 0 {
		return nil
	}
	return s.addServer(netip.AddrFrom4([4]byte{198, 18, 1, byte(len(s.servers))}))
}

// misrouted reports whether p comes from a closing instance, or from its closed port.
// Filters route a hello
// when it leaves, but it would have reached the successor when it arrived.
func (s *schedule) misrouted(p *sim.Packet) bool {
	var h framing.Header
	_, err := h.Parse(p.Data)
	id, _ := framing.QuotedID(p.Data)
	return (p.Refused || err == nil && h.Closing) && !slices.ContainsFunc(s.servers, func(sv *sim.Server) bool { return sv.Engine.Knows(id) })
}

// planReloads returns a fault that gives the listener's port to a new instance. The old
// one either goes on getting the packets of its sessions, as in a reload, or moves them
// to a private port and then gets no more, as in a restart.
func (s *schedule) planReloads() fault {
	vacated := make(map[*sim.Server]bool)
	s.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToClient && p.Src.Port() == serverAddr.Port() {
			if p.Src = serverAddr; p.Refused {
				s.refusedAt = s.Now()
			}
			return !s.misrouted(p)
		}
		if p.Dst != serverAddr {
			return true
		}
		id, _ := framing.QuotedID(p.Data)
		for _, sv := range s.servers {
			if p.Dst = sv.Addr; !vacated[sv] && (sv.Engine.Knows(id) || sv.Engine.Starts(s.Now(), engine.Route{Remote: p.Src}, p.Data)) {
				break
			}
		}
		return true
	})
	var vacate func(old *sim.Server)
	vacate = func(old *sim.Server) {
		if vacated[old] = old.Vacate(); vacated[old] {
			s.trace("%v has freed its port", old.Addr)
		} else {
			s.After(s.cfg.link.Delay+ms, func() { vacate(old) })
		}
	}
	return func(time.Duration) {
		switch old := s.servers[len(s.servers)-1]; {
		case s.successor() == nil:
		case s.oneIn(3):
			s.trace("the listener is reloaded")
			old.StopAccepting()
		default:
			s.trace("the server restarts")
			old.Migrate()
			vacate(old)
		}
	}
}

// planRollingUpdate returns a fault that leads the dialled address to a new instance.
// The old one goes on at its direct address, once its client has a path there.
func (s *schedule) planRollingUpdate() fault {
	front := netip.MustParseAddrPort("203.0.113.1:80")
	s.server.Kill()
	s.cfg.server.Direct = serverAddr
	s.server = s.listen(s.serverHost)
	s.addrs[0], s.servers[0] = front, s.server
	backend, through := serverAddr, make(map[netip.AddrPort]bool)
	s.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		switch {
		case d == sim.ToServer && p.Dst == front:
			through[p.Src], p.Dst = true, backend
		case d == sim.ToServer:
			delete(through, p.Src)
		case p.Src == backend && through[p.Dst]:
			p.Src = front
		}
		return true
	})
	return func(time.Duration) {
		unready := func(p *program) bool { return !p.Done() && pathsTo(p.app, serverAddr) == 0 }
		if backend != serverAddr || slices.ContainsFunc(s.programs[sim.ToServer], unready) || s.server.Admitted > len(s.programs[sim.ToServer]) {
			return
		}
		s.cfg.server.Direct = netip.AddrPort{}
		if sv := s.successor(); sv != nil {
			s.trace("the dialled address moves on")
			backend = sv.Addr
			clear(through)
			s.server.StopAccepting()
		}
	}
}
