package credit

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// lifetime is how long a limit holds, unless the receiver renews it.
	lifetime = time.Second
	// minAskWait is the least time before a sender without credit asks again.
	minAskWait = 2 * time.Millisecond
)

// Balance is what the receiver lets a sender send. The zero value sets no limit.
type Balance struct {
	serial uint64        // of the latest Credit frame
	until  time.Duration // bytes is a limit until then
	bytes  int           // negative after an overdraft

	announced int // of the backlog that the receiver knows, the bytes that have yet to leave
	asks      int // in a row, without a grant
	askAt     time.Duration
}

// OnCredit takes a Credit frame, after the ACKs that came with it. The timeout is the session's.
func (b *Balance) OnCredit(now time.Duration, f wire.Credit, inFlight int, timeout time.Duration) {
	if f.Serial <= b.serial {
		return
	}
	b.serial, b.bytes, b.until = f.Serial, f.Bytes-inFlight, now+lifetime
	if f.Bytes == wire.Unlimited {
		b.until, b.announced = 0, 0
	}
	if b.bytes > 0 {
		b.asks, b.askAt = 0, now+max(2*timeout, minAskWait)
	}
}

// Available returns the bytes that may be sent. The last packet may overdraw them.
func (b *Balance) Available(now time.Duration) int {
	if now >= b.until {
		return wire.Unlimited
	}
	return b.bytes
}

// Spend records bytes that leave.
func (b *Balance) Spend(bytes int) {
	b.bytes, b.announced = max(b.bytes-bytes, -wire.Unlimited), max(b.announced-bytes, 0)
}

// Refund gives back the bytes of a packet that the receiver did not get.
func (b *Balance) Refund(bytes int) { b.bytes = min(b.bytes+bytes, wire.Unlimited) }

// ShouldAsk reports whether the receiver must be told of the backlog before a message of
// so many bytes is sent. Asking before the credit has run out hides the round trip.
func (b *Balance) ShouldAsk(now time.Duration, bytes int) bool {
	return bytes > b.Available(now) && (b.announced == 0 || b.bytes <= 0 && now >= b.askAt)
}

// Asked records that the receiver has been told.
func (b *Balance) Asked(now time.Duration, backlog int, timeout time.Duration) {
	b.announced, b.askAt = backlog, now+timer.Backoff(max(2*timeout, minAskWait), b.asks, timer.MaxBackoff)
	b.asks++
}

// RetryAt returns when a sender without credit should ask again, or is free of the limit.
func (b *Balance) RetryAt() time.Duration { return min(b.askAt, b.until) }

// Drained records that the sender has nothing left to send.
func (b *Balance) Drained() { b.announced, b.asks = 0, 0 }
