package engine

import (
	"context"
	"log/slog"
	"math"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// This file takes the peer's ACKs to the sent-packet history, and the history's events to
// the other parts of the session.

// onFeedback handles a Feedback frame that reached our host at the given time.
func (s *Session) onFeedback(now, arrived time.Duration, f *framing.Feedback) {
	if f.Bad&^s.peerBad != 0 {
		s.ep.alarm.Raise(now) // a fault in one direction is likely to hit the other too
	}
	s.peerBad = f.Bad
	for i := range f.Reports {
		ack := &f.Reports[i]
		p := s.Path(int(ack.Path))
		if p == nil {
			continue
		}
		var mark wire.Mark
		for _, m := range s.ep.marks {
			if m.Path == ack.Path {
				mark = m
			}
		}
		if s.history.OnAck(now, arrived, p.Path, ack, mark) {
			s.PathManager.OnAck(now)
		}
		s.confirmAnnouncement(p, ack)
		p.unreachable = p.unreachable && !p.Up()
		if p.join != nil && p.AckedFrom(p.joinSeq) {
			p.join = nil
		}
	}
}

// OnPacketEvent implements recovery.Listener.
func (s *Session) OnPacketEvent(now time.Duration, e *recovery.Event[stream.Ref]) {
	s.PathManager.OnPacketEvent(now, e)
	if e.RTT > 0 {
		s.ep.grants.OnRTT(e.RTT-s.history.RTT.Min(), e.AckTime)
	}
	if e.CountsAsLoss() {
		s.ep.env.TrafficOf(e.Payload).PacketsLost++
	}
	if e.Marked {
		s.ep.env.TrafficOf(e.Payload).PacketsMarked++
	}
	if e.WasInFlight && e.HasPayload() && e.Outcome != recovery.Acked {
		s.credit.Refund(int(e.Size))
	}
	if m := e.Payload.Get(); m != nil {
		if e.Outcome == recovery.Acked {
			m.Arrived()
		}
		if e.WasInFlight {
			m.Removed()
		}
	}
}

// PathBad implements pathmgr.Sender.
func (s *Session) PathBad(now time.Duration, slot int) {
	if fault := s.pathFault(now, s.paths[slot]); fault != "" {
		s.logPath("path bad", fault, s.paths[slot])
	}
}

// pathFault returns how the network fails on a path, or "" if it does not. A path that is
// unreachable has no fault: the peer has left that address, as in a restart.
func (s *Session) pathFault(now time.Duration, p *Path) string {
	switch bad := s.PathManager.Bad(now).Has(p.Slot); {
	case p.unreachable:
	case bad && !p.Up(), s.PathManager.AllPathsDown():
		return "no answer"
	case bad:
		return "loss"
	case s.peerBad>>p.Slot&1 != 0:
		return "fails from the peer"
	}
	return ""
}

// logPath logs a path's ports and what is wrong with it.
func (s *Session) logPath(msg, reason string, p *Path) {
	if !s.log.Enabled(context.Background(), slog.LevelInfo) {
		return
	}
	s.log.LogAttrs(context.Background(), slog.LevelInfo, msg, slog.Int("path", p.Slot), slog.String("reason", reason),
		slog.Int("local_port", int(p.Route.LocalPort)), slog.String("remote", p.Route.Remote.String()),
		slog.Bool("up", p.Up()), slog.Float64("loss", math.Round(1000*p.Loss())/1000))
}
