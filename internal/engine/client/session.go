package client

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/ring"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// maxRedials bounds the sessions that one dial tries.
	maxRedials = 8
	// maxFirstRTT caps the round trip that a session starts with: the server may have
	// been paused.
	maxFirstRTT = time.Second
)

// sessionState is how fit a session is for new connections, best first.
type sessionState uint8

const (
	answering sessionState = iota
	silent                 // it has left probes unanswered, and takes dials only if none is better
	failing                // there are signs that the instance is gone
	leaving                // it keeps its connections, and another instance takes new ones
)

// A session is the client's side of an [engine.Session], and its [engine.Owner].
type session struct {
	engine.Session
	remote   *remote
	instance uint64
	foundAt  time.Duration // when the hello left that the instance first answered
	closing  bool          // the instance takes no new connections
	rerouted bool          // a path to the dialled address has stopped leading here
	icmpAt   time.Duration // of the latest ICMP error

	ports   []*port          // the active ones, by slot
	directs []*directAddress // in the order in which the server named them; at most two

	nextConn uint64
	opening  ring.Queue[dial] // by number, up to nextConn; some may have finished opening
}

func newSession(now time.Duration, r *remote, a answer) *session {
	s := &session{remote: r, instance: a.Instance, foundAt: now - a.rtt}
	r.cl.StartSession(now, &s.Session, s, r.cl.rand.Uint64(), a.route, min(a.rtt, maxFirstRTT))
	r.cl.sessions[s.ID] = s
	return s
}

func (s *session) used() bool { return s.Conns.Len() > 0 }

func (s *session) state() sessionState {
	switch {
	case s.closing || s.moved():
		return leaving
	case s.Validating || s.onlyICMPErrors():
		return failing
	case s.PathManager.Silent():
		return silent
	}
	return answering
}

// onlyICMPErrors reports that our packets bring ICMP errors, and no ACKs. The server's own
// packets may still arrive, but they do not show that a dial would reach it.
func (s *session) onlyICMPErrors() bool {
	return s.icmpAt > s.PathManager.LastAck && s.PathManager.AllPathsDown()
}

// canOpen reports whether the next connection number is within [engine.OpenSpan] of the
// oldest that is still opening.
func (s *session) canOpen() bool {
	for s.opening.Len() > 0 && !s.IsOpening(s.opening.At(0).conn) {
		s.opening.Pop()
	}
	return s.opening.Len() < engine.OpenSpan
}

func (s *session) open(d dial) {
	s.Attach(d.conn)
	s.Conns.Open(&d.conn.Conn, s.nextConn)
	s.nextConn++
	s.opening.Push(d)
}

// withdrawDials has the connections that are opening wait for another session.
func (s *session) withdrawDials() {
	for i := range s.opening.Len() {
		if c := s.opening.At(i).conn; s.IsOpening(c) && c.Opening() {
			s.OnOpenFailed(&c.Conn, engine.ErrTimeout)
		}
	}
}

// OnOpenFailed tries a dial again elsewhere, since its instance is closing or gone.
func (s *session) OnOpenFailed(c *stream.Conn, err error) (withdrawn bool) {
	d := *s.opening.At(s.opening.Len() - int(s.nextConn-c.ID()))
	if d.tries++; d.tries > maxRedials {
		return false
	}
	s.closing = s.closing || isRefusal(err)
	s.Conns.Withdraw(c)
	s.remote.addDial(s.remote.cl.now, d)
	return true
}

// OnUnknownConn refuses, since a server opens no connections.
func (s *session) OnUnknownConn(stop *framing.Stop) *stream.Conn {
	s.Conns.SendGone(stop.Conn)
	return nil
}

// Draining is false for a client.
func (*session) Draining() bool { return false }

// OnFlush has the remote review its ports now and then, and at once if callers wait or the
// last connection has ended.
func (s *session) OnFlush(now time.Duration) {
	if r := s.remote; now >= r.reviewAt || r.waiters.waiting() || !s.used() && r.closeAt == 0 {
		r.wake()
	}
}

// OnEnd closes the session's ports, and forgets it.
func (s *session) OnEnd(time.Duration) {
	r := s.remote
	r.closePorts(func(pt *port) bool { return pt.session == s })
	delete(r.cl.sessions, s.ID)
	if r.sessions = remove(r.sessions, s); s.Validating && len(r.sessions) < 2 {
		r.balanced = false // a restart can look like a second instance
	}
	r.wake()
}

// onControl handles a Cookie, Reset or Version packet with the session's ID.
func (s *session) onControl(now time.Duration, pt *port, h *framing.Header) {
	switch {
	case h.Instance != s.instance:
		s.onPathUnreachable(now, pt)
		s.endIfUnreachable(now)
	case h.Type == framing.TypeCookie: // a NAT has changed the port
		s.Join(now, pt.slot, h.Cookie)
	default:
		s.End(now, engine.ErrReset)
	}
}

