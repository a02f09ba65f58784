package client

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// idleSessionTime is how long sessions outlast the last connection to their address, while
	// other addresses keep the client running.
	idleSessionTime = time.Second
	// reviewInterval is how often a remote whose sessions are in use looks for paths to add or replace.
	reviewInterval = 10 * time.Millisecond
)

// A remote is a client's state for one dialled address. Behind that there may be many
// instances, and it keeps a session with each that it finds.
type remote struct {
	cl      *Client
	addr    netip.AddrPort
	history history
	targets targetSet
	ports   []*port // all that are open, with those to direct addresses
	waiters waitList

	sessions []*session
	balanced bool // two instances have been seen at once
	turn     int  // breaks ties between sessions

	// These limit the hellos; see hellos.go. The backoff for dials is in the history.
	recovery, widening backoff
	discovery          timer.Bucket
	directHellos       timer.Bucket  // for the direct addresses of all sessions
	freshAt            time.Duration // when the address may next have a fresh socket

	timer    timer.Timer
	due      time.Duration // when the next flush should be
	reviewAt time.Duration // sessions that run before this do not wake it
	closeAt  time.Duration // when it will have been unused for long enough; 0 while it is in use
}

// wake has the next Flush visit the remote, unless it is closed.
func (r *remote) wake() {
	if r.cl.remotes[r.addr] == r {
		r.cl.timers.Reset(&r.timer, r, 0)
	}
}

// width returns how many paths a session should have, given how many it would like.
func (r *remote) width(wanted int) int {
	if r.targets.explicit {
		wanted = min(len(r.targets.list), framing.MaxPaths)
	}
	return cmp.Or(r.cl.Config.Paths, wanted)
}

// has reports whether any session is in the given state, or a better one.
func (r *remote) has(state sessionState) bool {
	return slices.ContainsFunc(r.sessions, func(s *session) bool { return s.state() <= state })
}

// needsSession reports that callers wait, and no session can serve them.
func (r *remote) needsSession() bool {
	usable := r.has(silent)
	return slices.ContainsFunc(r.waiters.dials, func(d dial) bool { return !d.conn.Done() && (d.preconnect || !usable) })
}

// addDial has a dial wait for a session, and readies the hellos for it.
func (r *remote) addDial(now time.Duration, d dial) {
	r.excusePause(now)
	w, first := &r.waiters, !r.waiters.waiting()
	if first || w.state == unanswered {
		w.restart(now + r.cl.Config.PeerTimeout)
	}
	// Dials to a silent address share one backoff, but the first to wait gets a hello at once.
	h := &r.history
	if first && !h.silent {
		h.dial = backoff{}
	} else if first || w.refusals > 0 {
		h.dial.at = min(h.dial.at, now)
	}
	// Loopback does not limit its ICMP errors, so there is nothing to presume there.
	if first && now < h.refusedUntil && !r.addr.Addr().IsLoopback() {
		w.state, w.deadline, w.err = refusedEarlier, now+presumeAfter+4*h.refusalRTT, h.refusal
	}
	r.due, r.closeAt, w.dials = now, 0, append(w.dials, d)
	r.wake()
}

// excusePause extends the callers' wait by the time for which the timer is overdue, since this
// process did not run meanwhile. Its caller must then set r.due.
func (r *remote) excusePause(now time.Duration) {
	if now > r.due && r.waiters.state != refused {
		r.waiters.deadline += now - r.due
	}
}

// flush serves callers, sends hellos, and sets the next deadline.
func (r *remote) flush(now time.Duration) {
	r.excusePause(now)
	r.due, r.reviewAt = now, now+reviewInterval
	if r.assignDials(now); r.needsSession() && r.history.dial.due(now) && r.history.dial.rounds == 0 {
		if err := r.targets.checkRoute(r.cl.host); err != nil { // an unconnected socket would not tell
			r.waiters.fail(err)
		}
	}
	next := min(r.maintainPorts(now), r.waiters.expire(now, len(r.pendingPorts())))
	switch {
	case r.waiters.waiting() || slices.ContainsFunc(r.sessions, (*session).used):
		r.closeAt = 0
	case len(r.sessions) == 0 || r.closeAt != 0 && now >= r.closeAt:
		r.close(now)
		return
	default:
		r.closeAt = cmp.Or(r.closeAt, now+idleSessionTime)
		next = min(next, r.closeAt)
	}
	r.due = max(next, now+1)
	r.cl.timers.Reset(&r.timer, r, r.due)
}

