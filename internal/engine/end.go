package engine

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// This file holds the ways in which a session ends.

const (
	// ValidationTimeout is how long the peer may stay silent once a path has turned
	// out not to lead to it.
	ValidationTimeout = time.Second
	// OpenSpan is how far a client may number new connections beyond the oldest one that it
	// is still opening (§6). The server remembers that many numbers.
	OpenSpan = 1024
)

// Validate checks all paths. The session ends unless the peer answers in time.
func (s *Session) Validate(now time.Duration) {
	if s.Validating {
		return
	}
	s.Validating, s.validatingSince = true, now
	for p := range s.Paths {
		if !p.unreachable {
			s.SendPing(now, p.Slot, true)
		}
	}
	s.Wake()
}

// expiry returns when the session ends unless the peer is heard.
func (s *Session) expiry() time.Duration {
	if s.Validating {
		return s.validatingSince + ValidationTimeout + 4*s.history.RTT.Smoothed()
	}
	return s.PathManager.Expiry()
}

// Leave ends the session, and tells the peer on a few paths.
func (s *Session) Leave(now time.Duration) { s.leave(now, ErrReset) }

func (s *Session) leave(now time.Duration, cause error) {
	// A Reset that overtook a Gone frame would make the peer report a loss of bytes that have
	// arrived. So the last Gone frames go ahead of it on each path.
	gones := s.Conns.AppendLastGones(nil)
	for _, share := range s.PathManager.Best(stream.CloseCopies, 0) {
		if len(gones) > 0 {
			s.sendControl(now, s.paths[share.Slot], control{frames: gones})
		}
		h := framing.Header{Type: framing.TypeReset, ID: s.ID, Instance: s.ep.instance}
		s.ep.SendBare(s.paths[share.Slot].Route, &h, framing.HelloSize)
	}
	s.End(now, cause)
}

// End fails every connection with err and removes the session.
func (s *Session) End(now time.Duration, err error) {
	e := s.ep
	s.over = true
	if n := s.Conns.Len(); n > 0 {
		s.log.LogAttrs(context.Background(), slog.LevelWarn, "peer lost", slog.String("cause", err.Error()), slog.Int("conns", n))
	}
	s.Conns.Fail(err)
	last := len(e.Sessions) - 1
	e.Sessions[last].index, e.Sessions[s.index] = s.index, e.Sessions[last]
	e.Sessions = slices.Delete(e.Sessions, last, last+1)
	e.timers.Stop(&s.timer)
	e.grants.Forget(&s.peerCredit.Sender)
	s.owner.OnEnd(now)
}
