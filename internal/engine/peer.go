package engine

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// ValidationTimeout is how long the peer may stay silent once a path has turned
	// out not to lead to it.
	ValidationTimeout = time.Second
	// OpenSpan is the most connection numbers from the oldest that a client is
	// still opening on (§6). The server remembers that many.
	OpenSpan = 1024
	// maxPeerFrames is the most bytes that appendPeerFrames adds.
	maxPeerFrames = 32 + wire.MaxAnnounceSize + 2*wire.MaxAddressSize
)

// Owner is the part of a session that differs between client and server.
type Owner interface {
	// OnUnknownConn is [stream.Session.OnUnknownConn].
	OnUnknownConn(*framing.Stop) *stream.Conn
	// OnOpenFailed is [stream.Session.OnOpenFailed].
	OnOpenFailed(*stream.Conn, error) (withdrawn bool)
	// OnAnnounce takes the peer's announcement, once.
	OnAnnounce(now time.Duration, a wire.Announce)
	// OnAddress takes an Address frame, which may be a repeat.
	OnAddress(wire.Address)
	// OnFlush follows each flush that the session outlives.
	OnFlush(now time.Duration)
	// OnEnd forgets the session.
	OnEnd(now time.Duration)
	// Draining reports that this end is a server that has stopped accepting.
	Draining() bool
}

// side is a session's Owner.
type side struct{ Owner }

func (o side) stranger(stop *framing.Stop) *stream.Conn { return o.OnUnknownConn(stop) }
func (o side) unopened(c *stream.Conn, err error) bool  { return o.OnOpenFailed(c, err) }
func (o side) flushed(now time.Duration)                { o.OnFlush(now) }

// peer is what a session knows of who its peer is and where to reach it.
type peer struct {
	paths           []*path // by slot; nil where unused
	epoch           uint32  // of a client's latest Join
	confirmed       bool    // the peer has spoken within the session
	validating      bool    // a path has become unreachable, and the peer has been silent since
	validatingSince time.Duration

	announcement announcement
}

// ID returns the number that names the session in its packets.
func (s *Session) ID() uint64 { return s.id }

// Origin returns the route of the session's first packet.
func (s *Session) Origin() Route { return s.origin }

// Confirmed reports that the peer has sent a packet of the session.
func (s *Session) Confirmed() bool { return s.confirmed }

// Conns returns the session's connections.
func (s *Session) Conns() *stream.Mux { return &s.conns }

// Attach gives c the session's addresses, before it is opened or accepted.
func (s *Session) Attach(c *Conn) { c.s, c.route = s, s.origin }

// IsOpening reports whether c is a connection of the session that is not established yet.
func (s *Session) IsOpening(c *Conn) bool { return c.session() == s && !c.Established() }

// Receive handles a session packet. A server must first deal with any Join.
func (s *Session) Receive(now time.Duration, a Arrival, h *framing.Header, frames []byte) {
	s.receive(now, a, h, frames)
}

func (s *Session) initPeer()                    { s.announcement.sending = s.ep.instance == 0 }
func (s *Session) heardPeer()                   { s.confirmed, s.validating = true, false }
func (p *peer) excusePause(pause time.Duration) { p.validatingSince += pause }

// hasPeerFrames reports whether appendPeerFrames would add anything on p.
func (s *Session) hasPeerFrames(p *path) bool { return p.join != nil || s.announcement.sending }

// appendPeerFrames adds the frames that go first in each control packet on p until
// the peer has acknowledged them.
func (s *Session) appendPeerFrames(packet []byte, p *path) []byte {
	if p.join != nil {
		p.join.First = !s.confirmed
		packet = p.join.Append(packet)
	}
	return s.appendAnnouncement(packet, p)
}

// onPeerFrame handles an optional frame that is not about sending, and reports
// whether it is valid.
func (s *Session) onPeerFrame(now time.Duration, kind framing.Kind, body []byte) (ok bool) {
	switch kind {
	case wire.KindAnnounce:
		var a wire.Announce
		if ok = a.Parse(body); ok {
			s.onAnnounce(now, a)
		}
		return ok
	case wire.KindAddress:
		var a wire.Address
		if ok = a.Parse(body); ok && !s.ep.cfg.DisableMigration {
			s.side.OnAddress(a)
		}
		return ok
	}
	return true
}

// onPathAcked follows each ACK for p.
func (s *Session) onPathAcked(p *path, r *framing.Report) {
	s.confirmAnnouncement(p, r)
	p.unreachable = p.unreachable && !p.Up()
	if p.join != nil && p.Reported(p.joinSeq) {
		p.join = nil
	}
}

// Validate checks all paths. The session ends unless the peer answers in time.
func (s *Session) Validate(now time.Duration) {
	if s.validating {
		return
	}
	s.validating, s.validatingSince = true, now
	for p := range s.allPaths {
		if !p.unreachable {
			s.SendPing(now, p.Slot, true)
		}
	}
	s.Wake()
}

// Validating reports that the peer has not been heard since Validate.
func (s *Session) Validating() bool { return s.validating }

// expire ends a session whose expiry has come.
func (s *Session) expire(now time.Duration) {
	if s.validating {
		s.End(now, ErrReset)
	} else {
		s.End(now, ErrTimeout)
	}
}

// expiry returns when the session ends unless the peer is heard.
func (s *Session) expiry() time.Duration {
	if s.validating {
		return s.validatingSince + ValidationTimeout + 4*s.SmoothedRTT()
	}
	return s.silenceExpiry()
}

// Leave ends the session, and tells the peer on a few paths.
func (s *Session) Leave(now time.Duration) {
	for _, share := range s.bestPaths(stream.CloseCopies) {
		h := framing.Header{Type: framing.TypeReset, ID: s.id, Instance: s.ep.instance}
		s.ep.SendBare(s.paths[share.Slot].route, &h, framing.HelloSize)
	}
	s.End(now, ErrReset)
}

// End fails every connection with err and removes the session.
func (s *Session) End(now time.Duration, err error) {
	e := s.ep
	s.over = true
	if n := s.conns.Len(); n > 0 {
		s.log.LogAttrs(context.Background(), slog.LevelWarn, "peer lost", slog.String("cause", err.Error()), slog.Int("conns", n))
	}
	s.conns.Fail(err)
	last := len(e.sessions) - 1
	e.sessions[last].index, e.sessions[s.index] = s.index, e.sessions[last]
	e.sessions = slices.Delete(e.sessions, last, last+1)
	e.timers.Stop(&s.timer)
	s.stopSending()
	s.side.OnEnd(now)
}
