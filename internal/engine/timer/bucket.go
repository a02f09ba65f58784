package timer

import "time"

// Bucket is a rate limiter, in the form of the generic cell rate algorithm. Each event has a
// cost, which is the interval between events at the allowed rate. Costs add up to a debt that
// shrinks as time passes, and a limit on the debt bounds a burst. The zero value has no debt.
type Bucket struct{ paidAt time.Duration }

// debt returns the time until all that was spent is paid for.
func (b *Bucket) debt(now time.Duration) time.Duration { return max(b.paidAt-now, 0) }

// Room returns how many events of the given cost may happen now, if the debt must not
// exceed limit.
func (b *Bucket) Room(now, cost, limit time.Duration) int { return int((limit - b.debt(now)) / cost) }

// Spend adds to the debt. A negative cost is a refund.
func (b *Bucket) Spend(now, cost time.Duration) { b.paidAt = now + b.debt(now) + cost }

// Forgive cuts the debt down to limit.
func (b *Bucket) Forgive(now, limit time.Duration) { b.paidAt = min(b.paidAt, now+limit) }
