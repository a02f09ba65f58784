package driver

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
)

// A closed listener looks whether it can give up its public ports at intervals that
// grow from firstVacateWait to lastVacateWait.
const (
	firstVacateWait = time.Millisecond
	lastVacateWait  = 250 * time.Millisecond
)

// ListenConfig says where and how to listen.
type ListenConfig struct {
	Options
	Network string // udp, udp4 or udp6
	Addr    netip.AddrPort
	Ports   []uint16      // further ones
	Engine  engine.Config // its Direct port is bound too; 0 stands for a fresh one
}

// ListenerHost is what a Listener gives its connections to.
type ListenerHost interface {
	// Bound tells the listener's address, before any connection comes. An error
	// calls the listener off.
	Bound(netip.AddrPort) error
	// Shard returns the host of the server that runs on d.
	Shard(d *Driver) server.Host
	// Failed tells that a driver can receive no more. The host must call Close.
	Failed()
}

// Listener runs one server instance on up to GOMAXPROCS drivers. It is safe for
// concurrent use. Its methods take the drivers' locks, so the caller must hold none.
type Listener struct {
	group    *group
	opts     Options
	host     ListenerHost
	instance *server.Instance
	migrates bool        // it moves its connections to a private port when it is closed
	ending   atomic.Bool // end has been called, or is about to be
	done     chan struct{}

	// Guarded by group.mu.
	ports    []uint16 // that it needs
	private  uint16   // the one of them that its connections can move to; 0: none
	ended    bool
	past     engine.Totals // once ended
	offloads Offloads      // likewise
}

