package credit

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// segment is the size of a full packet on Ethernet.
	segment = 1452
	// minWindow is the least that all senders together may have in flight. It fits a short
	// switch queue.
	minWindow = 32 * segment

	// Credit is limited only in an incast. That is when manySenders send at once, or when a run of
	// requests has gone to manyRequests senders. A run ends at a gap longer than requestGap. Fewer
	// senders would lose more time by asking for credit than by waiting in a queue.
	manySenders  = 12
	manyRequests = 4
	requestGap   = 10 * time.Microsecond
	// peakHalfLife is the longest time in which the remembered number of senders halves.
	peakHalfLife = 250 * time.Millisecond

	// A sender's lease is the time that it has to use its grant, or to send the next packet of its
	// message. After that it is forgotten. A lease lasts two timeouts, but at least minLease.
	minLease = 5 * time.Millisecond
	// aging keeps long backlogs from starving. A backlog goes ahead of new ones once others
	// have been granted aging times its size.
	aging = 16
)

// Scheduler grants credit to the senders of one endpoint. T names a sender. The zero value
// is ready.
type Scheduler[T any] struct {
	extra       int // the window, less minWindow
	outstanding int // bytes granted that have not arrived
	granted     int // bytes ever granted, which is the clock by which backlogs age

	leases  timer.Heap[*Sender[T]]
	waiting timer.Heap[*Sender[T]] // ordered by Sender.rank in place of a time

	active, maxActive int // senders now, and the most since peakAt
	peak              int // the most senders at once in earlier periods; it halves with each period
	peakAt            time.Duration
	requests          int    // how many senders the latest run of requests has gone to
	run               uint64 // counts such runs
	requestAt         time.Duration

	// The window changes whenever a window's worth of bytes has arrived.
	arrived                 int
	minQueueing, minAckTime time.Duration // since then; minAckTime is 0 without a sample
}

// Sender is a Scheduler's record of one sender.
type Sender[T any] struct {
	Owner T

	backlog int           // what it has asked to send, less what has arrived since
	credit  int           // what it may still send
	run     uint64        // one more than the number of the latest run that sent it a request
	limited bool          // the last Credit frame that it was sent set a limit
	lease   timer.Timer   // set while it is active
	turn    timer.Timer   // set while it waits for a grant
	rank    time.Duration // bytes granted when it asked, plus aging times its backlog
}

func (g *Scheduler[T]) window() int { return minWindow + g.extra }

// OnRequest notes that a request leaves for s, which will probably reply.
func (g *Scheduler[T]) OnRequest(now time.Duration, s *Sender[T]) {
	if now-g.requestAt > requestGap {
		g.requests, g.run = 0, g.run+1
	}
	if s.run != g.run+1 {
		g.requests, g.requestAt, s.run = g.requests+1, now, g.run+1
	}
}

// OnData notes a packet of data from s, and whether its message needs more. The timeout is
// that of the session with s.
func (g *Scheduler[T]) OnData(now time.Duration, s *Sender[T], size int, incomplete bool, timeout time.Duration) {
	g.set(s, max(s.backlog-size, 0), max(s.credit-size, 0))
	switch {
	case s.backlog > 0: // only a grant renews this lease, or a slow sender could keep the window
	case incomplete:
		g.renew(now, s, timeout)
	default:
		g.Forget(s)
	}
	if g.arrived += size; g.arrived >= g.window() {
		g.adapt()
	}
}

// OnRTT takes a round trip to any sender: the time that it spent in the network's queues, and
// the whole time until its ACK was handled.
func (g *Scheduler[T]) OnRTT(queueing, ackTime time.Duration) {
	if g.minAckTime == 0 {
		g.minQueueing, g.minAckTime = queueing, ackTime
	}
	g.minQueueing, g.minAckTime = min(g.minQueueing, queueing), min(g.minAckTime, ackTime)
}

// adapt moves the window toward the size that just fills the link. It changes only while senders
// wait. It then grows if less than a third of the round trip is spent in queues, or else shrinks.
func (g *Scheduler[T]) adapt() {
	switch step := g.window() / 8; {
	case g.waiting.Next() == timer.Never || g.minAckTime == 0:
	case 3*g.minQueueing < g.minAckTime:
		g.extra = min(g.extra+step, wire.Unlimited/2)
	default:
		g.extra = max(g.extra-step, 0)
	}
	g.arrived, g.minAckTime = 0, 0
}