// assignDials gives waiting dials to sessions. It first takes dials back from an instance
// that has gone silent, if that is said to be unreachable or another one answers.
func (r *remote) assignDials(now time.Duration) {
	for _, s := range r.sessions {
		if s.PathManager.AllPathsDown() && (s.onlyICMPErrors() || now-s.PathManager.Heard > engine.ValidationTimeout && r.has(answering)) {
			s.withdrawDials()
		}
	}
	if r.waiters.serve(r.open); !r.needsSession() {
		r.waiters.restart(now + r.cl.Config.PeerTimeout)
	}
}

// open starts a dial on the best session, and reports whether one took it.
func (r *remote) open(d dial) bool {
	if d.preconnect {
		if r.has(answering) {
			d.conn.Close()
		}
		return d.conn.Done()
	}
	var best *session
	r.turn++
	for i := range r.sessions {
		s := r.sessions[(r.turn+i)%len(r.sessions)]
		if s.state() <= silent && s.canOpen() && (best == nil || cmp.Or(cmp.Compare(s.state(), best.state()), s.Conns.Len()-best.Conns.Len()) < 0) {
			best = s
		}
	}
	if best == nil {
		return false
	}
	if best.nextConn == 0 && !slices.ContainsFunc(r.sessions, func(s *session) bool { return s != best && s.state() <= silent }) {
		r.widening = backoff{} // a server's successor gets its paths at once
	}
	best.open(d)
	return true
}

// onCookie offers a port to the session with the instance that has answered it, and first
// starts that session if there is none.
func (r *remote) onCookie(now time.Duration, pt *port, a answer) {
	r.wake()
	r.history.silent = false
	if r.targets.onAnswer(a.Instance) {
		r.closePorts(func(o *port) bool { return o.session == nil })
		r.history.dial = backoff{}
		return
	}
	if a.Closing {
		r.refuse(now, pt, engine.ErrRefused, a.rtt)
	}
	i := slices.IndexFunc(r.sessions, func(s *session) bool { return s.instance == a.Instance })
	if i < 0 && a.Closing {
		return
	} else if i < 0 {
		r.discovery = timer.Bucket{}
		i, r.sessions = len(r.sessions), append(r.sessions, newSession(now, r, a))
	}
	// Another instance shows a load balancer only if it has been heard since s was found.
	// Otherwise it may be the same server before a restart.
	s := r.sessions[i]
	r.balanced = r.balanced || slices.ContainsFunc(r.sessions, func(o *session) bool { return o != s && o.PathManager.Heard >= s.foundAt })
	if r.balanced {
		r.history.balancedUntil = now + balancerMemory
	}
	pt.socket.needed = pt.socket.needed || len(r.sessions) > 1
	if s.closing, s.rerouted = a.Closing, false; !s.migrating() || s.PathManager.AllPathsDown() {
		dialled := s.PathManager.Slots() &^ s.directSlots()
		s.addPath(now, pt, a, s.badPaths(now)&dialled, dialled.Len() < r.width(s.WantedPaths()))
	}
}

// forgetRefusal notes that some instance has answered at the dialled address.
func (r *remote) forgetRefusal(now time.Duration) {
	if r.history.refusedUntil = 0; r.waiters.state == refusedEarlier {
		r.waiters.restart(now + r.cl.Config.PeerTimeout)
	}
}

// onRefusal handles an ICMP error, or news of another wire version, for a hello.
func (r *remote) onRefusal(now time.Duration, pt *port, cause error, rtt time.Duration) {
	if r.history.silent = false; !errors.Is(cause, engine.ErrVersion) {
		r.history.refuse(now, cause, rtt)
	}
	r.refuse(now, pt, cause, rtt)
	r.wake()
}

// refuse tells the callers that a port was refused, rtt after its hello. If the port's number
// was used before, a load balancer may have tied it to a backend that is leaving. The callers
// then wait one more round trip, in which fresh sockets get a try.
func (r *remote) refuse(now time.Duration, pt *port, cause error, rtt time.Duration) {
	switch r.history.dial.at = now + minorityGrace; {
	case !r.needsSession():
	case pt.newNumber || !isRefusal(cause):
		r.waiters.refuse(now, cause)
	case r.waiters.refuse(now+min(rtt, timer.MaxBackoff), cause):
		r.sendHellos(now, fewPorts, fewPorts, false)
	}
}

// close fails the callers, leaves the sessions, and forgets all but the history.
func (r *remote) close(now time.Duration) {
	for len(r.sessions) > 0 {
		r.sessions[0].Leave(now)
	}
	r.waiters.fail(engine.ErrReset)
	r.closePorts(func(*port) bool { return true })
	if !r.history.stale(now) {
		r.cl.memory.histories.Put(r.addr, r.history, func(h history) bool { return h.stale(now) })
	}
	r.cl.timers.Stop(&r.timer)
	delete(r.cl.remotes, r.addr)
}
