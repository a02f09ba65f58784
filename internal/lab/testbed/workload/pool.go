package workload

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// connectTimeout bounds the first dial and call on each connection.
const connectTimeout = 5 * time.Second

// A DialFunc connects to one server.
type DialFunc = func(context.Context) (net.Conn, error)

// A Pool is the warm connections of a Load.
type Pool struct {
	load    Load
	workers []*worker

	ctx     context.Context // ends all connections
	cancel  context.CancelFunc
	closing sync.WaitGroup

	shared *sharedLink // for the kinds that have one connection

	inner    []*Pool        // that carry the calls, if they are hedged
	attempts sync.WaitGroup // at hedged calls; the slower one outlives its call
	corrupt  atomic.Bool    // one of them read a wrong byte
}

// A link is a caller and the means to close it without waiting.
type link struct {
	caller
	drop func()
}

// A sharedLink holds the link that all workers use, or nil after a failure.
type sharedLink struct {
	mu   sync.Mutex
	link *link
}

// A worker is one of a Load's callers.
type worker struct {
	pool    *Pool
	dial    DialFunc
	request *request
	link    *link // nil after a failure
	offset  uint16
	hedge   *hedge // if set, it makes the calls, and the worker has no link
}

// Connect dials the connections of load, one by one, and makes a call on each.
// They last until Close, or until ctx ends. The callers are dealt to the servers in turn.
func Connect(ctx context.Context, load Load, servers ...DialFunc) (*Pool, error) {
	return ConnectBeside(ctx, nil, load, servers...)
}

// ConnectBeside is Connect for a second load of the same program. If both loads are
// of one kind that shares a connection, and neither is hedged, they share the same
// one. first may be nil.
func ConnectBeside(ctx context.Context, first *Pool, load Load, servers ...DialFunc) (*Pool, error) {
	if err := load.Validate(); err != nil {
		return nil, err
	}
	p := &Pool{load: load, shared: new(sharedLink)}
	if first != nil && first.load.Kind == load.Kind {
		p.shared = first.shared
	}
	p.ctx, p.cancel = context.WithCancel(ctx)
	connect := p.connect
	if load.Hedged {
		connect = p.connectHedged
	}
	if err := connect(servers); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Pool) connect(servers []DialFunc) error {
	for i := range p.load.Callers {
		w := &worker{pool: p, dial: servers[i%len(servers)], request: newRequest(p.load)}
		if err := w.call(1, time.Now().Add(connectTimeout)); err != nil {
			return err
		}
		p.workers = append(p.workers, w)
	}
	return nil
}

// Close closes all connections.
func (p *Pool) Close() {
	p.cancel()
	p.attempts.Wait()
	for _, inner := range p.inner {
		inner.Close()
	}
	p.closing.Wait()
}

func (p *Pool) sharesLink() bool { return p.load.Kind == GRPC || p.load.Kind == Yamux }

func (p *Pool) newLink(dial DialFunc, deadline time.Time) (*link, error) {
	ctx, cancel := context.WithDeadline(p.ctx, deadline)
	defer cancel()
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	c, err := newCaller(p.load, conn, dial)
	if err != nil {
		conn.Close()
		return nil, err
	}
	life, drop := context.WithCancel(p.ctx)
	p.closing.Go(func() {
		<-life.Done()
		c.Close()
	})
	return &link{c, drop}, nil
}

// connect gives the worker a link if it has none, or a replaced one.
func (w *worker) connect(deadline time.Time) (err error) {
	p := w.pool
	if !p.sharesLink() {
		if w.link == nil {
			w.link, err = p.newLink(w.dial, deadline)
		}
		return err
	}
	p.shared.mu.Lock()
	defer p.shared.mu.Unlock()
	if p.shared.link == nil {
		p.shared.link, err = p.newLink(w.dial, deadline)
	}
	w.link = p.shared.link
	return err
}

func (w *worker) disconnect() {
	p, l := w.pool, w.link
	w.link = nil
	if !p.sharesLink() {
		l.drop()
		return
	}
	p.shared.mu.Lock()
	defer p.shared.mu.Unlock()
	if p.shared.link == l {
		p.shared.link = nil
		time.AfterFunc(p.load.Timeout, l.drop) // other calls on it may yet succeed
	}
}

// call makes one call, and dials first if it must.
func (w *worker) call(size int, deadline time.Time) error {
	if w.hedge != nil {
		return w.hedge.call(size, deadline)
	}
	if err := w.connect(deadline); err != nil {
		return err
	}
	w.offset += 64 // whole cache lines, so that every call costs the same
	w.request.ask(w.offset, size)
	err := w.link.call(w.request, deadline)
	kind := w.pool.load.Kind
	gaveUpMessage := kind == Messages && errors.Is(err, context.DeadlineExceeded)
	if kind == Dial || (err != nil && !gaveUpMessage) {
		w.disconnect()
	}
	return err
}

// redial replaces a failed connection before the worker takes another call, so
// that calls go to the healthy ones meanwhile. It gives up when ctx ends.
func (w *worker) redial(ctx context.Context) {
	for w.link == nil && w.hedge == nil && w.pool.load.Kind != Dial && ctx.Err() == nil {
		if w.connect(time.Now().Add(w.pool.load.Timeout)) != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
}
