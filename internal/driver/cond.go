package driver

import (
	"context"
	"errors"
	"sync"
	"time"
)

// Cond is a condition variable with a deadline, at which calls of one kind wait. Every method
// but Init needs its lock held.
//
// Its timer runs only while somebody waits, so setting a deadline is cheap. The
// timer only wakes waiters, who read the clock themselves, so a stale one is harmless.
type Cond struct {
	cond     sync.Cond
	deadline time.Time
	timer    *time.Timer
	waiters  int32
	woken    int32 // waiters that have been woken and have yet to run
}

// Init ties the cond to a lock, which is usually a driver.
func (g *Cond) Init(l sync.Locker) { g.cond.L = l }

// Broadcast wakes all waiters, who then check their conditions again.
func (g *Cond) Broadcast() {
	if g.waiters > g.woken {
		g.countWoken(g.waiters - g.woken)
		g.wakeInline()
		g.cond.Broadcast()
	}
}

// Signal wakes the call that has waited longest. If that call then returns without
// taking what it was woken for, it must call Signal in its turn.
func (g *Cond) Signal() {
	if g.waiters > g.woken {
		g.countWoken(1)
		if !g.wakeInline() { // an inline poller is always the earliest waiter
			g.cond.Signal()
		}
	}
}

// driver returns the cond's lock, if that is a driver.
func (g *Cond) driver() *Driver {
	d, _ := g.cond.L.(*Driver)
	return d
}

func (g *Cond) wakeInline() bool {
	d := g.driver()
	return d != nil && d.wakeInline(g)
}

func (g *Cond) countWoken(n int32) {
	g.woken += n
	if d := g.driver(); d != nil {
		d.countWoken(int(n))
	}
}

// Deadline returns what SetDeadline was last given.
func (g *Cond) Deadline() time.Time { return g.deadline }

// lockAndBroadcast is Broadcast for other goroutines' callbacks, which lack the lock.
func (g *Cond) lockAndBroadcast() {
	g.cond.L.Lock()
	defer g.cond.L.Unlock()
	g.Broadcast()
}

// SetDeadline sets when waiting ends, for present waiters too. Zero means never.
func (g *Cond) SetDeadline(t time.Time) {
	g.deadline = t
	switch {
	case g.waiters == 0:
	case g.Expired():
		g.Broadcast()
	default:
		g.arm()
	}
}

// Expired reports whether the deadline has passed.
func (g *Cond) Expired() bool { return !g.deadline.IsZero() && time.Until(g.deadline) <= 0 }

func (g *Cond) arm() {
	switch {
	case g.deadline.IsZero():
	case g.timer == nil:
		g.timer = time.AfterFunc(time.Until(g.deadline), g.lockAndBroadcast)
	default:
		g.timer.Reset(time.Until(g.deadline))
	}
}

// Wait releases the lock until the cond is signalled or its deadline passes. It may
// return early.
func (g *Cond) Wait() {
	g.arm()
	g.waiters++
	d := g.driver()
	if d != nil {
		d.waiters++
	}
	if d == nil || !d.pollInline(g) {
		g.cond.Wait()
		g.countWoken(-1)
	}
	if d != nil {
		d.waiters--
	}
	if g.waiters--; g.waiters == 0 && g.timer != nil {
		g.timer.Stop()
	}
}

// BroadcastWhenDone has the cond signalled when ctx ends, until stop is called. Contexts are
// the application's code and may panic, so call both without the lock.
func (g *Cond) BroadcastWhenDone(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, g.lockAndBroadcast)
}

// errCancelled stands for a context's error while a lock is held.
var errCancelled = errors.New("context ended")

// ended reports whether a context's Done channel is closed.
func ended(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// contextError replaces errCancelled with the error of ctx. Call it without the lock.
func contextError(ctx context.Context, err error) error {
	if errors.Is(err, errCancelled) {
		return ctx.Err()
	}
	return err
}
