package driver

import "sync"

// WaitQueue is a first-come queue of calls that wait under a context. Unlike a Cond it
// wakes chosen waiters, so an event costs the same however many there are. The
// zero value is empty. The driver's lock guards it and its places.
type WaitQueue struct{ first, last *Waiter }

// Waiter is one call's place in a WaitQueue.
type Waiter struct {
	prev, next *Waiter
	wake       chan struct{} // holds at most one wake-up
}

var places = sync.Pool{New: func() any { return &Waiter{wake: make(chan struct{}, 1)} }}

// Join returns a place at the end of the line. The caller must Leave.
func (l *WaitQueue) Join() *Waiter {
	p := places.Get().(*Waiter)
	if p.prev = l.last; l.last == nil {
		l.first = p
	} else {
		l.last.next = p
	}
	l.last = p
	return p
}

// Leave gives up p, which must not be used again.
func (l *WaitQueue) Leave(p *Waiter) {
	if p.prev == nil {
		l.first = p.next
	} else {
		p.prev.next = p.next
	}
	if p.next == nil {
		l.last = p.prev
	} else {
		p.next.prev = p.prev
	}
	p.prev, p.next = nil, nil
	select {
	case <-p.wake:
	default:
	}
	places.Put(p)
}

// First returns the place that has been in the line longest, or nil.
func (l *WaitQueue) First() *Waiter { return l.first }

// WakeFirst wakes the first place, if there is one.
func (l *WaitQueue) WakeFirst() {
	if l.first != nil {
		l.first.Wake()
	}
}

// Wake ends the present Wait at p, or else the next.
func (p *Waiter) Wake() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// Wait releases d's lock until p is woken or done is closed.
func (p *Waiter) Wait(done <-chan struct{}, d *Driver) {
	d.Unlock()
	defer d.Lock()
	select {
	case <-p.wake:
	case <-done:
	}
}
