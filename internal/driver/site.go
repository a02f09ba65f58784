package driver

import (
	"fmt"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cloudburst/cloudburst/internal/udp"
)

// maxLanes bounds the shards of a site.
const maxLanes = 64

// site is the UDP ports of a listener, and the shards that serve them. It outlives
// the listener while connections are left, and a new listener can move in.
//
// Sessions fall into lanes by their IDs, and the kernel steers each lane to its
// shard's sockets. A lane gets a shard with its first session, so that a site costs
// only what it uses. The first shard also hears the lanes that have none.
type site struct {
	address    siteAddress
	lanes      []atomic.Pointer[shard]
	first      *shard
	firstTaken atomic.Bool // by a lane

	// mu guards changes of shape, and no packet waits for it. Take it before a
	// driver's lock.
	mu        sync.Mutex
	shards    []*shard    // in the order in which their sockets joined each port
	listeners []*Listener // oldest first; all but the last are closed
}

// siteAddress is what a site binds, less the ports.
type siteAddress struct {
	network string // matters only to a wildcard
	ip      netip.Addr
}

func newSiteAddress(network string, ip netip.Addr) siteAddress {
	if !ip.IsValid() || ip.IsUnspecified() {
		return siteAddress{network: network}
	}
	return siteAddress{"udp", ip}
}

// sites are those of this process. It stands for the kernel's table of TCP ports,
// in which connections do not keep a new listener out.
var sites struct {
	sync.Mutex
	closed []*site // those that have had a listener closed, until they end
}

func newSite(address siteAddress, lanes int, opts Options) (*site, error) {
	s := &site{address: address, lanes: make([]atomic.Pointer[shard], lanes)}
	s.first = &shard{site: s}
	if err := s.startShard(s.first, opts); err != nil {
		return nil, err
	}
	return s, nil
}

// laneCount returns how many shards a new site may come to have.
func laneCount() int {
	if !udp.CanSteer {
		return 1
	}
	return min(runtime.GOMAXPROCS(0), maxLanes)
}

// lockVacantSite returns, locked, a site that holds one of the ports only for the
// connections of closed listeners, or nil.
func lockVacantSite(address siteAddress, ports []uint16, oneLane bool) *site {
	sites.Lock()
	candidates := slices.Clone(sites.closed)
	sites.Unlock()
	for _, s := range candidates {
		if s.address != address || oneLane && len(s.lanes) > 1 {
			continue
		}
		s.mu.Lock()
		if n := len(s.listeners); n > 0 && s.listeners[n-1].instance.Closing() && slices.ContainsFunc(ports, s.holds) {
			return s
		}
		s.mu.Unlock()
	}
	return nil
}

// setClosed adds the site to the table of closed ones, or removes it.
func (s *site) setClosed(closed bool) {
	sites.Lock()
	defer sites.Unlock()
	if sites.closed = slices.DeleteFunc(sites.closed, func(o *site) bool { return o == s }); closed {
		sites.closed = append(sites.closed, s)
	}
}

func (s *site) holds(port uint16) bool { return s.first.sockets[port] != nil }

// claim finds a shard for a lane. It runs on the packet path, so a new shard is set
// up by another goroutine, and gets its first packets by mail.
func (s *site) claim(lane *atomic.Pointer[shard]) {
	if s.firstTaken.CompareAndSwap(false, true) {
		lane.CompareAndSwap(nil, s.first)
	} else if sh := (&shard{site: s}); lane.CompareAndSwap(nil, sh) {
		go s.grow(lane, sh)
	}
}

// grow sets a lane's shard up. Failing that, the first shard serves the lane.
func (s *site) grow(lane *atomic.Pointer[shard], sh *shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.listeners) == 0 {
		return
	}
	if err := s.startShard(sh, s.listeners[len(s.listeners)-1].opts); err != nil {
		lane.Store(s.first)
		for _, l := range sh.takeMail() {
			s.first.post(l)
		}
		s.first.locked(func(d *Driver) { d.Warn("cannot use another core", err) })
	}
}

