package driver

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// maxDefer is how long further calls put a flush off.
	maxDefer = 200 * time.Microsecond
	// nearTimer is how soon a needless timer must be about to fire for us to move it.
	nearTimer = 500 * time.Microsecond
)

// Flush lets the engine act on all calls so far, and sends the result. It releases the lock
// meanwhile.
//
// A batch of packets wakes many readers, and most of them answer at once. While some have yet
// to run, the flush is left to the last, so that all the answers share packets.
//
// The first to run never leaves it to them. Go runs one woken goroutine next, and queues the
// others together, behind all that were runnable. Only when a second has run has their turn come.
func (d *Driver) Flush() {
	if d.woken > 0 && d.resumed > 1 {
		if !d.deferred {
			d.deferred, d.deferredAt = true, Now()
		}
		if Now()-d.deferredAt < maxDefer {
			return
		}
	}
	d.flush()
}

// countWoken adds to the goroutines that have been woken and have yet to run. The last to run
// may not write, so it has a deferred flush done for it.
func (d *Driver) countWoken(n int) {
	if n > 0 {
		d.resumed = 0
	} else {
		d.resumed -= n
	}
	if d.woken += n; d.woken == 0 && d.deferred {
		d.FlushSoon()
	}
}

// flush is Flush without delay. If another goroutine is sending, it leaves the work to that one.
func (d *Driver) flush() {
	if d.sending {
		d.again = true
		return
	}
	if !d.catchUp(Now()) {
		return
	}
	d.step()
	if !d.queued.empty() {
		d.sendUnlocked()
	}
	if d.again {
		d.again = false
		if !d.catchUp(Now()) {
			return
		}
		if d.step(); !d.queued.empty() {
			d.FlushSoon() // our caller has waited long enough
		}
	}
	d.arm()
}

func (d *Driver) sendUnlocked() {
	d.sending = true
	d.io.Lock()
	d.queued, d.leaving = d.leaving, d.queued
	d.mu.Unlock()
	dropped, err := d.leaving.send()
	d.io.Unlock()
	d.mu.Lock()
	d.sending = false
	d.countDrops(dropped, err)
}

// FlushNow is Flush that keeps the lock, and returns only when the packets have left.
func (d *Driver) FlushNow() {
	d.catchUp(Now())
	d.step()
	d.drain()
	d.arm()
}

// drain waits for a send in progress, and sends what is queued. No socket is then
// in use for as long as mu is held.
func (d *Driver) drain() {
	d.io.Lock()
	defer d.io.Unlock()
	d.countDrops(d.queued.send())
}

// step runs the engine, which queues its packets.
func (d *Driver) step() {
	if d.stopped {
		return
	}
	now := Now()
	if now >= d.armed {
		d.armed = engine.Never
	}
	d.deferred = false
	d.endpoint.Flush(now)
	if !d.keep && d.endpoint.Idle() {
		d.stop()
		return
	}
	d.due = d.endpoint.Deadline()
}

// arm makes sure that the timer fires by the endpoint's deadline.
//
// Most deadlines move later before they are due, and following each move would take a system
// call for each packet. A needless firing costs more than one, though. So the timer is moved
// later only when it is near, and not while a woken reader waits for this goroutine to finish.
func (d *Driver) arm() {
	now := Now()
	if d.stopped || d.due == d.armed || d.due > d.armed && (d.armed-now > nearTimer || d.woken > 0) {
		return
	}
	d.armed = d.due
	d.poller.SetTimer(d.due - now)
}

// FlushSoon has another goroutine flush as soon as it runs. It needs no lock.
func (d *Driver) FlushSoon() {
	select {
	case d.kick <- struct{}{}:
	default:
	}
}

func (d *Driver) flushOnKick() {
	for {
		select {
		case <-d.kick:
			d.mu.Lock()
			d.Flush()
			d.mu.Unlock()
		case <-d.done:
			return
		}
	}
}
