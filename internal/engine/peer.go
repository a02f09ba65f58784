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
	// validationTimeout is how long the peer may stay silent once a path has turned
	// out not to lead to it.
	validationTimeout = time.Second
	// maxPeerFrames is the most bytes that appendPeerFrames adds.
	maxPeerFrames = 32 + wire.MaxAnnounceSize + 2*wire.MaxAddressSize
)

// side is the part of a session that differs between client and server.
type side interface {
	// stranger and unopened are those of stream.Carrier.
	stranger(*framing.Stop) *stream.Conn
	unopened(*stream.Conn, error) bool
	// announced takes the peer's announcement, once.
	announced(now time.Duration, a wire.Announce)
	// addressed takes an Address frame, which may be a repeat.
	addressed(wire.Address)
	// flushed follows each flush that the session outlives.
	flushed(now time.Duration)
	// ended forgets the session.
	ended(now time.Duration)
}

// peer is what a session knows of who its peer is and where to reach it.
type peer struct {
	paths           []*path // by slot; nil where unused
	confirmed       bool    // the peer has spoken within the session
	validating      bool    // a path has become unreachable, and the peer has been silent since
	validatingSince time.Duration

	announcement announcement
}

func (s *Session) initPeer()                    { s.announcement.sending = s.ep.instance == 0 }
func (s *Session) heardPeer()                   { s.confirmed, s.validating = true, false }
func (p *peer) excusePause(pause time.Duration) { p.validatingSince += pause }

// hasPeerFrames reports whether appendPeerFrames would add anything on p.
func (s *Session) hasPeerFrames(p *path) bool { return p.cookie != nil || s.announcement.sending }

// appendPeerFrames adds the frames that go first in each control packet on p until
// the peer has acknowledged them.
func (s *Session) appendPeerFrames(packet []byte, p *path) []byte {
	if p.cookie != nil {
		join := framing.Join{First: !s.confirmed, Epoch: p.epoch, Cookie: *p.cookie}
		packet = join.Append(packet)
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
			s.side.addressed(a)
		}
		return ok
	}
	return true
}

// onPathAcked follows each ACK for p.
func (s *Session) onPathAcked(p *path, r *framing.Report) {
	s.confirmAnnouncement(p, r)
	p.unreachable = p.unreachable && !p.Up()
	if p.cookie != nil && p.Reported(p.joinSeq) {
		p.cookie = nil
	}
}

// markUnreachable takes a path out of use because an ICMP error, or an answer from
// another instance, shows that it no longer leads to the peer. It reports whether
// that is a reason to validate the session. A path that is known to be unreachable
// is no such reason while others may work.
func (s *Session) markUnreachable(now time.Duration, p *path) bool {
	known := p.unreachable
	p.unreachable = true
	p.SetDown(now)
	s.Wake()
	return !known || s.allUnreachable()
}

func (s *Session) allUnreachable() bool {
	return !slices.ContainsFunc(s.paths, func(p *path) bool { return p != nil && !p.unreachable })
}

// validate checks all paths. The session ends unless the peer answers in time.
func (s *Session) validate(now time.Duration) {
	if !s.validating {
		s.validating, s.validatingSince = true, now
		s.pingPaths(now)
	}
}

// pingPaths asks for an immediate ACK on each path that may lead to the peer.
func (s *Session) pingPaths(now time.Duration) {
	for p := range s.allPaths {
		if !p.unreachable {
			s.SendPing(now, p.Slot, true)
		}
	}
	s.Wake()
}

// expire ends a session whose expiry has come.
func (s *Session) expire(now time.Duration) {
	if s.validating {
		s.end(now, ErrReset)
	} else {
		s.end(now, ErrTimeout)
	}
}

// expiry returns when the session ends unless the peer is heard.
func (s *Session) expiry() time.Duration {
	if s.validating {
		return s.validatingSince + validationTimeout + 4*s.SmoothedRTT()
	}
	return s.silenceExpiry()
}

// leave ends the session, and tells the peer on a few paths.
func (s *Session) leave(now time.Duration) {
	for _, share := range s.bestPaths(stream.CloseCopies) {
		h := framing.Header{Type: framing.TypeReset, ID: s.id, Instance: s.ep.instance}
		s.ep.sendBare(s.paths[share.Slot].route, &h, framing.HelloSize)
	}
	s.end(now, ErrReset)
}

// end fails every connection with err and removes the session.
func (s *Session) end(now time.Duration, err error) {
	e := s.ep
	s.over = true
	if n := s.conns.Len(); n > 0 {
		s.log.LogAttrs(context.Background(), slog.LevelWarn, "peer lost", slog.String("cause", err.Error()), slog.Int("conns", n))
	}
	s.conns.Fail(err)
	last := e.sessions[len(e.sessions)-1]
	last.index = s.index
	e.sessions = swapDelete(e.sessions, s.index)
	e.timers.Stop(&s.timer)
	s.stopSending()
	s.side.ended(now)
}

// swapDelete removes element i by moving the last one into its place.
func swapDelete[T any](list []T, i int) []T {
	last := len(list) - 1
	list[i] = list[last]
	return slices.Delete(list, last, last+1)
}
