package driver

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// A closed listener looks whether it can give up its public ports at intervals that
// grow from firstVacateWait to lastVacateWait.
const (
	firstVacateWait = time.Millisecond
	lastVacateWait  = 250 * time.Millisecond
)

// ListenConfig says where and how to listen, and who gets the connections.
type ListenConfig struct {
	Network string // udp, udp4 or udp6
	Addr    netip.AddrPort
	Socket  *os.File      // bound to Addr already, or nil
	Ports   []uint16      // further ones
	Control udp.Control   // nil, or a result of GuardControl
	Engine  engine.Config // its Direct port is bound too; 0 stands for a fresh one

	// Bound tells the listener's address, before any connection comes. An error
	// calls the listener off.
	Bound func(netip.AddrPort) error
	// Host returns the host of the server that runs on a driver.
	Host func(*Driver) server.Host
	// Failed tells that a driver can receive no more. It must call Close.
	Failed func()
}

// Listener runs one server instance on up to GOMAXPROCS drivers. It is safe for
// concurrent use. Its methods take the drivers' locks, so the caller must hold none.
type Listener struct {
	group    *group
	cfg      ListenConfig
	instance *server.Instance
	ending   atomic.Bool // end has been called, or is about to be
	done     chan struct{}

	// Guarded by group.mu.
	ports   []uint16 // that it needs
	private uint16   // the one of them that its connections can move to; 0: none
	ended   bool
	past    Totals // once ended
}

// Listen starts a listener. It may take over ports that closed listeners of this
// process still hold, whose connections then go on beside its own.
func Listen(cfg ListenConfig) (*Listener, error) {
	// The kernel is asked first: a group of ours may be in another network namespace.
	l, err := listenAfresh(cfg)
	if !BindFailed(err) || cfg.Socket != nil {
		return l, err
	}
	g := lockVacantGroup(&cfg)
	if g == nil {
		return listenAfresh(cfg) // the group that was in the way may just have ended
	}
	defer g.mu.Unlock()
	return g.listen(cfg)
}

// BindFailed reports whether err comes from binding a socket, and not from Control, say.
func BindFailed(err error) bool {
	call, ok := errors.AsType[*os.SyscallError](err)
	return ok && call.Syscall == "bind"
}

// listenAfresh starts a listener in a new group.
func listenAfresh(cfg ListenConfig) (*Listener, error) {
	g := &group{address: cfg.groupAddress(), buckets: make([]atomic.Pointer[shard], cfg.maxShards())}
	g.first = newShard(g)
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.startShard(g.first, &cfg); err != nil {
		return nil, err
	}
	return g.listen(cfg)
}

// listen adds a listener to the group. It needs mu held.
func (g *group) listen(cfg ListenConfig) (*Listener, error) {
	l := &Listener{group: g, cfg: cfg, done: make(chan struct{})}
	for _, sh := range g.shards {
		sh.locked(func(d *Driver) { d.poller.Control = cfg.Control })
	}
	if err := l.bindAll(); err != nil {
		g.prune()
		return nil, err
	}
	l.instance = server.NewInstance(l.cfg.Engine)
	g.listeners = append(g.listeners, l)
	for _, sh := range g.shards {
		sh.locked(func(d *Driver) { l.addServer(sh, d) })
	}
	return l, nil
}

// bindAll binds the listener's ports, and tells of the main one. It needs group.mu held.
func (l *Listener) bindAll() error {
	g, cfg := l.group, &l.cfg
	addr, err := g.bind(cfg.Addr.Port(), cfg.Socket)
	if err != nil {
		return err
	}
	l.ports = append([]uint16{addr.Port()}, cfg.Ports...)
	for _, port := range cfg.Ports {
		if _, err := g.bind(port, nil); err != nil {
			return fmt.Errorf("Config.ServerPorts: port %d: %w", port, err)
		}
	}
	if direct := &cfg.Engine.Direct; direct.IsValid() {
		bound, err := g.bind(direct.Port(), nil)
		if err != nil {
			return fmt.Errorf("Config.DirectAddress: port %d: %w", direct.Port(), err)
		}
		if *direct = netip.AddrPortFrom(direct.Addr(), bound.Port()); !slices.Contains(l.ports, bound.Port()) {
			l.ports, l.private = append(l.ports, bound.Port()), bound.Port()
		}
	}
	return cfg.Bound(addr)
}

func (l *Listener) addServer(sh *shard, d *Driver) {
	d.logger = l.cfg.Engine.Logger
	sh.servers = append(sh.servers, shardServer{l.instance.NewServer(l.cfg.Host(d)), l, l.ports, d.sendDrops})
}

// Close stops accepting. Call it once. The listener ends with its last connection, and
// frees its public ports sooner if all its clients move to a private one.
func (l *Listener) Close() {
	l.instance.StopAccepting()
	l.group.mu.Lock()
	if !l.ended {
		closedGroups.Store(l.group, nil)
		if !l.cfg.Engine.DisableMigration && !l.instance.Drained() {
			l.migrate()
		}
	}
	private := l.private
	l.group.mu.Unlock()
	if l.claimEnd() {
		l.end()
	} else if private != 0 && !l.tryVacate() {
		go l.vacate()
	}
}

// claimEnd reports, to one caller only, that the listener is closed and has no connections.
func (l *Listener) claimEnd() bool {
	return l.instance.Drained() && l.ending.CompareAndSwap(false, true)
}

// migrate binds a private port, unless there is one, and asks the clients to move there.
// It needs group.mu held.
func (l *Listener) migrate() {
	if l.private == 0 {
		addr, err := l.group.bind(0, nil)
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

// eachServer calls f under the lock of each shard in turn, unless the listener has ended.
// It needs group.mu held.
func (l *Listener) eachServer(f func(*shard, *shardServer)) {
	for _, sh := range l.group.shards {
		if i := slices.IndexFunc(sh.servers, l.owns); i >= 0 {
			sh.locked(func(*Driver) { f(sh, &sh.servers[i]) })
		}
	}
}

func (l *Listener) owns(s shardServer) bool { return s.listener == l }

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
	l.eachServer(func(_ *shard, s *shardServer) { stalled = stalled || s.Stalled() })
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
	l.eachServer(func(sh *shard, s *shardServer) {
		s.Shutdown(Now())
		sh.driver().drain()
		l.past.add(s.Totals(), sh.driver(), s.sendDrops)
		sh.servers = slices.DeleteFunc(sh.servers, l.owns)
	})
	g.listeners = slices.DeleteFunc(g.listeners, func(o *Listener) bool { return o == l })
	g.prune()
	l.ended = true
	close(l.done)
}

// Totals sums up all shards.
func (l *Listener) Totals() Totals {
	l.group.mu.Lock()
	defer l.group.mu.Unlock()
	sum := l.past
	l.eachServer(func(sh *shard, s *shardServer) { sum.add(s.Totals(), sh.driver(), s.sendDrops) })
	return sum
}
