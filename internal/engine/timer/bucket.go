package timer

import "time"

// Bucket is a token bucket in which things cost time, and time pays for them. The
// zero value owes nothing.
type Bucket struct{ paidAt time.Duration }

// Debt returns the time until all that was spent is paid for.
func (b *Bucket) Debt(now time.Duration) time.Duration { return max(b.paidAt-now, 0) }

// Room returns how many things of the given cost can be had, if the debt may be at
// most limit.
func (b *Bucket) Room(now, cost, limit time.Duration) int { return int((limit - b.Debt(now)) / cost) }

// Spend adds to the debt. A negative cost is a refund.
func (b *Bucket) Spend(now, cost time.Duration) { b.paidAt = now + b.Debt(now) + cost }

// Forgive cuts the debt down to limit.
func (b *Bucket) Forgive(now, limit time.Duration) { b.paidAt = min(b.paidAt, now+limit) }
