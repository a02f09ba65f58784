package congestion

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// crowd is the fewest senders at once that need sharing out, where a queue is
	// short or they were all asked within scatterTime. Otherwise it takes largeCrowd:
	// a few that meet by chance lose more by asking than by queueing.
	crowd       = 4
	largeCrowd  = 12
	scatterTime = 10 * time.Microsecond
	// minGrantWindow is the least that all senders together may have on their way. It
	// fits a short switch queue.
	minGrantWindow = 32 * Segment
	// A crowd that misses overflow packets shows for shallowMemory that a queue is short.
	overflow      = 32
	shallowMemory = 10 * time.Second
	// grantSize is the least that is worth a grant, unless it completes a backlog.
	grantSize = 12 * Segment
	// patience is the least time for which we count on a sender's next packet.
	patience = 5 * time.Millisecond
	// memory is the longest time between two reviews of how crowded we have been.
	memory = 250 * time.Millisecond
	// aging is how many times its own size may go ahead of a backlog that waits.
	aging = 16
)

// GrantScheduler shares a receiver's link among its senders (§8). While they are few it
// sets no limit. In a crowd each may send a small opening unasked, and must ask
// for the rest, which is granted shortest first, as fast as bytes arrive. That is
// Homa's scheme (Montazeri et al., SIGCOMM 2018).
//
// T names a sender. The zero value is ready.
type GrantScheduler[T any] struct {
	extra    int // its window, beyond minGrantWindow
	promised int // to senders that have asked
	granted  int // ever; the clock by which backlogs age
	expiries timer.Heap[*Sender[T]]
	waiting  timer.Heap[*Sender[T]] // by granted, plus aging times the backlog

	writtenOff int           // of promised: what we no longer keep room for
	movedAt    time.Duration // when a grant was last made, or none was wanted

	expected, sending         int  // senders now
	mostExpected, mostSending int  // since the last review
	peak                      int  // senders at once, lately
	sparse                    bool // requests that left together were not answered together
	scattered                 int  // requests in a row, up to askedAt
	askedAt                   time.Duration
	reviewAt                  time.Duration

	missing      int           // packets, in a crowd since the last review
	shallowUntil time.Duration // a crowd has overflowed a queue; 0 if not lately

	best float64 // the highest rate of a round, lately

	// The round: a window's worth of bytes.
	start       time.Duration
	arrived     int
	queue, loop time.Duration // the least delay in the network's queues, and all told
}

// Sender is an GrantScheduler's record of one sender.
type Sender[T any] struct {
	Owner T

	state    senderState
	backlog  int  // what it has asked to send, less what has arrived since
	promised int  // what it may still send
	limited  bool // it has last been told a limit
	until    time.Duration
	expiry   timer.Timer
	turn     timer.Timer
	place    time.Duration // of its turn
}

type senderState uint8

const (
	quiet    senderState = iota
	expected             // it owes a reply
	sending              // a message is on its way
)

func (in *GrantScheduler[T]) window() int { return minGrantWindow + in.extra }

// Expect notes that s is sent a request.
func (in *GrantScheduler[T]) Expect(now time.Duration, s *Sender[T]) {
	if s.state == sending {
		return
	}
	if now-in.askedAt > scatterTime {
		in.scattered = 0
	}
	if s.state == quiet {
		in.scattered, in.askedAt = in.scattered+1, now
	}
	in.set(now, s, expected, patience)
}

// Arrived notes a packet of symbols from s, and whether a message still lacks some.
func (in *GrantScheduler[T]) Arrived(now time.Duration, s *Sender[T], size int, incomplete bool, timeout time.Duration) {
	if in.sending == 0 {
		in.start, in.arrived, in.loop = now, -size, 0
	}
	in.book(s, max(s.backlog-size, 0), max(s.promised-size, 0))
	if s.backlog > 0 || incomplete {
		in.set(now, s, sending, max(patience, 2*timeout))
	} else {
		in.Forget(s)
	}
	if in.arrived += size; in.arrived >= in.window() && now > in.start {
		in.adapt(float64(in.arrived) / (now - in.start).Seconds())
		in.start, in.arrived, in.loop = now, 0, 0
	}
}

// adapt ends a round. The window should just fill the link: it grows while senders
// wait although no queue shows, or although they get far less than the link has
// given. Then the queue is other traffic's, and holding back would starve us.
func (in *GrantScheduler[T]) adapt(rate float64) {
	in.best = max(rate, in.best*(1-1.0/1024))
	switch step := in.window() / 8; {
	case in.waiting.Next() == timer.Never:
	case rate < in.best*3/4 && in.shallowUntil == 0, 3*in.queue < in.loop:
		in.extra = min(in.extra+step, maxWindow)
	case in.loop > 0:
		in.extra = max(in.extra-step, 0)
	}
}

// Ask takes the backlog of s. It reports whether s has asked before, and so
// should hear again where it stands.
func (in *GrantScheduler[T]) Ask(now time.Duration, s *Sender[T], backlog int, timeout time.Duration) (again bool) {
	again = s.backlog > 0
	if s.turn.IsSet() { // what it adds takes no place in the line that it has not waited for
		s.place += aging * time.Duration(max(backlog-s.backlog, 0))
	} else {
		s.place = time.Duration(in.granted) + aging*time.Duration(backlog)
	}
	in.book(s, backlog, min(s.promised, backlog))
	in.set(now, s, sending, max(patience, 2*timeout))
	if s.limited = true; s.promised < backlog {
		in.waiting.Reset(&s.turn, s, s.place)
	}
	return again
}

