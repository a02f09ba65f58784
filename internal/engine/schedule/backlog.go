package schedule

import (
	"math/bits"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// firstClassSize is the most bytes in the first class. Each further class doubles it, and
	// the last holds the long flows.
	firstClassSize = 2 * congestion.Segment
	longClass      = 8
	// oldestShare is the part of all bytes, as a divisor, that goes to whatever has
	// waited longest, so that nothing starves.
	oldestShare = 8
	// initialDeficit lets a few tiny messages pass before the oldest has its first turn.
	initialDeficit = -oldestShare * firstClassSize
)

func classOf(bytes int, long bool) int {
	if long {
		return longClass
	}
	return min(bits.Len(uint(max(bytes-1, 0)/firstClassSize)), longClass-1)
}

// turn is a connection with a message to start, or a message whose first burst
// has been started.
type turn struct {
	source  *stream.Source
	message stream.Ref
	number  uint64
}

// backlog orders what waits to be sent: shortest first, and in turn within a class.
type backlog struct {
	classes [longClass + 1]ring.Queue[turn]
	used    uint16 // bit i: class i is not empty
	turns   int
	number  uint64
	deficit int // bytes that the oldest may send next, times oldestShare
}

func (b *backlog) push(s *stream.Source) {
	b.number++
	b.insert(classOf(s.Waiting(), s.Long()), turn{source: s, number: b.number})
}

func (b *backlog) insert(class int, t turn) {
	b.classes[class].Push(t)
	b.used |= 1 << class
	b.turns++
}

// resume puts a message at the head of its class.
func (b *backlog) resume(class int, t turn) {
	b.classes[class].PushFront(t)
	b.used |= 1 << class
	b.turns++
}

func (b *backlog) pop(class int) turn {
	if b.classes[class].Len() == 1 {
		b.used &^= 1 << class
	}
	b.turns--
	return b.classes[class].Pop()
}

// head returns the first turn of a class, or nil. It drops those that are over,
// and moves those that have outgrown the class.
func (b *backlog) head(class int) *turn {
	for b.classes[class].Len() > 0 {
		t := b.classes[class].At(0)
		if t.source == nil {
			if m := t.message.Get(); m != nil && m.Plan.Owed > 0 {
				return t
			}
			b.pop(class)
		} else if now := classOf(t.source.Waiting(), t.source.Long()); now > class {
			b.insert(now, b.pop(class))
		} else {
			return t
		}
	}
	return nil
}

// shortest returns the first class from the given one on that has a turn, or -1.
func (b *backlog) shortest(from int) int {
	for rest := b.used >> from << from; rest != 0; rest = b.used >> from << from {
		if from = bits.TrailingZeros16(rest); b.head(from) != nil {
			return from
		}
	}
	return -1
}

// next returns the class to serve, or -1.
func (b *backlog) next() int {
	best := b.shortest(0)
	for class := best; class >= 0 && b.deficit > 0; class = b.shortest(class + 1) {
		if b.head(class).number < b.head(best).number {
			best = class
		}
	}
	return best
}

// charge records bytes that were sent for a class.
func (b *backlog) charge(class, bytes int) {
	switch {
	case b.used&(1<<class-1) != 0: // out of order
		b.deficit -= bytes * (oldestShare - 1)
	case b.used>>(class+1) != 0:
		b.deficit += bytes
	default:
		b.deficit = initialDeficit
	}
}

// hasShort reports whether so many short messages wait, and no long flow.
func (b *backlog) hasShort(n int) bool { return b.turns >= n && !b.hasLong() }

func (b *backlog) hasLong() bool { return b.used>>longClass != 0 }

// bytes returns about how much the short messages have left to send.
func (b *backlog) bytes() (n int) {
	for class := range longClass {
		for i := range b.classes[class].Len() {
			if t := b.classes[class].At(i); t.source != nil {
				n += t.source.Waiting()
			} else if m := t.message.Get(); m != nil {
				n += m.Plan.Owed * m.PacketSize()
			}
		}
	}
	return n
}
