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

	ports   []*port // the active ones, by slot
	retired []*port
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

// onlyICMPErrors reports that nothing else answers our packets. The server's own may
// still arrive, and do not show that a dial would.
func (s *session) onlyICMPErrors() bool {
	return s.icmpAt > s.PathManager.LastAck() && s.PathManager.AllPathsDown()
}

// canOpen reports whether the server could tell another connection from an old one.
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
	s.remote.await(s.remote.cl.now).addDial(d)
	return true
}

// OnUnknownConn refuses, since a server opens no connections.
func (s *session) OnUnknownConn(stop *framing.Stop) *stream.Conn {
	s.Conns.SendGone(stop.Conn)
	return nil
}

// Draining is false for a client.
func (*session) Draining() bool { return false }

// OnFlush closes the retired ports that the server no longer uses.
func (s *session) OnFlush(now time.Duration) {
	s.retired = slices.DeleteFunc(s.retired, func(pt *port) bool {
		joined := !s.Path(pt.slot).Joining()
		if joined {
			s.remote.ports.close(pt)
		}
		return joined
	})
	s.remote.onSessionFlush(now, s)
}

// OnEnd closes all ports.
func (s *session) OnEnd(time.Duration) {
	for _, pt := range slices.Concat(s.ports, s.retired) {
		s.remote.ports.close(pt)
	}
	for _, d := range s.directs {
		d.hellos.closeAll()
	}
	delete(s.remote.cl.sessions, s.ID)
	s.remote.onSessionEnd(s)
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

// onICMPError handles an error for a path. Proven says that it is unlikely to be forged.
func (s *session) onICMPError(now time.Duration, pt *port, cause error, proven bool) {
	if s.icmpAt = now; pt.hellos == &s.remote.hellos {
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
	s.remote.replacePathsNow()
	// That the dialled address has moved on says nothing against a direct path that works.
	// Only that one is checked, since a host has few ICMP errors to spare.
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
	if s.evacuating() {
		return s.PathsToReplace(now) | s.PathManager.Slots()&^s.directSlots()
	}
	return s.PathsToReplace(now)
}

// missingPaths returns how many more ports to the dialled address the session should try.
// One that is idle, or whose server is silent, makes do with what it has.
func (s *session) missingPaths(now time.Duration) int {
	switch {
	case !s.used():
		return 0
	case s.Validating && s.AllUnreachable() && s.remote.balanced:
		return helloBurst // only some will reach this instance, and there is little time
	case !s.Validating && (s.PathManager.Silent() || s.moved() || now-s.PathManager.LastActive() >= time.Second):
		return 0
	}
	return s.remote.width(s.WantedPaths()) - (s.PathManager.Slots() &^ s.directSlots() &^ s.badPaths(now)).Len()
}

// keepFreshSockets is called when hellos from the ring have long gone unanswered. If the
// instance answers only on fresh sockets, they stop counting as spare: a balancer may be
// unable to tell this address from another that uses the ring and has the same backend.
func (s *session) keepFreshSockets() {
	if s.Confirmed && !slices.ContainsFunc(s.ports, func(pt *port) bool { return pt.socket.kind == uncounted }) {
		for _, pt := range s.ports {
			s.remote.ports.sockets.markNeeded(pt.socket)
		}
	}
}

func (s *session) countGoodPaths(now time.Duration, load map[*target]int) {
	bad := s.badPaths(now)
	for slot, pt := range s.ports {
		if !bad.Has(slot) {
			load[pt.target]++
		}
	}
}

// onDialledCookie takes a port to the dialled address, and reports whether it is a path now.
func (s *session) onDialledCookie(now time.Duration, pt *port, a answer) bool {
	if s.closing, s.rerouted = a.Closing, false; s.evacuating() && !s.PathManager.AllPathsDown() {
		return false
	}
	dialled := s.PathManager.Slots() &^ s.directSlots()
	return s.addPath(now, pt, a, s.badPaths(now)&dialled, dialled.Len() < s.remote.width(s.WantedPaths()))
}

// addPath puts a port into one of the given slots, if possible one that led to the same
// target. If there is none, it takes a free slot if mayGrow is set. It reports whether it did either.
func (s *session) addPath(now time.Duration, pt *port, a answer, slots paths.Mask, mayGrow bool) bool {
	slot := slices.IndexFunc(s.ports, func(o *port) bool { return slots.Has(o.slot) && o.target == pt.target })
	if slot < 0 {
		slot = slices.IndexFunc(s.ports, func(o *port) bool { return slots.Has(o.slot) })
	}
	switch {
	case slot >= 0:
		s.ports[slot].state = retired
		s.retired, s.ports[slot] = append(s.retired, s.ports[slot]), pt
	case mayGrow && len(s.ports) < framing.MaxPaths:
		slot, s.ports = len(s.ports), append(s.ports, pt)
	default:
		return false
	}
	pt.state, pt.session, pt.slot = active, s, slot
	// Until the server has spoken no path is known to be up, and a handshake too goes on several.
	if s.SetRoute(now, slot, a.route, !s.Confirmed); !s.Confirmed && slot > 0 && slot < 3 {
		s.Conns.Repeat(slot + 1)
	}
	s.Join(now, slot, a.Cookie)
	return true
}