// Listen starts a listener. It may take over ports that closed listeners of this
// process still hold, whose connections then go on beside its own.
func Listen(cfg ListenConfig, host ListenerHost) (*Listener, error) {
	buckets, oneShard := bucketCount(), cfg.Engine.Burst != nil
	if oneShard {
		buckets = 1 // Burst's pace is for all sessions together
	}
	address := newGroupAddress(cfg.Network, cfg.Addr.Addr())
	afresh := func() (*Listener, error) {
		g, err := newGroup(address, buckets, cfg.Options)
		if err != nil {
			return nil, err
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.listen(cfg, host)
	}
	// The kernel is asked first: a group of ours may be in another network namespace.
	if l, err := afresh(); err == nil {
		return l, nil
	}
	g := lockVacantGroup(address, append([]uint16{cfg.Addr.Port(), cfg.Engine.Direct.Port()}, cfg.Ports...), oneShard)
	if g == nil {
		return afresh() // the group that was in the way may just have ended
	}
	defer g.mu.Unlock()
	return g.listen(cfg, host)
}

// listen adds a listener to the group. It needs mu held.
func (g *group) listen(cfg ListenConfig, host ListenerHost) (*Listener, error) {
	l := &Listener{group: g, opts: cfg.Options, host: host, migrates: !cfg.Engine.DisableMigration, done: make(chan struct{})}
	addr, err := g.bindAll(l, &cfg)
	if err == nil {
		err = host.Bound(addr)
	}
	if err != nil {
		g.prune()
		return nil, err
	}
	l.instance = server.NewInstance(cfg.Engine)
	g.listeners = append(g.listeners, l)
	for _, sh := range g.shards {
		sh.locked(func(d *Driver) { l.addServer(sh, d) })
	}
	return l, nil
}

func (l *Listener) addServer(sh *shard, d *Driver) {
	d.logger = l.opts.Logger
	sh.servers = append(sh.servers, shardServer{l.instance.NewServer(l.host.Shard(d)), l, l.ports, d.sendDrops})
}

// Close stops accepting. Call it once. The listener ends with its last connection, and
// frees its public ports sooner if all its clients move to a private one.
func (l *Listener) Close() {
	l.instance.StopAccepting()
	drained := l.instance.Drained()
	l.group.mu.Lock()
	if !l.ended {
		l.group.setClosed(true)
		if l.migrates && !drained {
			l.migrate()
		}
	}
	private := l.private
	l.group.mu.Unlock()
	switch {
	case l.instance.Drained() && l.ending.CompareAndSwap(false, true):
		l.end()
	case private != 0 && !l.tryVacate():
		go l.vacate()
	}
}

// migrate binds a private port, unless there is one, and asks the clients to move there.
// It needs group.mu held.
func (l *Listener) migrate() {
	if l.private == 0 {
		addr, err := l.group.bind(l.group.address.network, 0)
		if err != nil {
			l.group.prune()
			l.group.first.locked(func(d *Driver) { d.Warn("cannot open a private port", err) })
			return
		}
		l.private = addr.Port()
		l.setPorts(append(slices.Clone(l.ports), l.private))
	}
	l.eachServer(func(sh *shard, s *shardServer) {
		s.Migrate(Now(), l.private)
		sh.driver().FlushNow()
	})
}

// eachServer calls f under the lock of each shard in turn. It needs group.mu held.
func (l *Listener) eachServer(f func(*shard, *shardServer)) {
	for _, sh := range l.group.shards {
		sh.locked(func(*Driver) { f(sh, &sh.servers[sh.server(l)]) })
	}
}

func (l *Listener) setPorts(ports []uint16) {
	l.ports = ports
	l.eachServer(func(_ *shard, s *shardServer) { s.ports = ports })
}

// Done is closed when the listener has ended, and its ports are free or taken over.
func (l *Listener) Done() <-chan struct{} { return l.done }

// Stalled reports whether a client that has connections has stopped answering.
func (l *Listener) Stalled() (stalled bool) {
	l.group.mu.Lock()
	defer l.group.mu.Unlock()
	if !l.ended {
		l.eachServer(func(_ *shard, s *shardServer) { stalled = stalled || s.Stalled() })
	}
	return stalled
}

// vacate gives up the public ports as soon as no connection depends on them.
func (l *Listener) vacate() {
	for wait := firstVacateWait; !l.tryVacate(); wait = min(wait+wait/2, lastVacateWait) {
		select {
		case <-time.After(wait):
		case <-l.done:
			return
		}
	}
}

func (l *Listener) tryVacate() bool {
	l.group.mu.Lock()
	defer l.group.mu.Unlock()
	if l.ended {
		return true
	}
	moved := true
	l.eachServer(func(sh *shard, s *shardServer) { moved = moved && s.Reaches(socketID(sh.sockets[l.private])) })
	if moved {
		l.setPorts([]uint16{l.private})
		l.group.prune()
	}
	return moved
}

// end tells the peers, and leaves the group.
func (l *Listener) end() {
	g := l.group
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, sh := range g.shards {
		sh.locked(func(d *Driver) {
			i := sh.server(l)
			sh.servers[i].Shutdown(Now())
			d.drain()
			l.count(sh, &l.past, &l.offloads)
			sh.servers = slices.Delete(sh.servers, i, i+1)
		})
	}
	g.listeners = slices.DeleteFunc(g.listeners, func(o *Listener) bool { return o == l })
	g.prune()
	l.ended = true
	close(l.done)
}

// Totals sums up all shards. An offload counts as in use if it is on each.
func (l *Listener) Totals() (sum engine.Totals, offloads Offloads) {
	g := l.group
	g.mu.Lock()
	defer g.mu.Unlock()
	if l.ended {
		return l.past, l.offloads
	}
	for _, sh := range g.shards {
		sh.locked(func(*Driver) { l.count(sh, &sum, &offloads) })
	}
	return sum, offloads
}

// count adds a shard's part to sum and offloads. The first shard must come first.
func (l *Listener) count(sh *shard, sum *engine.Totals, offloads *Offloads) {
	d, s := sh.driver(), sh.servers[sh.server(l)]
	totals, own := s.Totals(), d.Offloads()
	totals.Drops.Send = d.sendDrops - s.sendDrops
	sum.Add(&totals)
	if sh == l.group.first {
		*offloads = own
	}
	offloads.GSO, offloads.GRO = offloads.GSO && own.GSO, offloads.GRO && own.GRO
}
