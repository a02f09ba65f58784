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
	directSlots paths.Mask // the paths that lead to a direct address
	moved       bool       // the dialled address has stopped leading here, and the direct one may not have

	nextConn uint64
	opening  ring.Queue[*Conn] // by number, up to nextConn; those at the front may have finished opening
}

func (s *clientSession) used() bool { return s.conns.Len() > 0 }

// leaving reports that the instance keeps its connections, and another takes new ones.
func (s *clientSession) leaving() bool { return s.closing || s.moved }

func (s *clientSession) accepting() bool { return !s.leaving() && !s.doubt && !s.unreachable() }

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

// onForeign handles a port that has stopped leading to the session's instance.
// Either the server is gone, or a load balancer has moved just this port, so
// the other paths decide.
func (s *clientSession) onForeign(now time.Duration, pt *port) {
	s.ranAt = now
	if p := s.paths[pt.slot]; !p.foreign {
		p.foreign = true
		p.SetDown(now)
		s.Wake()
		// That the dialled address has moved on says nothing against the direct one.
		moved := s.directTo != nil && !pt.target.direct()
		if moved && !s.moved {
			s.moved = true
			s.directTo.hurry()
			s.checkPaths(now)
		}
		if !s.doubt && (!moved || !s.directTo.checked) {
			s.doubt, s.doubtSince = true, now
			s.checkPaths(now)
		}
	}
	// With several instances or an untried address, fresh ports may yet find ours again.
	hope := s.r.balanced || s.directTo != nil && !s.directTo.checked
	if !hope && !slices.ContainsFunc(s.paths, func(p *path) bool { return !p.foreign }) {
		s.end(now, ErrReset)
	}
}

// checkPaths finds out at once which paths still lead to the instance.
func (s *clientSession) checkPaths(now time.Duration) {
	s.r.hurry()
	for p := range s.allPaths {
		if !p.foreign {
			s.SendPing(now, p.Slot, true)
		}
	}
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
	if r := s.r; now >= r.reviewAt || r.called() || !s.used() && r.retireAt == 0 {
		r.wake()
	}
}

func (s *clientSession) ended(time.Duration) {
	r := s.r
	r.sessions = swapDelete(r.sessions, slices.Index(r.sessions, s))
	r.closePorts(func(pt *port) bool { return pt.s == s || pt.target.owner == s })
	if s.doubt && len(r.sessions) < 2 {
		r.balanced = false // a restart can look like a second instance
	}
	r.wake()
}