// onICMPError handles an error for a path. If proven is set, the error quotes the session's
// ID or came before the server's first packet, and may end the session without validation.
func (s *session) onICMPError(now time.Duration, pt *port, cause error, proven bool) {
	if s.icmpAt = now; pt.target.direct == nil {
		s.remote.history.refuse(now, cause, s.MinRTT())
	}
	// As with TCP, no other error ends a connection: routes heal.
	if isRefusal(cause) {
		if s.onPathUnreachable(now, pt); proven {
			s.endIfUnreachable(now)
		}
	}
}

// onPathUnreachable handles a port that has stopped leading to the instance. Either the
// server is gone, or a load balancer has moved just this port, so the other paths decide.
func (s *session) onPathUnreachable(now time.Duration, pt *port) {
	if !s.MarkUnreachable(now, pt.slot) {
		return
	}
	direct := s.directSlots()
	s.rerouted = s.rerouted || !direct.Has(pt.slot)
	s.remote.widening = backoff{} // look for a replacement at once
	s.remote.wake()
	// A direct path can go on working when the dialled address leads elsewhere. If we have
	// one, we ping only that, since a host limits the rate of its ICMP errors.
	if i := slices.IndexFunc(s.ports, func(o *port) bool { return direct.Has(o.slot) && s.Path(o.slot).Up() }); i >= 0 && !direct.Has(pt.slot) {
		s.SendPing(now, i, true)
	} else {
		s.Validate(now)
	}
}

// endIfUnreachable ends the session if no path leads to its instance, and no further port could.
func (s *session) endIfUnreachable(now time.Duration) {
	if s.AllUnreachable() && !s.remote.balanced && !slices.ContainsFunc(s.directs, func(d *directAddress) bool { return d.state == untried }) {
		s.End(now, engine.ErrReset)
	}
}

// badPaths returns the paths that should make way for further ports.
func (s *session) badPaths(now time.Duration) paths.Mask {
	if s.migrating() {
		return s.PathsToReplace(now) | s.PathManager.Slots()&^s.directSlots()
	}
	return s.PathsToReplace(now)
}

// missingPaths returns how many more ports to the dialled address the session should try.
// A session that is idle, or whose server is silent, tries none.
func (s *session) missingPaths(now time.Duration) int {
	switch {
	case !s.used():
		return 0
	case s.Validating && s.AllUnreachable() && s.remote.balanced:
		return helloBurst // only some will reach this instance, and there is little time
	case !s.Validating && (s.PathManager.Silent() || s.moved() || now-s.PathManager.LastActive >= time.Second):
		return 0
	}
	return s.remote.width(s.WantedPaths()) - (s.PathManager.Slots() &^ s.directSlots() &^ s.badPaths(now)).Len()
}

// keepFreshSockets is called when hellos from the ring have long gone unanswered. If all the
// session's paths have fresh sockets, it marks those as needed, so that more can be opened.
//
// That happens when several dialled addresses lead to one backend. After DNAT their ports from
// the ring would have the same four-tuple, so a load balancer may drop those of all but one.
func (s *session) keepFreshSockets() {
	if s.Confirmed && !slices.ContainsFunc(s.ports, func(pt *port) bool { return !slices.Contains(s.remote.cl.fresh, pt.socket) }) {
		for _, pt := range s.ports {
			pt.socket.needed = true
		}
	}
}

// addPath puts a port into one of the given slots, if possible one that led to the same
// target. If there is none, it takes a free slot if mayGrow is set.
func (s *session) addPath(now time.Duration, pt *port, a answer, slots paths.Mask, mayGrow bool) {
	slot := slices.IndexFunc(s.ports, func(o *port) bool { return slots.Has(o.slot) && o.target == pt.target })
	if slot < 0 {
		slot = slices.IndexFunc(s.ports, func(o *port) bool { return slots.Has(o.slot) })
	}
	switch {
	case slot >= 0:
		if s.moved() && s.ports[slot].target != pt.target {
			s.MarkUnreachable(now, slot) // the server has left that address, so this is no fault
		}
		s.ports[slot].state = retired
		s.ports[slot] = pt
	case mayGrow && len(s.ports) < framing.MaxPaths:
		slot, s.ports = len(s.ports), append(s.ports, pt)
	default:
		return
	}
	pt.state, pt.session, pt.slot = active, s, slot
	// Before the server's first packet no ACK can have shown a path to be up, so all count as up.
	// The STOP that opens a connection is repeated on the first few, in case one loses it.
	if s.SetRoute(now, slot, a.route, !s.Confirmed); !s.Confirmed && slot > 0 && slot < 3 {
		s.Conns.Repeat(slot + 1)
	}
	s.Join(now, slot, a.Cookie)
}
