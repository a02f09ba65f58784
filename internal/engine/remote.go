package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// refusalGrace is how long a dial waits for its other ports after most were
	// refused. Behind a load balancer they may reach a backend that is up.
	refusalGrace = 50 * time.Millisecond
	// minorityGrace is the same after a few were, as by one router of several.
	minorityGrace = 250 * time.Millisecond
	// presumeAfter is how long, beyond some round trips, a server that has just
	// refused may stay silent before it is taken to refuse still. Linux sends a
	// host six ICMP errors, and then only one a second.
	presumeAfter = 100 * time.Millisecond
	// linger is how long sessions outlast the last connection to their address,
	// while other addresses keep the client running.
	linger = time.Second
)

// remote is a client's state for one dialled address. Behind that there may be
// many instances, and it keeps a session with each that it finds.
type remote struct {
	cl       *Client
	addr     netip.AddrPort
	index    int // in cl.remotes
	note     note
	sessions []*clientSession
	balanced bool // two instances have been seen at once
	turn     int  // breaks ties between sessions

	timer    timer.Timer
	due      time.Duration // when the next flush should be
	awake    bool
	retired  bool
	reviewAt time.Duration // sessions that run before this do not wake it
	retireAt time.Duration // 0 while it is in use

	waiting     []*Conn     // dials without a session
	approaching []*Approach // that have no result yet
	held        int         // approaches that are not closed
	wait        wait

	targets []*target
	ports   []*port
	draws   draws
}

// wait is what has been heard since callers began to wait for a session.
type wait struct {
	since     time.Duration
	presumeAt time.Duration // when a remembered refusal stands for a new one; 0: never

	refusal   error
	refusedAt time.Duration
	refusals  int           // ports
	rtt       time.Duration // of the first refusal
	grace     time.Duration // for ports that were drawn only after it
	fresh     bool          // a port was tried that no load balancer can have tied to a backend
}

func (r *remote) wake() {
	if !r.awake {
		r.awake = true
		r.cl.awakeRemotes.Push(r)
	}
}

func (r *remote) called() bool { return len(r.waiting)+len(r.approaching) > 0 }

// dialling reports whether a dial waits that has not been given up since the last flush.
func (r *remote) dialling() bool {
	return slices.ContainsFunc(r.waiting, func(c *Conn) bool { return !c.Done() })
}

// call readies r for one more dial or approach.
func (r *remote) call(now time.Duration) {
	r.excusePause(now)
	if len(r.approaching) == 0 && !r.dialling() {
		r.wait = wait{}
		if r.note.refusing(now) && !r.addr.Addr().IsLoopback() {
			r.wait.presumeAt = now + presumeAfter + 4*r.note.rtt
		}
		if !r.answering() {
			for _, t := range r.targets {
				t.routed = false
			}
			r.hurry()
		}
	}
	r.wait.since, r.due = now, now
	r.wake()
}

func (r *remote) enqueue(c *Conn) {
	r.waiting = append(r.waiting, c)
	r.cl.calling[r] = struct{}{}
}

// accepting reports whether any session can take dials.
func (r *remote) accepting() bool { return slices.ContainsFunc(r.sessions, (*clientSession).accepting) }

// answering reports whether one can that is not silent.
func (r *remote) answering() bool { return slices.ContainsFunc(r.sessions, (*clientSession).answering) }

// unserved reports that callers wait for a session to be found.
func (r *remote) unserved() bool {
	return len(r.approaching) > 0 || len(r.waiting) > 0 && !r.accepting()
}

// flush serves callers, draws ports, and sets the next deadline.
func (r *remote) flush(now time.Duration) {
	r.excusePause(now)
	r.reviewAt = now + PathProbeInterval
	r.recall(now)
	r.assign(now)
	next := r.review(now)
	if now >= r.giveUpAt() {
		if r.wait.refusal == nil && r.wait.presumeAt != 0 {
			r.wait.refusal = r.note.refusal
		}
		r.fail(cmp.Or(r.wait.refusal, ErrTimeout))
	}
	if len(r.waiting) == 0 {
		delete(r.cl.calling, r)
	}
	switch {
	case r.called() || r.held > 0 || slices.ContainsFunc(r.sessions, (*clientSession).used):
		r.retireAt, next = 0, min(next, r.giveUpAt())
	case len(r.sessions) == 0 || r.retireAt != 0 && now >= r.retireAt:
		r.retire(now)
		return
	default:
		r.retireAt = cmp.Or(r.retireAt, now+linger)
		next = min(next, r.retireAt)
	}
	if r.due = next; next == Never {
		r.cl.remoteTimers.Stop(&r.timer)
	} else {
		r.cl.remoteTimers.Reset(&r.timer, r, next)
	}
}

