package client

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// linger is how long sessions outlast the last connection to their address, while
// other addresses keep the client running.
const linger = time.Second

// A remote is a client's state for one dialled address. Behind that there may be many
// instances, and it keeps a session with each that it finds.
type remote struct {
	cl       *Client
	addr     netip.AddrPort
	history  history
	targets  targetSet
	ports    portSet
	hellos   helloSet
	schedule helloSchedule
	waiters  waitList

	sessions []*session
	balanced bool // two instances have been seen at once
	turn     int  // breaks ties between sessions

	timer    timer.Timer
	due      time.Duration // when the next flush should be
	awake    bool          // it is in the client's queue
	reviewAt time.Duration // sessions that run before this do not wake it
	closeAt  time.Duration // 0 while it is in use
}

func newRemote(cl *Client, addr netip.AddrPort, h history) *remote {
	r := &remote{cl: cl, addr: addr, history: h, targets: newTargetSet(&cl.Config, addr), due: engine.Never}
	r.ports.portTable, r.hellos = &cl.ports, helloSet{ports: &r.ports, owner: r}
	return r
}

func (r *remote) wake() {
	if !r.awake {
		r.awake = true
		r.cl.awake.Push(r)
	}
}

// has reports whether any session is in the given state, or a better one.
func (r *remote) has(state sessionState) bool {
	return slices.ContainsFunc(r.sessions, func(s *session) bool { return s.state() <= state })
}

// needsSession reports that callers wait, and no session can serve them.
func (r *remote) needsSession() bool {
	return r.waiters.approaching() || r.waiters.waiting() && !r.has(silent)
}

// await readies the wait list for one more caller, and returns it.
func (r *remote) await(now time.Duration) *waitList {
	r.excusePause(now)
	w, first := &r.waiters, !r.waiters.waiting()
	if first || w.state == unanswered {
		w.restart(now + r.cl.Config.PeerTimeout)
	}
	h := &r.history
	if first && !h.silent {
		h.dial = backoff{}
	} else if first || w.refusals > 0 {
		h.dial.at = min(h.dial.at, now)
	}
	if first && now < h.refusedUntil && !r.addr.Addr().IsLoopback() {
		w.presumeRefusal(now, h.refusal, h.refusalRTT)
	}
	r.cl.waiting[r], r.due = struct{}{}, now
	r.wake()
	return w
}

// excusePause takes the time by which the timer is overdue off the callers' wait.
func (r *remote) excusePause(now time.Duration) {
	if now > r.due {
		r.waiters.postpone(now - r.due)
		r.due = now
	}
}

// flush serves callers, sends hellos, and sets the next deadline.
func (r *remote) flush(now time.Duration) {
	defer func() { r.awake = false }()
	if r.cl.remotes[r.addr] != r {
		return // it was closed
	}
	r.excusePause(now)
	r.reviewAt = now + engine.PathProbeInterval
	if r.assignDials(now); r.needsSession() && r.history.dial.due(now) && r.history.dial.rounds == 0 {
		if err := r.targets.checkRoute(r.cl.host); err != nil { // an unconnected socket would not tell
			r.waiters.fail(err)
		}
	}
	next := min(r.maintainPorts(now), r.waiters.expire(now, len(r.hellos.pending)))
	held := r.waiters.holdsRemote()
	if !held {
		delete(r.cl.waiting, r)
	}
	switch {
	case held || slices.ContainsFunc(r.sessions, (*session).used):
		r.closeAt = 0
	case len(r.sessions) == 0 || r.closeAt != 0 && now >= r.closeAt:
		r.close(now)
		return
	default:
		r.closeAt = cmp.Or(r.closeAt, now+linger)
		next = min(next, r.closeAt)
	}
	r.due = next
	r.cl.timers.Reset(&r.timer, r, next)
}

