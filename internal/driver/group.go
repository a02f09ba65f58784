package driver

import (
	"maps"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cloudburst/cloudburst/internal/udp"
)

// maxShards bounds the shards of a group.
const maxShards = 64

// group is a reuseport group for each UDP port of a listener, and the shards that serve
// them. It outlives the listener while connections are left, and a new listener can join it.
//
// Sessions fall into buckets by their IDs, and the kernel steers each bucket to its
// shard's sockets. A bucket gets a shard with its first session, so that a group costs
// only what it uses. The first shard also hears the buckets that have none.
type group struct {
	address    groupAddress
	buckets    []atomic.Pointer[shard]
	first      *shard
	firstTaken atomic.Bool // by a bucket

	// mu guards changes of shape, and no packet waits for it. Take it before a
	// driver's lock.
	mu        sync.Mutex
	shards    []*shard    // in the order in which their sockets joined each port
	listeners []*Listener // oldest first; all but the last are closed
}

// groupAddress is what a group binds, less the ports.
type groupAddress struct {
	network string // matters only to a wildcard
	ip      netip.Addr
}

func (cfg *ListenConfig) groupAddress() groupAddress {
	if ip := cfg.Addr.Addr().Unmap(); ip.IsValid() && !ip.IsUnspecified() {
		return groupAddress{"udp", ip}
	}
	return groupAddress{network: cfg.Network}
}

// maxShards returns how many shards a listener may come to have. Burst's pace is for all
// sessions together. Further sockets on the port of the caller's would lack its options,
// and may belong to another user.
func (cfg *ListenConfig) maxShards() int {
	if !udp.CanSteer || cfg.Engine.Burst != nil || cfg.Socket != nil {
		return 1
	}
	return min(runtime.GOMAXPROCS(0), maxShards)
}

// closedGroups has as its keys the groups that have had a listener closed, until they end.
// With it this process can listen again on a port that connections still use, as with TCP.
var closedGroups sync.Map

// lockVacantGroup returns, locked, a group that holds one of the ports only for the
// connections of closed listeners, or nil.
func lockVacantGroup(cfg *ListenConfig) *group {
	ports := append([]uint16{cfg.Addr.Port(), cfg.Engine.Direct.Port()}, cfg.Ports...)
	for key := range closedGroups.Range {
		g := key.(*group)
		if g.address != cfg.groupAddress() || cfg.Engine.Burst != nil && len(g.buckets) > 1 {
			continue
		}
		g.mu.Lock()
		if n := len(g.listeners); n > 0 && g.listeners[n-1].instance.Closing() && slices.ContainsFunc(ports, g.holds) {
			return g
		}
		g.mu.Unlock()
	}
	return nil
}

func (g *group) holds(port uint16) bool { return g.first.sockets[port] != nil }

// claim finds a shard for a bucket. It runs on the packet path, so a new shard is set
// up by another goroutine, and gets its first packets through its forwarding queue.
func (g *group) claim(bucket *atomic.Pointer[shard]) {
	if g.firstTaken.CompareAndSwap(false, true) {
		bucket.CompareAndSwap(nil, g.first)
	} else if sh := newShard(g); bucket.CompareAndSwap(nil, sh) {
		go g.grow(bucket, sh)
	}
}

// grow sets a bucket's shard up. Failing that, the first shard serves the bucket.
func (g *group) grow(bucket *atomic.Pointer[shard], sh *shard) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.listeners) == 0 {
		return
	}
	if err := g.startShard(sh, &g.listeners[len(g.listeners)-1].cfg); err != nil {
		bucket.Store(g.first)
		for range len(sh.forwarded) {
			g.first.enqueue(<-sh.forwarded)
		}
		g.first.locked(func(d *Driver) { d.Warn("cannot use another core", err) })
	}
}

// startShard gives a shard a driver, and the group's ports and listeners.
func (g *group) startShard(sh *shard, cfg *ListenConfig) error {
	d, err := newDriver(&cfg.Engine, cfg.Control)
	if err != nil {
		return err
	}
	sh.sockets = make(map[uint16]*udp.Socket)
	g.shards = append(g.shards, sh)
	for port := range g.first.sockets {
		if err = g.join(sh, d, port); err != nil {
			// Its sockets joined last, so the others keep their numbers.
			g.shards = g.shards[:len(g.shards)-1]
			for port := range sh.sockets {
				_ = g.steer(port) // a port that cannot be steered has only the first shard
			}
			d.Discard()
			return err
		}
	}
	for _, l := range g.listeners {
		l.addServer(sh, d)
	}
	d.onError = sh.onError
	sh.running.Store(d)
	d.Keep(true)
	d.Start(sh, func() {})
	d.FlushSoon() // for the forwarding queue
	return nil
}

// join gives a further shard its socket on a port.
func (g *group) join(sh *shard, d *Driver, port uint16) error {
	socket, err := d.poller.Join(g.first.sockets[port])
	if err != nil {
		return err
	}
	d.add(socket)
	sh.sockets[port] = socket
	return g.steer(port)
}

func (g *group) steer(port uint16) error {
	members := make([]int, len(g.buckets))
	for i := range g.buckets {
		members[i] = max(slices.Index(g.shards, g.buckets[i].Load()), 0)
	}
	return g.first.sockets[port].Steer(steerOffset, members)
}

// bind makes sure that all shards hold a port, which is a fresh one for 0, and
// returns its address. Unless bound is nil, it is a socket that has the port already.
func (g *group) bind(port uint16, bound *os.File) (addr netip.AddrPort, err error) {
	if g.holds(port) {
		return g.first.sockets[port].LocalAddr(), nil
	}
	g.first.locked(func(d *Driver) {
		var socket *udp.Socket
		if bound != nil {
			socket, err = d.poller.Adopt(bound)
		} else {
			socket, err = d.poller.Listen(g.address.network, netip.AddrPortFrom(g.address.ip, port))
		}
		if err == nil {
			d.add(socket)
			addr = socket.LocalAddr()
			g.first.sockets[addr.Port()] = socket
		}
	})
	for _, sh := range g.shards[1:] {
		if err == nil {
			sh.locked(func(d *Driver) { err = g.join(sh, d, addr.Port()) })
		}
	}
	return addr, err
}

// prune closes the ports that no listener needs, and ends a group without listeners.
func (g *group) prune() {
	ports := slices.Collect(maps.Keys(g.first.sockets))
	for _, l := range g.listeners {
		ports = slices.DeleteFunc(ports, func(port uint16) bool { return slices.Contains(l.ports, port) })
	}
	for _, sh := range slices.Backward(g.shards) {
		sh.locked(func(d *Driver) {
			for _, port := range ports {
				sh.closePort(port)
			}
			d.Keep(len(g.listeners) > 0)
			d.FlushNow()
		})
	}
	if len(g.listeners) == 0 {
		closedGroups.Delete(g)
	}
}
