package schedule

import (
	"math/bits"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// firstClassSize is the most bytes that an entry of class 0 has to send. The bound doubles
	// with each further class, and longClass holds the long flows.
	firstClassSize = 2 * congestion.Segment
	longClass      = 8
	// One byte in oldestShare goes to the entry that has waited longest, so that nothing starves.
	oldestShare = 8
	// initialDeficit lets a few small messages pass before the oldest entry is first served.
	initialDeficit = -oldestShare * firstClassSize
)

// classOf returns the size class of what waits on a connection.
func classOf(s *stream.Source) int {
	if s.Long() {
		return longClass
	}
	return min(bits.Len(uint(max(s.Waiting()-1, 0)/firstClassSize)), longClass-1)
}

// entry is either a connection that has a message to start, or a started message with part
// of its first burst still to send.
type entry struct {
	source  *stream.Source
	message stream.Ref
	arrival uint64 // orders the entries of all classes by age
}

// backlog orders what waits to be sent. The class with the smallest messages goes first, and
// each class is first in, first out.
type backlog struct {
	classes  [longClass + 1]ring.Queue[entry]
	arrivals uint64
	// deficit is the bytes that the oldest entry is owed, times oldestShare. While it is
	// positive, that entry goes ahead of smaller ones.
	deficit int
}

func (b *backlog) push(s *stream.Source) {
	b.arrivals++
	b.classes[classOf(s)].Push(entry{source: s, arrival: b.arrivals})
}

// count returns the number of entries in the classes from first to last.
func (b *backlog) count(first, last int) (n int) {
	for class := first; class <= last; class++ {
		n += b.classes[class].Len()
	}
	return n
}

func (b *backlog) len() int      { return b.count(0, longClass) }
func (b *backlog) hasLong() bool { return b.classes[longClass].Len() > 0 }

// head returns the first entry of a class, or nil. On the way it drops messages that have
// nothing left to send, and moves connections whose writes have outgrown the class.
func (b *backlog) head(class int) *entry {
	for q := &b.classes[class]; q.Len() > 0; q.Pop() {
		e := q.At(0)
		if owedBytes(e.message) > 0 {
			return e
		}
		if e.source != nil {
			current := classOf(e.source)
			if current <= class {
				return e
			}
			b.classes[current].Push(*e)
		}
	}
	return nil
}

// shortest returns the first class, from the given one on, that has an entry, or -1.
func (b *backlog) shortest(from int) int {
	for class := from; class <= longClass; class++ {
		if b.classes[class].Len() > 0 && b.head(class) != nil {
			return class
		}
	}
	return -1
}

// next returns the class to serve, or -1.
func (b *backlog) next() int {
	best := b.shortest(0)
	for class := best; class >= 0 && b.deficit > 0; class = b.shortest(class + 1) {
		if b.head(class).arrival < b.head(best).arrival {
			best = class
		}
	}
	return best
}

// charge updates the deficit for bytes that were sent from a class.
func (b *backlog) charge(class, bytes int) {
	switch {
	case b.count(0, class-1) > 0: // The oldest entry went ahead of smaller ones.
		b.deficit -= bytes * (oldestShare - 1)
	case b.count(class+1, longClass) > 0: // Larger entries had to wait.
		b.deficit += bytes
	default:
		b.deficit = initialDeficit
	}
}

// bytes returns about how much is left to send, not counting long flows.
func (b *backlog) bytes() (n int) {
	for class := range longClass {
		for i := range b.classes[class].Len() {
			if e := b.classes[class].At(i); e.source != nil {
				n += e.source.Waiting()
			} else {
				n += owedBytes(e.message)
			}
		}
	}
	return n
}

// owedBytes returns the bytes of the packets that a message has yet to send in its current round.
func owedBytes(r stream.Ref) int {
	if m := r.Get(); m != nil {
		return m.Plan.Owed * m.PacketSize()
	}
	return 0
}
