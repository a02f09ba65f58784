package driver

import (
	"sync"
	"time"
)

// Cond is a condition variable with a deadline. Every method but Init needs its lock held.
//
// If the lock is a driver, the Cond tells it how many calls wait and how many have been
// woken. The driver uses that to let a single waiter poll the sockets, and to combine the
// flushes of many.
//
// The timer runs only while a call waits, so setting a deadline is cheap. It only wakes the
// waiters, which then read the clock themselves, so a timer that fires too early is harmless.
type Cond struct {
	cond     sync.Cond
	driver   *Driver // nil if the lock is of another kind
	deadline time.Time
	timer    *time.Timer
	waiters  int32
	woken    int32 // waiters that have been woken and have yet to run
}

// Init sets the lock.
func (c *Cond) Init(l sync.Locker) {
	c.cond.L = l
	c.driver, _ = l.(*Driver)
}

// Broadcast wakes all waiters, which then check their conditions again.
func (c *Cond) Broadcast() {
	if c.waiters > c.woken {
		c.wake(c.waiters - c.woken)
		c.cond.Broadcast()
	}
}

// Signal wakes the call that has waited longest. If that call then returns without
// taking what it was woken for, it must call Signal itself.
func (c *Cond) Signal() {
	// If one of the waiters polls inline, it is the one that has waited longest.
	if c.waiters > c.woken && !c.wake(1) {
		c.cond.Signal()
	}
}

// wake counts n waiters as woken. If one polls inline, it interrupts that one and reports true.
func (c *Cond) wake(n int32) (inline bool) {
	c.countWoken(n)
	return c.driver != nil && c.driver.wakeInline(c)
}

func (c *Cond) countWoken(n int32) {
	c.woken += n
	if c.driver != nil {
		c.driver.countWoken(int(n))
	}
}

// lockAndBroadcast is Broadcast for the callbacks of timers and contexts, which lack the lock.
func (c *Cond) lockAndBroadcast() {
	c.cond.L.Lock()
	defer c.cond.L.Unlock()
	c.Broadcast()
}

// SetDeadline sets when waiting ends, for present waiters too. Zero means never.
func (c *Cond) SetDeadline(t time.Time) {
	c.deadline = t
	switch {
	case c.waiters == 0:
	case c.Expired():
		c.Broadcast()
	default:
		c.arm()
	}
}

// Expired reports whether the deadline has passed.
func (c *Cond) Expired() bool { return passed(c.deadline) }

func passed(deadline time.Time) bool { return !deadline.IsZero() && time.Until(deadline) <= 0 }

func (c *Cond) arm() {
	switch {
	case c.deadline.IsZero():
	case c.timer == nil:
		c.timer = time.AfterFunc(time.Until(c.deadline), c.lockAndBroadcast)
	default:
		c.timer.Reset(time.Until(c.deadline))
	}
}

// Wait releases the lock until the Cond is signalled or its deadline passes. It may
// return early.
func (c *Cond) Wait() {
	c.arm()
	c.waiters++
	if c.driver != nil {
		c.driver.waiters++
		defer func() { c.driver.waiters-- }()
	}
	if c.driver == nil || !c.driver.pollInline(c) {
		c.cond.Wait()
		c.countWoken(-1)
	}
	if c.waiters--; c.waiters == 0 && c.timer != nil {
		c.timer.Stop()
	}
}
