package driver

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	clientengine "github.com/cloudburst/cloudburst/internal/engine/client"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// shutdownPoll is the longest that Shutdown takes to notice that it is done.
const shutdownPoll = 10 * time.Millisecond

// ErrBacklog ends a dial whose deadline has passed while the server answered, but did not accept.
var ErrBacklog = errors.New("the server answers but does not accept")

// Dialer runs the client engines that open connections. It spreads them over shards,
// each of which runs only while it has connections. It is safe for concurrent use.
type Dialer struct {
	cfg      engine.Config
	control  udp.Control
	mu       sync.Mutex
	clients  []*client              // those that run
	memories []*clientengine.Memory // those of clients that have stopped
	past     Totals                 // of clients that have stopped
}

// NewDialer returns a dialer that has no sockets yet. Each shard gets cfg with a seed of
// its own. Control is nil, or a result of GuardControl.
func NewDialer(cfg engine.Config, control udp.Control) *Dialer {
	return &Dialer{cfg: cfg, control: control}
}

// Reach returns when the server at addr has answered, without having asked it for a
// connection. Unless it fails, the shard keeps running until release is called.
func (d *Dialer) Reach(ctx context.Context, addr netip.AddrPort) (release func(), err error) {
	done := ctx.Done()
	cl, err := d.lockClient(addr)
	if err != nil {
		return nil, err
	}
	ec, wake := cl.engine.Preconnect(Now(), addr), make(signal, 1)
	ec.Observe(wake)
	for cl.Flush(); err == nil && !ec.Done(); {
		err = cl.await(wake, nil, done)
	}
	ec.Abort()
	err = cmp.Or(err, ec.Err())
	cl.Unlock()
	release = func() {
		cl.Lock()
		defer cl.Unlock()
		d.endAttempt(cl, addr)
	}
	if err != nil {
		release()
		return nil, contextError(ctx, err)
	}
	return release, nil
}

// Dialed is an open connection of a Dialer.
type Dialed struct {
	*Conn
	Local netip.AddrPort // with the logical port that the server chose
	// Release must be called once, after Close.
	Release func()
}

// Dial opens a connection. It gives up with engine.ErrTimeout when the server has not been
// heard for maxSilence and several round trips, so that the caller can try elsewhere.
func (d *Dialer) Dial(ctx context.Context, addr netip.AddrPort, maxSilence time.Duration) (Dialed, error) {
	if err := ctx.Err(); err != nil {
		return Dialed{}, err
	}
	done := ctx.Done()
	cl, err := d.lockClient(addr)
	if err != nil {
		return Dialed{}, err
	}
	start := Now()
	ec := cl.engine.Dial(start, addr)
	if err = cl.awaitOpen(ec, done, maxSilence); err == nil {
		defer cl.Unlock()
		return Dialed{cl.NewConn(ec), netip.AddrPortFrom(ec.Route().Local, ec.Port()), func() { d.removeUser(cl, addr) }}, nil
	}
	answered := ec.Answered(start)
	ec.Abort()
	d.endAttempt(cl, addr)
	cl.Unlock()
	if err = contextError(ctx, err); answered && errors.Is(err, context.DeadlineExceeded) {
		err = ErrBacklog
	}
	return Dialed{}, err
}

// awaitOpen waits until the server has accepted a dial. It needs the lock held.
func (cl *client) awaitOpen(ec *engine.Conn, done <-chan struct{}, maxSilence time.Duration) error {
	wake, checkAt := make(signal, 1), Now()+maxSilence
	ec.Observe(wake)
	timer := time.NewTimer(maxSilence)
	defer timer.Stop()
	cl.Flush()
	for !ec.Established() {
		if err := ec.Err(); err != nil {
			return err
		}
		if now := Now(); now >= checkAt {
			// A server that has been heard lately, or is too far away to be, may be accepting
			// right now. Going elsewhere could then leave two connections.
			wait := ec.OpenWait(now)
			if ec.Answered(now - maxSilence) {
				maxSilence *= 2
				wait = maxSilence
			}
			if wait == 0 {
				return engine.ErrTimeout
			}
			checkAt = now + max(wait, time.Millisecond)
			timer.Reset(checkAt - now)
		}
		if err := cl.await(wake, timer.C, done); err != nil && !ec.Established() {
			return cmp.Or(ec.Err(), err)
		}
	}
	return nil
}

// Shutdown waits until the servers have confirmed all that was written, or have been
// given up. It returns the error of ctx if that ends first.
func (d *Dialer) Shutdown(ctx context.Context) error {
	// Polling keeps this rare wait off the path of every packet.
	for pause := 100 * time.Microsecond; slices.ContainsFunc(d.running(), (*client).delivering); pause = min(2*pause, shutdownPoll) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (cl *client) delivering() bool {
	cl.Lock()
	defer cl.Unlock()
	return cl.engine.Delivering()
}

// Totals sums up all shards, past and present.
func (d *Dialer) Totals() Totals {
	d.mu.Lock()
	sum, clients := d.past, slices.Clone(d.clients)
	d.mu.Unlock()
	sum.shards = 0 // the offloads of stopped shards count only while none runs
	for _, cl := range clients {
		cl.Lock()
		sum.add(cl.engine.Totals(), cl.Driver, 0)
		cl.Unlock()
	}
	return sum
}
