package driver

import (
	"runtime"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
)

const (
	// crowd is how many woken goroutines make it worth yielding before a flush. One
	// connection alone has a reader beside its writer, and must not wait for that.
	crowd = 2
	// maxGather is how long calls leave their flush to a goroutine that has yielded.
	maxGather = 200 * time.Microsecond
	// postponement is how far a needless firing is put off: no later than the
	// shortest usual deadline, or the timer would have to be set back again.
	postponement = recovery.ShortAckDelay
)

// gathering lets the writes of many goroutines share a flush, and so packets.
//
// A batch of packets wakes many readers, and most answer at once. The first to do
// so sees that others are about to run, and yields the processor before it flushes.
// No timer is involved: if nobody else can run, it goes straight on.
type gathering struct {
	woken  int           // goroutines that conds have woken, and that have yet to run
	until  time.Duration // 0 unless a goroutine has yielded, and will flush
	joined int           // flushes left to it since it last yielded
}

func (g *gathering) under(now time.Duration) bool { return now < g.until }

// Flush lets the engine act on all calls so far, and sends the result. It lets go
// of the lock meanwhile. If another goroutine is sending, or is about to, it leaves
// the work to that one.
func (d *Driver) Flush() {
	switch g := &d.gathering; {
	case g.under(Now()):
		g.joined++
		return
	case g.until != 0: // the one that yielded is slow to come back
		g.until, g.joined = Now()+maxGather, g.joined+1
	case g.woken >= crowd && !d.sending:
		d.gather()
	}
	d.flush()
}

// gather lets the goroutines run that we have woken, for as long as they add work.
func (d *Driver) gather() {
	g := &d.gathering
	until := Now() + maxGather
	for g.until = until; ; {
		g.joined = 0
		d.mu.Unlock()
		runtime.Gosched()
		d.mu.Lock()
		if g.woken == 0 || g.joined == 0 || Now() >= until {
			break
		}
	}
	g.until = 0
}

func (d *Driver) flush() {
	if d.sending {
		d.again = true
		return
	}
	if !d.catchUp(Now()) {
		return
	}
	d.step()
	sends := !d.queued.empty()
	if sends {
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
	d.arm(sends)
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
	d.arm(false)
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
	d.sentEarly = false
	d.endpoint.Flush(now)
	if !d.keep && d.endpoint.Idle() {
		d.stop()
		return
	}
	d.due = d.endpoint.Deadline()
}

// arm makes sure that the timer fires by the endpoint's deadline.
//
// Most deadlines move later before they are due, and a system call for each move
// would cost more than waking early now and then. But while calls go back and forth,
// each answer sets a short deadline that the next call takes back. So a sender, for
// whom nobody waits, puts off a needless firing that is near.
func (d *Driver) arm(sent bool) {
	at := d.due
	if d.stopped || at >= d.armed && !sent {
		return
	}
	now := Now()
	if at >= d.armed {
		if at = min(at, now+postponement); d.armed > now+postponement/2 || at < now+postponement {
			return
		}
	}
	d.armed = at
	d.poller.SetTimer(at - now)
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
