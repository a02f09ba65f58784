package congestion

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	unlimited = wire.Unlimited
	// creditLifetime is how long credit binds, unless it is renewed.
	creditLifetime = time.Second
	// askWait is the least time before a sender that is held asks again.
	askWait = 2 * time.Millisecond
)

// credit is what the receiver lets this sender send (§8).
type credit struct {
	serial uint64
	bytes  int
	until  time.Duration

	told  int // of the backlog that the receiver has been told, what is still to leave
	asks  int // in a row, without a grant
	askAt time.Duration
}

// spend takes a negative size for a packet that the receiver will not count.
func (a *credit) spend(size int) {
	if a.bytes != unlimited {
		a.bytes = min(a.bytes-size, unlimited-1)
		a.told -= max(size, 0)
	}
}

func (a *credit) lapse(now time.Duration) {
	if now >= a.until {
		a.bytes, a.told = unlimited, 0
	}
}

// Allow takes credit, after the reports that came with it.
func (c *Controller) Allow(now time.Duration, f wire.Credit) {
	a := &c.credit
	if f.Serial <= a.serial {
		return
	}
	a.serial, a.bytes, a.until = f.Serial, f.Bytes, now+creditLifetime
	if f.Bytes != unlimited {
		a.bytes -= c.inFlight
	}
	if a.bytes > 0 {
		a.asks, a.askAt = 0, now+c.askWait()
	}
}

// InIncast reports that the receiver is sharing its link among many senders.
func (c *Controller) InIncast() bool { return c.credit.bytes != unlimited }

func (c *Controller) askWait() time.Duration {
	return timer.Backoff(max(2*c.network.Timeout, askWait), c.credit.asks, timer.MaxBackoff)
}

// ShouldAsk reports whether the receiver must be told of the backlog, before a
// message of so many bytes is sent. Asking early hides the round trip.
func (c *Controller) ShouldAsk(now time.Duration, bytes int) bool {
	a := &c.credit
	return bytes > a.bytes && (a.told <= 0 || a.bytes <= 0 && now >= a.askAt)
}

// Asked records that it has been told.
func (c *Controller) Asked(now time.Duration, backlog int) {
	a := &c.credit
	a.told, a.askAt = backlog, now+c.askWait()
	a.asks++
}

// AskAt returns when a sender that is held asks again.
func (c *Controller) AskAt() time.Duration { return c.credit.askAt }

// Drained records that nothing waits any more.
func (c *Controller) Drained() { c.credit.told, c.credit.asks = 0, 0 }
