package schedule

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// A sender pauses and asks what the receiver holds once it has sent symbolBound times the
	// symbols needed plus two rounds, or once it has been sending for timeBound.
	symbolBound = 3
	timeBound   = 100 * time.Millisecond
	// catchUp is how far behind its pace a sender that woke late may be, and still make it up.
	catchUp = 2 * time.Millisecond
	// linkOverhead is the bytes of an Ethernet header, which the pace counts.
	linkOverhead = 14
)

// burst is the policy of the CloudBurst paper. It is open loop: in each round a message sends
// one fresh symbol on every path, until a STOP arrives. It has no congestion control and ignores
// the health of paths. Rounds are paced by reserving time on the link, one round ahead.
type burst struct {
	Link
	pace     *Pace
	conns    ring.Queue[*stream.Source] // connections with a message to start
	active   ring.Queue[stream.Ref]     // messages that take turns, one round each
	turn     stream.Ref                 // the message that has reserved the link
	turnAt   time.Duration              // when its reservation starts
	duration time.Duration              // how long it lasts
	running  bool                       // the link has not been idle since the last reservation
}

// Pace is the link that the open-loop sessions of an endpoint share.
type Pace struct {
	Rate float64       // bit/s
	next time.Duration // when the link is free for another round
}

// NewBurst returns an open-loop policy that keeps to the pace.
func (p *Pace) NewBurst(l Link) Policy { return &burst{Link: l, pace: p} }

// Retry declines: a symbol out of turn would break the pace.
func (*burst) Retry(time.Duration, *stream.Message, int) bool { return false }

func (b *burst) Ready(c *stream.Source) { b.conns.Push(c) }

// Review resumes a message that had stopped to ask, when the receiver needs more.
func (b *burst) Review(m *stream.Message) {
	if m.Plan.Owed == 0 && m.Need() > m.InFlight() {
		b.resume(m, symbolBound*m.Need())
	}
}

func (b *burst) Resend(m *stream.Message) {
	if m.Plan.Owed == 0 {
		b.resume(m, 1)
	}
}

func (b *burst) Restart(m *stream.Message) { b.allow(m, symbolBound*m.K()+2*b.Paths.Slots().Len()) }

func (b *burst) resume(m *stream.Message, symbols int) {
	m.CountRound()
	b.allow(m, symbols)
}

// allow lets m send so many symbols before it pauses.
func (b *burst) allow(m *stream.Message, symbols int) {
	m.Plan.Owed, m.Plan.Since = symbols, timer.Never
	b.active.Push(m.Ref())
}

func (b *burst) Send(now time.Duration) (congestion.Limit, time.Duration) {
	for {
		b.start()
		if m := b.turn.Get(); m != nil {
			if now < b.turnAt {
				return congestion.Unlimited, b.turnAt
			}
			b.round(now, m)
		} else if b.turn != (stream.Ref{}) {
			b.pace.next -= b.duration // The STOP came first, so the reservation is given back.
		}
		b.turn = stream.Ref{}
		b.start()
		if !b.reserve(now) {
			return congestion.Unlimited, timer.Never
		}
	}
}

// start begins a message for each connection whose last one has had k symbols,
// so that a long flow is a series of messages.
func (b *burst) start() {
	for range b.conns.Len() {
		c := b.conns.Pop()
		if m := c.Latest(); m != nil && m.Unsent() > 0 {
			b.conns.Push(c)
			continue
		}
		priority := b.Priorities.Of(c.Waiting(), c.Long())
		if m := c.Start(b.Paths.PacketSize()); m != nil {
			m.Priority = priority
			b.Restart(m)
		}
	}
}

// reserve reserves the link for the next message's round, and reports whether there is one.
func (b *burst) reserve(now time.Duration) bool {
	for b.active.Len() > 0 {
		m := b.active.Pop().Get()
		if m == nil {
			continue
		}
		earliest := now
		if b.running {
			earliest -= catchUp
		}
		bytes := b.Paths.Slots().Len() * (m.PacketSize() + b.Overhead + linkOverhead)
		seconds := float64(8*bytes) / b.pace.Rate
		b.turn, b.turnAt, b.running = m.Ref(), max(b.pace.next, earliest), true
		b.duration = time.Duration(seconds * float64(time.Second))
		b.pace.next = b.turnAt + b.duration
		return true
	}
	b.running = false
	return false
}

// round sends one symbol of m on every path, and queues m again unless it has reached its bounds.
func (b *burst) round(now time.Duration, m *stream.Message) {
	m.Plan.Since = min(m.Plan.Since, now)
	for _, p := range b.Paths.Paths() {
		// Any symbol from the k-th on may complete the message, and STOP must not wait.
		b.Wire.Send(now, m, b.one(p.Slot), m.Next()+1 >= uint32(m.K()))
		m.Plan.Owed--
	}
	if m.Plan.Owed > 0 && (now-m.Plan.Since < timeBound || m.Unsent() > 0) {
		b.active.Push(m.Ref())
	} else {
		m.Plan.Owed = 0
		// If enough symbols have arrived, the receiver has refused the message for lack of
		// room. Its answer would then make us resend at once, and defeat the backoff.
		if m.Need() > 0 {
			m.Ask()
		}
	}
}
