package driver

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// A closed listener looks whether it can give up its public ports at intervals that
// double from firstVacateWait to lastVacateWait.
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
	Shard(d *Driver) engine.ServerHost
	// Failed tells that a driver can receive no more. The host must call Close.
	Failed()
}

// Listener runs one server instance on up to GOMAXPROCS drivers. It is safe for
// concurrent use. Its methods take the drivers' locks, so the caller must hold none.
type Listener struct {
	site     *site
	opts     Options
	host     ListenerHost
	instance *engine.Instance
	private  uint16      // the direct port, if it is no public one
	ending   atomic.Bool // end has been called, or is about to be
	vacated  chan struct{}
	done     chan struct{}

	// Guarded by site.mu.
	ports    []uint16 // that it needs
	ended    bool
	past     engine.Totals // once ended
	offloads Offloads      // likewise
}

// Listen starts a listener. It may take over ports that closed listeners of this
// process still hold, whose connections then go on beside its own.
func Listen(cfg ListenConfig, host ListenerHost) (*Listener, error) {
	lanes, oneLane := laneCount(), cfg.Engine.Burst != nil
	if oneLane {
		lanes = 1 // Burst's pace is for all sessions together
	}
	address := newSiteAddress(cfg.Network, cfg.Addr.Addr())
	afresh := func() (*Listener, error) {
		s, err := newSite(address, lanes, cfg.Options)
		if err != nil {
			return nil, err
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.listen(cfg, host)
	}
	// The kernel is asked first: a site of ours may be in another network namespace.
	if l, err := afresh(); err == nil {
		return l, nil
	}
	s := lockVacantSite(address, append([]uint16{cfg.Addr.Port(), cfg.Engine.Direct.Port()}, cfg.Ports...), oneLane)
	if s == nil {
		return afresh() // the site that was in the way may just have ended
	}
	defer s.mu.Unlock()
	return s.listen(cfg, host)
}

// listen adds a listener to the site. It needs mu held.
func (s *site) listen(cfg ListenConfig, host ListenerHost) (*Listener, error) {
	l := &Listener{site: s, opts: cfg.Options, host: host, vacated: make(chan struct{}), done: make(chan struct{})}
	addr, err := s.bindAll(l, &cfg)
	if err == nil {
		err = host.Bound(addr)
	}
	if err != nil {
		s.prune()
		return nil, err
	}
	l.instance = engine.NewInstance(cfg.Engine)
	s.listeners = append(s.listeners, l)
	for _, sh := range s.shards {
		sh.locked(func(d *Driver) { l.addServer(sh, d) })
	}
	return l, nil
}

func (l *Listener) addServer(sh *shard, d *Driver) {
	d.logger = l.opts.Logger
	sh.servers = append(sh.servers, server{l.instance.NewServer(l.host.Shard(d)), l, d.sendDrops})
}

// Close stops accepting. Call it once. The listener ends with its last connection.
func (l *Listener) Close() {
	l.instance.StopAccepting()
	l.site.mu.Lock()
	if !l.ended {
		l.site.setClosed(true)
	}
	l.site.mu.Unlock()
	switch {
	case l.instance.Drained() && l.ending.CompareAndSwap(false, true):
		l.end()
	case l.private != 0:
		go l.vacate()
	}
}

// Done is closed when the listener has ended, and its ports are free or taken over.
func (l *Listener) Done() <-chan struct{} { return l.done }

// Vacated is closed when the listener has moved to its private port, and the others
// are free or taken over. It is nil without a private port.
func (l *Listener) Vacated() <-chan struct{} {
	if l.private == 0 {
		return nil
	}
	return l.vacated
}

// vacate gives up the public ports as soon as no connection depends on them.
func (l *Listener) vacate() {
	defer close(l.vacated)
	for wait := firstVacateWait; !l.tryVacate(); wait = min(2*wait, lastVacateWait) {
		select {
		case <-time.After(wait):
		case <-l.done:
			return
		}
	}
}

func (l *Listener) tryVacate() bool {
	s := l.site
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.ended {
		return true
	}
	moved := true
	for _, sh := range s.shards {
		sh.locked(func(*Driver) { moved = moved && sh.servers[sh.server(l)].Reaches(socketID(sh.sockets[l.private])) })
	}
	if moved {
		l.ports = []uint16{l.private}
		s.prune()
	}
	return moved
}

// end tells the peers, and leaves the site.
func (l *Listener) end() {
	s := l.site
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sh := range s.shards {
		sh.locked(func(d *Driver) {
			i := sh.server(l)
			sh.servers[i].Shutdown(Now())
			d.drain()
			l.count(sh, &l.past, &l.offloads)
			sh.servers = slices.Delete(sh.servers, i, i+1)
		})
	}
	s.listeners = slices.DeleteFunc(s.listeners, func(o *Listener) bool { return o == l })
	s.prune()
	l.ended = true
	close(l.done)
}

// Totals sums up all shards. An offload counts as in use if it is on each.
func (l *Listener) Totals() (sum engine.Totals, offloads Offloads) {
	s := l.site
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.ended {
		return l.past, l.offloads
	}
	for _, sh := range s.shards {
		sh.locked(func(*Driver) { l.count(sh, &sum, &offloads) })
	}
	return sum, offloads
}

// count adds a shard's part to sum and offloads. The first shard must come first.
func (l *Listener) count(sh *shard, sum *engine.Totals, offloads *Offloads) {
	d, server := sh.driver(), sh.servers[sh.server(l)]
	totals, own := server.Totals(), d.Offloads()
	totals.Drops.Send = d.sendDrops - server.sendDrops
	sum.Add(&totals)
	if sh == l.site.first {
		*offloads = own
	}
	offloads.GSO, offloads.GRO = offloads.GSO && own.GSO, offloads.GRO && own.GRO
}