// Missing notes a gap of so many packets from any sender.
func (in *GrantScheduler[T]) Missing(now time.Duration, packets int) {
	if in.sending < crowd {
		return
	}
	if in.missing += min(packets, overflow/2); in.missing >= overflow {
		in.missing, in.shallowUntil, in.extra = 0, now+shallowMemory, in.extra/2
	}
}

// Forget drops s from the crowd.
func (in *GrantScheduler[T]) Forget(s *Sender[T]) {
	in.book(s, 0, 0)
	in.count(s, quiet)
	in.expiries.Stop(&s.expiry)
}

func (in *GrantScheduler[T]) book(s *Sender[T], backlog, promised int) {
	in.promised += min(promised, backlog) - min(s.promised, s.backlog)
	if s.backlog, s.promised = backlog, promised; promised >= backlog {
		in.waiting.Stop(&s.turn)
	}
}

func (in *GrantScheduler[T]) set(now time.Duration, s *Sender[T], state senderState, patience time.Duration) {
	in.count(s, state)
	if s.until = now + patience; !s.expiry.IsSet() {
		in.expiries.Reset(&s.expiry, s, s.until)
	}
}

func (in *GrantScheduler[T]) count(s *Sender[T], state senderState) {
	counts := [...]*int{new(int), &in.expected, &in.sending}
	*counts[s.state]--
	*counts[state]++
	s.state = state
	in.mostExpected, in.mostSending = max(in.mostExpected, in.expected), max(in.mostSending, in.sending)
}

// Sample takes a round trip to any sender: what it spent in the network's
// queues, and how long it took, with the time in both hosts.
func (in *GrantScheduler[T]) Sample(queue, elapsed time.Duration) {
	if in.loop == 0 {
		in.queue, in.loop = queue, elapsed
	}
	in.queue, in.loop = min(in.queue, queue), min(in.loop, elapsed)
}

// Update forgets the senders that have fallen silent. Call it
// before Grant.
func (in *GrantScheduler[T]) Update(now time.Duration) {
	for in.expiries.Next() <= now {
		switch s := in.expiries.Pop(); {
		case now < s.until:
			in.expiries.Reset(&s.expiry, s, s.until)
		case s.promised > 0 || s.backlog == 0: // otherwise it waits for us
			in.Forget(s)
		}
	}
	if in.expected+in.sending == 0 && in.mostSending > 0 || now >= in.reviewAt {
		if in.mostExpected >= crowd {
			in.sparse = in.mostSending < crowd // replies that are small, or spread over time
		}
		if in.missing = 0; now >= in.shallowUntil {
			in.shallowUntil = 0
		}
		in.peak = max(in.mostSending, in.peak/2)
		in.mostExpected, in.mostSending, in.reviewAt = in.expected, in.sending, now+memory
	}
}

// Grant returns a sender whose credit has just risen, or nil.
func (in *GrantScheduler[T]) Grant(now time.Duration) *Sender[T] {
	in.writtenOff = min(in.writtenOff, in.promised)
	if in.waiting.Next() == timer.Never {
		in.movedAt = now
		return nil
	}
	// Senders that use their grants far more slowly than the link could carry them,
	// or never, must not keep the others waiting.
	usual := time.Duration(float64(in.window()) / max(in.best, minGrantWindow/memory.Seconds()) * float64(time.Second))
	if now-in.movedAt > 2*max(usual, patience) {
		in.writtenOff = in.promised
	}
	s := in.waiting.Peek()
	room, lack := in.window()-in.promised+in.writtenOff, s.backlog-s.promised
	if room < min(lack, max(grantSize, in.window()/4)) {
		return nil
	}
	grant := min(room, lack)
	in.granted, in.movedAt = in.granted+grant, now
	in.book(s, s.backlog, s.promised+grant)
	in.set(now, s, sending, max(patience, s.until-now, 4*in.loop))
	return s
}

// Deadline returns when Update is next needed.
func (in *GrantScheduler[T]) Deadline() time.Duration {
	if in.waiting.Next() == timer.Never {
		return timer.Never
	}
	return in.expiries.Next()
}

// Credit returns what s may send beyond what has arrived, and whether it needs
// telling. Call Told if it is.
func (in *GrantScheduler[T]) Credit(s *Sender[T]) (bytes int, news bool) {
	if s.backlog > 0 {
		return s.promised, true
	}
	senders := max(in.peak, in.sending)
	if !in.sparse {
		senders = max(senders, in.sending+in.expected)
	}
	// A large window shows a deep buffer or a long round trip. Either is a reason
	// to spare senders the asking.
	pool := in.window() + 4*max(in.window()-burstWindow/2, 0)
	few := senders < largeCrowd && in.shallowUntil == 0 && (in.sparse || in.scattered < crowd)
	if senders < crowd || few || pool/senders >= burstWindow/2 {
		return unlimited, s.limited
	}
	return pool / senders / Segment * Segment, true
}

// Told records the result of Credit.
func (in *GrantScheduler[T]) Told(s *Sender[T], bytes int) {
	if s.limited = bytes != unlimited; s.backlog == 0 {
		s.promised = bytes % unlimited
	}
}
