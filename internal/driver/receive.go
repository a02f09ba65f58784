package driver

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/udp"
)

const (
	// overdue is how late the timer must be for us to suspect that the process was
	// not running, and that answers wait in the sockets.
	overdue = time.Millisecond
	// catchUpShare bounds the reading ahead of overdue timers, as a divisor of their
	// delay, so that a flood cannot hold them up for ever.
	catchUpShare = 2
)

func (d *Driver) receive() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for asleep := false; !d.stopped; {
		d.receiveBatch(&d.poller.Reader, &asleep)
	}
}

// receiveBatch waits, without the lock, for packets or the timer, and acts on them.
func (d *Driver) receiveBatch(r *udp.Reader, asleep *bool) {
	*asleep = true
	d.mu.Unlock()
	packets, err := r.Wait()
	d.mu.Lock()
	*asleep = false
	if err != nil && !d.stopped {
		d.Warn("cannot receive", err)
		d.stop()
	}
	if !d.stopped {
		d.deliver(packets)
	}
	r.Release()
	if !d.deferred || Now() >= min(d.armed, d.deferredAt+maxDefer) {
		d.flush()
	}
}

// catchUp reads what waits in the sockets if the timer is overdue, so that our own
// pause is not taken for the peer's silence. It reports false if a reader is at
// that already, and then leaves the flush to the timer: the reader may find nothing.
func (d *Driver) catchUp(now time.Duration) bool {
	if d.stopped || now-overdue < d.armed {
		return true
	}
	until := now + (now-d.armed)/catchUpShare
	drained := d.poller.Drain(func(packets []udp.Packet) bool {
		d.deliver(packets)
		return Now() < until
	})
	if !drained {
		d.poller.SetTimer(0)
	}
	return drained
}

// deliver gives a batch to the endpoint.
func (d *Driver) deliver(packets []udp.Packet) {
	now := d.stamps.read()
	for i := range packets {
		p := &packets[i]
		if p.Err != 0 {
			if d.onError != nil {
				d.onError(now, p)
			}
			continue
		}
		a := engine.Arrival{
			Route: engine.Route{Socket: socketID(p.Socket), Local: p.Local, LocalPort: p.Socket.LocalAddr().Port(), Remote: p.Remote},
			At:    d.stamps.arrival(p.Stamp), ECN: p.ECN,
		}
		rest := p.Data
		for ; len(rest) > p.Segment; rest = rest[p.Segment:] {
			d.endpoint.Receive(now, a, rest[:p.Segment])
		}
		d.endpoint.Receive(now, a, rest)
	}
}