// OnBacklog takes the bytes that s asks to send. It reports whether s had asked already, and
// so may have missed the answer.
func (g *Scheduler[T]) OnBacklog(now time.Duration, s *Sender[T], backlog int, timeout time.Duration) (again bool) {
	again = s.backlog > 0
	if s.turn.IsSet() {
		s.rank += aging * time.Duration(max(backlog-s.backlog, 0))
	} else {
		s.rank = time.Duration(g.granted) + aging*time.Duration(backlog)
	}
	g.set(s, backlog, min(s.credit, backlog))
	if !again {
		g.renew(now, s, timeout)
	}
	if s.limited = true; s.credit < backlog {
		g.waiting.Reset(&s.turn, s, s.rank)
	}
	return again
}

// Forget takes back what s was granted, and stops counting it as a sender.
func (g *Scheduler[T]) Forget(s *Sender[T]) {
	if g.set(s, 0, 0); s.lease.IsSet() {
		g.leases.Stop(&s.lease)
		g.active--
	}
}

// set changes a sender's backlog and credit, and keeps the total of outstanding bytes in step.
// A sender whose credit covers its backlog stops waiting.
func (g *Scheduler[T]) set(s *Sender[T], backlog, credit int) {
	g.outstanding += min(credit, backlog) - min(s.credit, s.backlog)
	if s.backlog, s.credit = backlog, credit; credit >= backlog {
		g.waiting.Stop(&s.turn)
	}
}

// renew starts or extends a sender's lease.
func (g *Scheduler[T]) renew(now time.Duration, s *Sender[T], timeout time.Duration) {
	if !s.lease.IsSet() {
		g.active++
		g.maxActive = max(g.maxActive, g.active)
	}
	g.leases.Reset(&s.lease, s, now+max(minLease, 2*timeout))
}

// Update forgets the senders whose lease has expired. Call it before Grant.
func (g *Scheduler[T]) Update(now time.Duration) {
	for g.leases.Next() <= now {
		if s := g.leases.Peek(); s.credit == 0 && s.backlog > 0 { // It waits for us.
			g.leases.Reset(&s.lease, s, now+peakHalfLife)
		} else {
			g.Forget(s)
		}
	}
	if g.active == 0 && g.maxActive > 0 || now >= g.peakAt+peakHalfLife {
		g.peak, g.maxActive, g.peakAt = max(g.maxActive, g.peak/2), g.active, now
	}
}

// Grant raises the credit of the next sender in line and returns it, or returns nil.
func (g *Scheduler[T]) Grant(now time.Duration, timeout func(T) time.Duration) *Sender[T] {
	if g.waiting.Next() == timer.Never {
		return nil
	}
	s := g.waiting.Peek()
	room, lack := g.window()-g.outstanding, s.backlog-s.credit
	if room < min(lack, g.window()/3) { // a smaller grant is not worth its packets
		return nil
	}
	g.renew(now, s, timeout(s.Owner))
	g.granted += min(room, lack)
	g.set(s, s.backlog, s.credit+min(room, lack))
	return s
}

// Deadline returns when Update is next needed.
func (g *Scheduler[T]) Deadline() time.Duration {
	if g.waiting.Next() == timer.Never {
		return timer.Never
	}
	return g.leases.Next()
}

// Credit returns what s may send beyond what has arrived, and whether s needs to be told. A sender
// that has asked gets its grant. In an incast, any other gets an equal share of the window.
func (g *Scheduler[T]) Credit(s *Sender[T]) (bytes int, tell bool) {
	if s.backlog > 0 {
		return s.credit, true
	}
	senders := max(g.peak, g.maxActive)
	if senders < manySenders && g.requests < manyRequests {
		return wire.Unlimited, s.limited
	}
	return g.window() / max(senders, g.requests) / segment * segment, true
}

// Told records that s has been sent the result of Credit. Unlimited credit is stored as none,
// since only limited credit is counted against the window.
func (g *Scheduler[T]) Told(s *Sender[T], bytes int) {
	if s.limited = bytes != wire.Unlimited; s.backlog == 0 {
		s.credit = bytes % wire.Unlimited
	}
}