// assignDials gives waiting dials to sessions. It first takes dials back from an instance
// that has gone silent, if that is said to be unreachable or another one answers.
func (r *remote) assignDials(now time.Duration) {
	for _, s := range r.sessions {
		if s.PathManager.AllPathsDown() && (s.onlyICMPErrors() || now-s.PathManager.Heard() > engine.ValidationTimeout && r.has(answering)) {
			s.withdrawDials()
		}
	}
	if r.has(answering) {
		r.waiters.settleApproaches(nil)
	}
	if r.waiters.serve(r.open); !r.needsSession() {
		r.waiters.restart(now + r.cl.Config.PeerTimeout)
	}
}

// open starts a dial on the best session, and reports whether one took it.
func (r *remote) open(d dial) bool {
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
		r.schedule.widen = backoff{} // a server's successor gets its paths at once
	}
	best.open(d)
	return true
}

// onCookie implements helloOwner.
func (r *remote) onCookie(now time.Duration, pt *port, a answer) bool {
	r.wake()
	r.history.silent, r.history.refusedUntil = false, 0
	if r.waiters.state == refusedEarlier {
		r.waiters.restart(now + r.cl.Config.PeerTimeout)
	}
	if r.targets.onAnswer(a.Instance) {
		r.hellos.closeAll()
		r.history.dial = backoff{}
		return false
	}
	if a.Closing {
		r.refuse(now, pt, engine.ErrRefused, a.rtt)
	}
	i := slices.IndexFunc(r.sessions, func(s *session) bool { return s.instance == a.Instance })
	if i < 0 && a.Closing {
		return false
	} else if i < 0 {
		r.schedule.discover = timer.Bucket{}
		i, r.sessions = len(r.sessions), append(r.sessions, newSession(now, r, a))
	}
	// An instance that has been silent since s was found may be this server before a restart.
	s := r.sessions[i]
	r.balanced = r.balanced || slices.ContainsFunc(r.sessions, func(o *session) bool { return o != s && o.PathManager.Heard() >= s.foundAt })
	if r.balanced {
		r.history.balancedUntil = now + balancerMemory
	}
	if len(r.sessions) > 1 {
		r.ports.sockets.markNeeded(pt.socket)
	}
	return s.onDialledCookie(now, pt, a)
}

// onRefusal implements helloOwner.
func (r *remote) onRefusal(now time.Duration, pt *port, cause error, rtt time.Duration) {
	if r.history.silent = false; !errors.Is(cause, engine.ErrVersion) {
		r.history.refuse(now, cause, rtt)
	}
	r.refuse(now, pt, cause, rtt)
	r.wake()
}

// refuse notes that a port has turned out, after rtt, not to serve the callers. A load
// balancer may have tied a port that was used before to a backend that is leaving, so
// fresh ports then get a try.
func (r *remote) refuse(now time.Duration, pt *port, cause error, rtt time.Duration) {
	switch r.history.dial.at = now + minorityGrace; {
	case !r.needsSession():
	case pt.fresh || !isRefusal(cause):
		r.waiters.refuse(now, cause)
	case r.waiters.refuse(now+min(rtt, timer.MaxBackoff), cause):
		r.sendHellos(now, fewPorts, fewPorts, false)
	}
}

// onSessionFlush follows each flush of a session.
func (r *remote) onSessionFlush(now time.Duration, s *session) {
	if now >= r.reviewAt || r.waiters.waiting() || !s.used() && r.closeAt == 0 {
		r.wake()
	}
}

// replacePathsNow has the next flush send hellos for bad paths, whatever the backoff.
func (r *remote) replacePathsNow() {
	r.schedule.widen = backoff{}
	r.wake()
}

func (r *remote) onSessionEnd(s *session) {
	if r.sessions = remove(r.sessions, s); s.Validating && len(r.sessions) < 2 {
		r.balanced = false // a restart can look like a second instance
	}
	r.wake()
}

// close fails the callers, leaves the sessions, and forgets all but the history.
func (r *remote) close(now time.Duration) {
	for len(r.sessions) > 0 {
		r.sessions[0].Leave(now)
	}
	r.waiters.fail(engine.ErrReset)
	r.hellos.closeAll()
	r.cl.memory.keep(now, r.addr, r.history)
	r.cl.timers.Stop(&r.timer)
	delete(r.cl.remotes, r.addr)
	delete(r.cl.waiting, r)
}