// startShard gives a shard a driver, and the site's ports and listeners.
func (s *site) startShard(sh *shard, opts Options) error {
	d, err := New(opts)
	if err != nil {
		return err
	}
	sh.sockets = make(map[uint16]*udp.Socket)
	s.shards = append(s.shards, sh)
	for port := range s.first.sockets {
		if err = s.join(sh, d, port); err != nil {
			// Its sockets joined last, so the others keep their numbers.
			s.shards = s.shards[:len(s.shards)-1]
			for port := range sh.sockets {
				_ = s.steer(port) // a port that cannot be steered has only the first shard
			}
			d.Discard()
			return err
		}
	}
	for _, l := range s.listeners {
		l.addServer(sh, d)
	}
	d.onError = sh.onError
	sh.running.Store(d)
	d.Keep(true)
	d.Start(sh, func() {})
	d.FlushSoon() // for the mail
	return nil
}

// join gives a further shard its socket on a port.
func (s *site) join(sh *shard, d *Driver, port uint16) error {
	socket, err := d.poller.Join(s.first.sockets[port])
	if err != nil {
		return err
	}
	d.add(socket)
	sh.sockets[port] = socket
	return s.steer(port)
}

func (s *site) steer(port uint16) error {
	members := make([]int, len(s.lanes))
	for i := range s.lanes {
		members[i] = max(slices.Index(s.shards, s.lanes[i].Load()), 0)
	}
	return s.first.sockets[port].Steer(steerOffset, members)
}

// bind makes sure that all shards hold a port, which is a fresh one for 0, and
// returns its address.
func (s *site) bind(network string, port uint16) (addr netip.AddrPort, err error) {
	if s.holds(port) {
		return s.first.sockets[port].LocalAddr(), nil
	}
	s.first.locked(func(d *Driver) {
		var socket *udp.Socket
		if socket, err = d.poller.Listen(network, netip.AddrPortFrom(s.address.ip, port)); err == nil {
			d.add(socket)
			addr = socket.LocalAddr()
			s.first.sockets[addr.Port()] = socket
		}
	})
	for _, sh := range s.shards[1:] {
		if err == nil {
			sh.locked(func(d *Driver) { err = s.join(sh, d, addr.Port()) })
		}
	}
	return addr, err
}

// bindAll binds a listener's ports, and returns the address of the main one.
func (s *site) bindAll(l *Listener, cfg *ListenConfig) (netip.AddrPort, error) {
	addr, err := s.bind(cfg.Network, cfg.Addr.Port())
	if err != nil {
		return addr, err
	}
	l.ports = []uint16{addr.Port()}
	for _, port := range cfg.Ports {
		if _, err := s.bind(cfg.Network, port); err != nil {
			return addr, fmt.Errorf("Config.ServerPorts: port %d: %w", port, err)
		}
		l.ports = append(l.ports, port)
	}
	if direct := &cfg.Engine.Direct; direct.IsValid() {
		bound, err := s.bind(cfg.Network, direct.Port())
		if err != nil {
			return addr, fmt.Errorf("Config.DirectAddress: port %d: %w", direct.Port(), err)
		}
		if *direct = netip.AddrPortFrom(direct.Addr(), bound.Port()); !slices.Contains(l.ports, bound.Port()) {
			l.ports, l.private = append(l.ports, bound.Port()), bound.Port()
		}
	}
	return addr, nil
}

// prune closes the ports that no listener needs, and ends a site without listeners.
func (s *site) prune() {
	ports := slices.Collect(maps.Keys(s.first.sockets))
	for _, l := range s.listeners {
		ports = slices.DeleteFunc(ports, func(port uint16) bool { return slices.Contains(l.ports, port) })
	}
	for _, sh := range slices.Backward(s.shards) {
		sh.locked(func(d *Driver) {
			for _, port := range ports {
				sh.closePort(port)
			}
			d.Keep(len(s.listeners) > 0)
			d.FlushNow()
		})
	}
	if len(s.listeners) == 0 {
		s.setClosed(false)
	}
}