// excusePause takes the time by which the timer is overdue off the callers' wait.
func (r *remote) excusePause(now time.Duration) {
	if w, pause := &r.wait, now-r.due; pause > 0 {
		r.due, w.since = now, w.since+pause
		if w.presumeAt != 0 {
			w.presumeAt += pause
		}
	}
}

// assign gives waiting dials to sessions.
func (r *remote) assign(now time.Duration) {
	if !r.called() {
		return
	}
	if r.answering() {
		r.settle(nil)
	}
	r.waiting = slices.DeleteFunc(r.waiting, func(c *Conn) bool { return c.Done() || r.open(c) })
	if !r.unserved() {
		r.wait = wait{since: now}
	}
}

// open starts c on the session with the fewest connections, and reports whether one took it.
func (r *remote) open(c *Conn) bool {
	var best *clientSession
	r.turn++
	for i := range r.sessions {
		s := r.sessions[(r.turn+i)%len(r.sessions)]
		if s.accepting() && s.hasNumber() && (best == nil || s.betterThan(best)) {
			best = s
		}
	}
	if best == nil {
		return false
	}
	rival := func(s *clientSession) bool { return s != best && s.accepting() }
	if best.nextConn == 0 && r.greeting() == 0 && !slices.ContainsFunc(r.sessions, rival) {
		r.hurry() // a server's successor gets its paths at once
	}
	best.open(c)
	return true
}

// recall takes dials back from an instance that has gone silent, if it is said to
// be unreachable or another answers.
func (r *remote) recall(now time.Duration) {
	for _, s := range r.sessions {
		if s.opening.Len() == 0 || !s.AllPathsDown() {
			continue
		}
		if s.unreachable() || now-s.Heard() > validationTimeout && r.answering() {
			s.withdrawDials(now)
		}
	}
}

func (r *remote) giveUpAt() time.Duration {
	switch w := &r.wait; {
	case !r.called():
		return Never
	case w.refusal == nil && w.presumeAt != 0:
		return w.presumeAt
	case w.refusal == nil:
		return w.since + r.cl.cfg.PeerTimeout
	case r.greeting() == 0:
		return w.refusedAt
	case r.greetingSince(w.refusedAt-w.rtt) > w.refusals:
		return w.refusedAt + w.grace + minorityGrace
	default:
		return w.refusedAt + w.grace + refusalGrace
	}
}

// refuse notes that a port, after about rtt, has turned out not to serve the callers.
func (r *remote) refuse(now time.Duration, err error, rtt time.Duration) {
	if w := &r.wait; r.called() {
		if w.refusals++; w.refusal == nil {
			w.refusal, w.refusedAt, w.rtt = err, now, rtt
		}
	}
	r.wake()
}

// fail ends the wait of all callers.
func (r *remote) fail(err error) {
	for _, c := range r.waiting {
		c.Fail(err)
	}
	r.waiting = nil
	r.settle(err)
}

// retire leaves the sessions, and forgets all but a note.
func (r *remote) retire(now time.Duration) {
	cl := r.cl
	r.retired = true
	for len(r.sessions) > 0 {
		r.sessions[0].leave(now)
	}
	r.closePorts(func(*port) bool { return true })
	cl.memory.remember(now, r.addr, r.note)
	cl.remoteTimers.Stop(&r.timer)
	cl.remotes[len(cl.remotes)-1].index = r.index
	cl.remotes = swapDelete(cl.remotes, r.index)
	delete(cl.byAddr, r.addr)
	delete(cl.calling, r)
}
