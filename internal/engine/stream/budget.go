package stream

import (
	"cmp"
	"math"
	"sync/atomic"
)

// DefaultMaxBuffered is the default size of a Budget, in bytes.
const DefaultMaxBuffered = 1 << 30

// reserve is the bytes that each connection may buffer in each direction even if the budget
// is used up. A whole message fits in it, so stalled readers cannot block other connections.
const reserve = 128 << 10

// maxShareRatio is the most that a share may hold, as a multiple of the bytes that are still
// free. A single client therefore leaves an eighth of the budget to those that come later.
const maxShareRatio = 7

// Budget bounds the bytes that connections buffer, beyond their reserves, and
// counts those connections. Endpoints that run on different goroutines may share one.
//
// A share is the part of a budget that one client uses. Its limit depends on what is still
// free, as in a switch with dynamic thresholds (Choudhury and Hahne). If n clients all want
// as much as they can get, each ends up with 1/(n+1) of the budget.
type Budget struct {
	limit int64
	whole *Budget // nil unless this is a share
	used  atomic.Int64
	conns atomic.Int64
}

// NewBudget returns a budget of so many bytes; 0 selects the default.
func NewBudget(bytes int64) *Budget { return &Budget{limit: cmp.Or(bytes, DefaultMaxBuffered)} }

// Used returns the bytes buffered now.
func (b *Budget) Used() int64 { return b.used.Load() }

// Conns returns the connections that are in a session now.
func (b *Budget) Conns() int { return int(b.conns.Load()) }

// Share returns a new, empty share of b.
func (b *Budget) Share() *Budget { return &Budget{limit: b.limit, whole: b} }

// charge adds bytes, which may be negative.
func (b *Budget) charge(bytes int) {
	for ; b != nil; b = b.whole {
		b.used.Add(int64(bytes))
	}
}

// count adds connections, which may be negative.
func (b *Budget) count(conns int) {
	for ; b != nil; b = b.whole {
		b.conns.Add(int64(conns))
	}
}

func (b *Budget) free() int64 { return b.limit - cmp.Or(b.whole, b).Used() }

// scarce reports whether b holds more than is still free. Windows shrink from then on, which
// is early enough that those already advertised can usually be honoured.
func (b *Budget) scarce() bool { return b.Used() > b.free() }

// fits reports whether n more bytes stay within the limit, and within a fair share.
func (b *Budget) fits(n int) bool {
	free := b.free() - int64(n)
	return free >= 0 && (b.whole == nil || (b.Used()+int64(n))/maxShareRatio <= free)
}

// window returns the most bytes of its stream that c buffers in each direction.
func (c *Conn) window() int {
	if c.budget.scarce() {
		return min(c.env.Window, reserve)
	}
	return c.env.Window
}

// updateBudget brings the budget up to date with what c holds.
func (c *Conn) updateBudget() {
	u := &c.unordered
	held := c.Unacked() + c.in.held() + u.sendBytes + u.inboxBytes + u.decoders.bytes(math.MaxUint64)
	held += (len(c.in.decoders) + len(u.decoders)) * DecoderCost
	if held != c.charged {
		c.budget.charge(held - c.charged)
		c.charged = held
	}
}
