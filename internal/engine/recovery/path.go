package recovery

import (
	"context"
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/internal/ring"
	"github.com/cloudburst/cloudburst/paths"
)

// assumedRoutes is how many disjoint routes we take to lie behind the paths.
const assumedRoutes = 4

// Path is one slot in the sending direction. Its sequence numbers outlive its
// route: a fresh port that takes the slot over goes on counting.
type Path[T Payload] struct {
	paths.Path
	Slot                     int
	Routed                   time.Duration // when it got its route
	PacketsSent, PacketsLost uint64        // since then

	sent     ring.Queue[sentPacket[T]] // unresolved, and all after them; the last has seq nextSeq-1
	nextSeq  uint32
	highest  uint32                // the latest seq that the peer reported
	count    uint32                // packets that the peer reported
	marks    uint16                // and those of them with CE
	arrived  [MaxPriorities]uint64 // as History.arrived, on this path
	lastSent time.Duration
	pings    int // unanswered, since the path went down
}

// NextSeq returns the sequence number for the next counted packet.
func (p *Path[T]) NextSeq() uint32 { return p.nextSeq }

// Reported reports whether the peer has seen the given packet or a later one.
func (p *Path[T]) Reported(seq uint32) bool { return int32(p.highest-seq) >= 0 }

// covered returns how many records at the front of p.sent the reports reach.
func (p *Path[T]) covered() int { return max(0, p.sent.Len()-int(p.nextSeq-1-p.highest)) }

// Slots returns one more than the highest slot in use.
func (l *History[T]) Slots() int { return len(l.paths) }

// All returns the slots in use.
func (l *History[T]) All() paths.Mask { return l.set.All() }

// Bad returns the paths that a fresh route would probably beat.
func (l *History[T]) Bad(now time.Duration) paths.Mask { return l.set.Bad(now) }

// Paths iterates over the slots in use.
func (l *History[T]) Paths(yield func(*Path[T]) bool) {
	for _, p := range l.paths {
		if p != nil && !yield(p) {
			return
		}
	}
}

// Route gives a slot a new route, on which nothing is known yet. The path is down.
func (l *History[T]) Route(now time.Duration, slot int) *Path[T] {
	for len(l.paths) <= slot {
		l.paths, l.set = append(l.paths, nil), append(l.set, nil)
	}
	p := l.paths[slot]
	if p == nil {
		p = &Path[T]{Slot: slot, nextSeq: l.origin + 1, highest: l.origin, count: l.origin}
		l.paths[slot], l.set[slot] = p, &p.Path
	} else {
		l.logPath("path replaced", p)
		for i := range p.sent.Len() {
			if sent := p.sent.At(i); sent.state == flying {
				l.settle(now, p, sent, late, Event[T]{Fate: Abandoned})
			}
		}
	}
	p.Reset(now, l.rtt.smoothed)
	p.Routed, p.lastSent, p.pings, p.PacketsSent, p.PacketsLost = now, now, 0, 0, 0
	return p
}

func (l *History[T]) logPath(msg string, p *Path[T]) {
	l.log.LogAttrs(context.Background(), slog.LevelInfo, msg, slog.Int("path", p.Slot), slog.Bool("up", p.Up()), slog.Float64("loss", p.Loss()))
}

// Deal shares packets out among at most width paths. The result is valid until
// the next call of Deal or Spread.
func (l *History[T]) Deal(packets, width int, avoid paths.Mask) []paths.Share {
	return l.deal(paths.Load{Packets: packets, Width: width, Avoid: avoid})
}

// Spread returns the n best paths, or as many as there are.
func (l *History[T]) Spread(n int, avoid paths.Mask) []paths.Share {
	return l.deal(paths.Load{Packets: n, Width: n, Avoid: avoid, Apart: true})
}

func (l *History[T]) deal(load paths.Load) []paths.Share {
	// A lone burst may crowd onto the fastest paths. A long flow has filled them
	// all, so each has only its part of the rate; crowding would then swing from
	// path to path and leave links idle.
	parts := assumedRoutes
	if l.sender.Backlogged() {
		parts = max(parts, len(l.paths))
	}
	load.PerPacket = time.Duration(float64(parts*l.mtu.size()) * float64(time.Second) / l.DeliveryRate())
	load.RTT = l.rtt.smoothed
	l.shares = l.set.Deal(l.shares[:0], load)
	return l.shares
}
