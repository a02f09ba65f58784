package driver

import (
	"context"
	"errors"
	"sync"
	"time"
)

// Gate is where calls of one kind wait, up to a deadline. Every method but
// Init needs its lock held.
//
// Its timer runs only while somebody waits, so setting a deadline is cheap. The
// timer only wakes waiters, who read the clock themselves, so a stale one is harmless.
type Gate struct {
	cond     sync.Cond
	deadline time.Time
	timer    *time.Timer
	waiters  int32
	woken    int32 // waiters that have been woken and have yet to run
}

// Init ties the gate to a lock, which is usually a driver.
func (g *Gate) Init(l sync.Locker) { g.cond.L = l }

// Open wakes all waiters, who then check their conditions again.
func (g *Gate) Open() {
	if g.waiters > g.woken {
		g.countWoken(g.waiters - g.woken)
		g.tellGuest()
		g.cond.Broadcast()
	}
}

// OpenOne wakes the call that has waited longest. If that call then returns without
// taking what it was woken for, it must call OpenOne in its turn.
func (g *Gate) OpenOne() {
	if g.waiters > g.woken {
		g.countWoken(1)
		if !g.tellGuest() { // a guest is always the earliest waiter
			g.cond.Signal()
		}
	}
}

// driver returns the gate's lock, if that is a driver.
func (g *Gate) driver() *Driver {
	d, _ := g.cond.L.(*Driver)
	return d
}

func (g *Gate) tellGuest() bool {
	d := g.driver()
	return d != nil && d.tellGuest(g)
}

func (g *Gate) countWoken(n int32) {
	g.woken += n
	if d := g.driver(); d != nil {
		d.gathering.woken += int(n)
	}
}

// Deadline returns what SetDeadline was last given.
func (g *Gate) Deadline() time.Time { return g.deadline }

// lockAndOpen is Open for other goroutines' callbacks, which lack the lock.
func (g *Gate) lockAndOpen() {
	g.cond.L.Lock()
	defer g.cond.L.Unlock()
	g.Open()
}

// SetDeadline sets when waiting ends, for present waiters too. Zero means never.
func (g *Gate) SetDeadline(t time.Time) {
	g.deadline = t
	switch {
	case g.waiters == 0:
	case g.Expired():
		g.Open()
	default:
		g.arm()
	}
}

// Expired reports whether the deadline has passed.
func (g *Gate) Expired() bool { return !g.deadline.IsZero() && time.Until(g.deadline) <= 0 }

func (g *Gate) arm() {
	switch {
	case g.deadline.IsZero():
	case g.timer == nil:
		g.timer = time.AfterFunc(time.Until(g.deadline), g.lockAndOpen)
	default:
		g.timer.Reset(time.Until(g.deadline))
	}
}

// Wait releases the lock until the gate is opened or its deadline passes. It may
// return early.
func (g *Gate) Wait() {
	g.arm()
	g.waiters++
	d := g.driver()
	if d != nil {
		d.waiters++
	}
	if d == nil || !d.waitAsGuest(g) {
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

// OpenWhenDone has the gate opened when ctx ends, until stop is called. Contexts are
// the application's code and may panic, so call both without the lock.
func (g *Gate) OpenWhenDone(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, g.lockAndOpen)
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
