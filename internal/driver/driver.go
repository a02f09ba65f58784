package driver

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// WarnInterval is the least time between warnings of one source.
const WarnInterval = time.Minute

// Offloads tells which UDP batching features of the kernel are in use.
type Offloads struct{ GSO, GRO bool }

// Driver runs one engine endpoint on real sockets and the real clock. Once it has
// started, every method but Lock and FlushSoon needs the lock held.
//
// One goroutine receives packets and runs timers, unless a blocked call does that in its
// place (see inlinePoller). A caller of Write usually sends its own packets, which saves waking
// another goroutine. When more writes are likely to follow, it leaves the sending to a
// second goroutine, so that they can share a message. Sending is most of the work, so it
// happens outside the lock, on one goroutine at a time.
type Driver struct {
	poller *udp.Poller
	logger *slog.Logger  // nil, or a result of GuardLogger
	kick   chan struct{} // asks for a flush
	done   chan struct{} // closed when the driver has stopped

	// mu guards the rest, the engine, and the Conns on top of it. The package comment
	// has the order of all locks.
	mu         sync.Mutex
	endpoint   engine.Endpoint
	sockets    map[engine.SocketID]*udp.Socket
	onError    func(now time.Duration, p *udp.Packet) // hears of ICMP errors; may be nil
	queued     outbox
	sending    bool // a flush has released mu in order to send
	again      bool // another flush was asked for meanwhile
	waiters    int  // calls in Cond.Wait
	inline     inlinePoller
	woken      int  // those that have been woken and have yet to run
	resumed    int  // those that have run since the latest was woken
	deferred   bool // a flush waits for the woken
	deferredAt time.Duration
	armed      time.Duration // the poller's timer; engine.Never once it has fired
	due        time.Duration // the endpoint's deadline
	stamps     stampClock
	keep       bool // run even without connections
	stopped    bool
	onStop     func()

	sendDrops uint64
	warnAt    time.Duration

	// io is held while sending, which keeps packets in order. Take it after mu.
	io      sync.Mutex
	leaving outbox
}

// newDriver returns a driver without sockets, for an engine with the given settings. The
// caller must Start or Discard it.
func newDriver(cfg *engine.Config, control udp.Control) (*Driver, error) {
	poller, err := udp.NewPoller(udp.Options{DSCP: int(cfg.DSCP)})
	if err != nil {
		return nil, err
	}
	poller.Control = control
	return &Driver{
		poller: poller, logger: cfg.Logger,
		kick: make(chan struct{}, 1), done: make(chan struct{}),
		sockets: make(map[engine.SocketID]*udp.Socket), armed: engine.Never, due: engine.Never,
	}, nil
}

// Discard closes the sockets of a driver that was never started.
func (d *Driver) Discard() { d.poller.Close() }

// Start runs endpoint until it is idle and not kept, and then calls onStop with
// the lock held.
func (d *Driver) Start(endpoint engine.Endpoint, onStop func()) {
	d.endpoint, d.onStop = endpoint, onStop
	go d.receive()
	go d.flushOnKick()
}

// Lock takes the lock that guards the driver, its endpoint and its conds.
func (d *Driver) Lock() { d.mu.Lock() }

// Unlock releases the lock.
func (d *Driver) Unlock() { d.mu.Unlock() }

// Keep says whether to run on without connections. It acts at the next flush.
func (d *Driver) Keep(keep bool) { d.keep = keep }

// Stopped reports whether the driver has stopped, which is for good.
func (d *Driver) Stopped() bool { return d.stopped }

func (d *Driver) stop() {
	d.endpoint.Shutdown(Now())
	d.drain()
	d.stopped = true
	d.poller.Close()
	close(d.done)
	d.onStop()
}

func (d *Driver) countDrops(n int, cause error) {
	d.sendDrops += uint64(n)
	d.Warn("the system refuses to send packets", cause)
}

// Warn logs err, unless it is nil or the last warning is recent.
func (d *Driver) Warn(msg string, err error) {
	if d.logger != nil && err != nil && Now() >= d.warnAt {
		d.warnAt = Now() + WarnInterval
		d.logger.LogAttrs(context.Background(), slog.LevelWarn, msg, slog.String("error", err.Error()))
	}
}

func socketID(s *udp.Socket) engine.SocketID { return engine.SocketID(s.ID()) }

func (d *Driver) add(socket *udp.Socket) engine.SocketID {
	id := socketID(socket)
	d.sockets[id] = socket
	return id
}

// CloseSocket sends what is queued, and closes a socket.
func (d *Driver) CloseSocket(id engine.SocketID) {
	d.drain()
	d.sockets[id].Close()
	delete(d.sockets, id)
}

// LocalAddr returns our end of a route, or zero if its socket is closed.
func (d *Driver) LocalAddr(r engine.Route) netip.AddrPort {
	socket := d.sockets[r.Socket]
	switch {
	case socket == nil:
		return netip.AddrPort{}
	case r.Local.IsValid():
		return netip.AddrPortFrom(r.Local, socket.LocalAddr().Port())
	}
	return socket.LocalAddr()
}

// Offloads returns the offloads in use, or those last used.
func (d *Driver) Offloads() (o Offloads) {
	o.GSO, o.GRO = d.poller.Offloads()
	return o
}
