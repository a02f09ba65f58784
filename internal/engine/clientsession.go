package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/ring"
	"github.com/cloudburst/cloudburst/paths"
)

// maxRedials bounds the sessions that one dial tries.
const maxRedials = 8

// clientSession is a session on a client.
type clientSession struct {
	Session
	r             *remote
	instance      uint64
	found         time.Duration // when the instance first answered
	closing       bool          // the server takes no new connections
	unreachableAt time.Duration // of the latest ICMP error
	ranAt         time.Duration // of the latest flush
	epoch         uint32

	directTo    *direct    // nil unless the server has named one
	private     *direct    // takes the place of directTo once it is validated
	directSlots paths.Mask // the paths that lead to directTo
	rerouted    bool       // a path to the dialled address has stopped leading here
	replaced    []replacedPort

	nextConn uint64
	opening  ring.Queue[*Conn] // by number, up to nextConn; those at the front may have finished opening
}

func (s *clientSession) used() bool { return s.conns.Len() > 0 }

// leaving reports that the instance keeps its connections, and another takes new ones.
func (s *clientSession) leaving() bool { return s.closing || s.moved() }

func (s *clientSession) accepting() bool { return !s.leaving() && !s.validating && !s.unreachable() }

func (s *clientSession) answering() bool { return s.accepting() && !s.Silent() }

// unreachable reports that only ICMP errors answer our packets. The server's own
// may still arrive, and do not show that a dial would.
func (s *clientSession) unreachable() bool {
	return s.unreachableAt > s.LastAck() && s.AllPathsDown()
}

// betterThan prefers a session that answers, then one with fewer connections.
func (s *clientSession) betterThan(o *clientSession) bool {
	if s.Silent() != o.Silent() {
		return o.Silent()
	}
	return s.conns.Len() < o.conns.Len()
}

// hasNumber reports whether the server could tell another connection from an old one.
func (s *clientSession) hasNumber() bool {
	s.dropOpened()
	return s.opening.Len() < openSpan
}

func (s *clientSession) dropOpened() {
	for s.opening.Len() > 0 {
		if c := *s.opening.At(0); c.session() == &s.Session && !c.Established() {
			break
		}
		s.opening.Pop()
	}
}

func (s *clientSession) open(c *Conn) {
	c.s, c.route = &s.Session, s.origin
	s.conns.Open(&c.Conn, s.nextConn)
	s.nextConn++
	s.opening.Push(c)
}

// withdrawDials has the connections that are opening wait for another session.
func (s *clientSession) withdrawDials(now time.Duration) {
	s.ranAt = now
	if s.dropOpened(); s.opening.Len() == 0 {
		return
	}
	for _, c := range s.conns.Sorted() {
		if c.Opening() {
			s.unopened(c, ErrTimeout)
		}
	}
	s.dropOpened()
}

// onPathUnreachable handles a port that has stopped leading to the session's instance.
// Either the server is gone, or a load balancer has moved just this port, so the other
// paths decide. Proven says that the news came with the session's ID.
func (s *clientSession) onPathUnreachable(now time.Duration, pt *port, proven bool) {
	s.ranAt = now
	if s.markUnreachable(now, s.paths[pt.slot]) {
		s.r.hurry()
		direct, was := s.directSlots.Has(pt.slot), s.rerouted
		if s.rerouted = was || !direct; !was && s.directTo != nil {
			s.directTo.hurry()
		}
		// That the dialled address has moved on says nothing against the direct one.
		if direct || !s.moved() {
			s.validate(now)
		} else if !was {
			s.pingPaths(now)
		}
	}
	if proven {
		s.endIfUnreachable(now)
	}
}

// endIfUnreachable ends the session if no path leads to its instance, and no further port could.
func (s *clientSession) endIfUnreachable(now time.Duration) {
	if s.allUnreachable() && !s.r.balanced && !s.directTo.untried() && !s.private.untried() {
		s.end(now, ErrReset)
	}
}

// replacedPort keeps a socket open until the server has acknowledged its slot's new
// route. A closed port would tell the server that we may be dead.
type replacedPort struct {
	slot   int
	socket *socket
}

func (s *clientSession) releaseReplaced() {
	s.replaced = slices.DeleteFunc(s.replaced, func(old replacedPort) bool {
		if !s.over && s.paths[old.slot].cookie != nil {
			return false
		}
		if old.socket.users == 1 {
			s.ep.out.send()
		}
		s.r.cl.sockets.release(old.socket)
		return true
	})
}

// join tells the server that p's route is ours.
func (s *clientSession) join(now time.Duration, p *path, cookie framing.Cookie) {
	s.epoch++
	p.cookie, p.epoch, p.joinSeq = &cookie, s.epoch, p.NextSeq()
	s.SendPing(now, p.Slot, false)
	s.Wake()
}

func (s *clientSession) stranger(stop *framing.Stop) *stream.Conn {
	s.conns.Refuse(stop.Conn)
	return nil
}

// unopened tries a dial again elsewhere, since its instance is closing or gone.
func (s *clientSession) unopened(sc *stream.Conn, err error) bool {
	r, c := s.r, *s.opening.At(s.opening.Len() - int(s.nextConn-sc.ID()))
	if c.redials++; c.redials > maxRedials {
		return false
	}
	if errors.Is(err, ErrRefused) {
		s.closing = true
	}
	s.conns.Withdraw(sc)
	r.call(max(s.ranAt, s.Heard()))
	r.enqueue(c)
	return true
}

func (s *clientSession) flushed(now time.Duration) {
	s.ranAt = now
	s.releaseReplaced()
	if r := s.r; now >= r.reviewAt || r.called() || !s.used() && r.retireAt == 0 {
		r.wake()
	}
}

func (s *clientSession) ended(time.Duration) {
	r := s.r
	s.releaseReplaced()
	delete(r.cl.byID, s.id)
	r.sessions = swapDelete(r.sessions, slices.Index(r.sessions, s))
	r.closePorts(func(pt *port) bool { return pt.s == s || pt.target.owner == s })
	if s.validating && len(r.sessions) < 2 {
		r.balanced = false // a restart can look like a second instance
	}
	r.wake()
}
