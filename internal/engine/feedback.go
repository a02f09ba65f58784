package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

// frameRoom is what a control packet holds besides its header, a Join and
// an announcement.
const frameRoom = recovery.BasePacketSize - framing.HeaderSize - maxPeerFrames

// feedbackTimer says when, and on which path, reports and STOPs leave.
type feedbackTimer struct {
	due  time.Duration
	last paths.Mask // carried the last feedback
}

func (s *Session) feedbackWaits() bool {
	return s.acks.Waiting() || s.conns.Waiting() || s.creditWaits()
}
func (s *Session) feedbackUrgent() bool {
	return s.acks.Urgent() || s.conns.Copies() > 0 || s.inflow.due
}

// flushFeedback sends what waits if it is due, or starts its timer.
func (s *Session) flushFeedback(now time.Duration) {
	f := &s.feedback
	if s.feedbackWaits() && !s.feedbackUrgent() && now < f.due {
		f.due = min(f.due, now+recovery.FeedbackDelay)
		return
	}
	for copies := max(s.conns.Copies(), 1); s.feedbackWaits(); {
		// The answer to a grant tells the inlet of the queue that the sender is in.
		grant := s.inflow.due
		if grant {
			copies = max(copies, 2)
		}
		// After a quiet spell our best paths may be dead. Only a counted answer
		// would show that; otherwise every repeat of it would go the same way. No
		// keep-alive would either, while the peer's probes are heard.
		back, probed := s.acks.Back()
		stale := (copies > 1 || probed) && s.history.Stale(now)
		frames := s.takeFeedback(now, frameRoom)
		c := control{frames: frames, counted: s.conns.Asks() || stale}
		avoid := f.last
		if copies > 1 {
			avoid = 0
		}
		f.last = 0
		for _, share := range s.history.Spread(copies, avoid) {
			c := c
			if grant && f.last == 0 {
				c.counted, c.Urgent = true, true
			}
			s.sendControl(now, s.paths[share.Slot], c)
			f.last |= 1 << share.Slot
		}
		// A peer that asks twice may not hear us on the paths that we think best.
		if probed && s.paths[back].Up() && !f.last.Has(back) && s.ep.mode.answerBack {
			s.sendControl(now, s.paths[back], control{frames: frames})
		}
	}
	f.due = Never
	s.acks.Flushed()
	s.conns.Flushed()
}

// ride returns waiting feedback that fits in room bytes beside a symbol.
func (s *Session) ride(now time.Duration, room int) []byte {
	if !s.feedbackWaits() || s.conns.Copies() > 1 {
		return nil
	}
	return s.takeFeedback(now, min(room, frameRoom))
}

// takeFeedback encodes as much of what waits as fits in room bytes. Reports go
// first: the needs in a STOP already count the packets that they report.
func (s *Session) takeFeedback(now time.Duration, room int) []byte {
	e := s.ep
	e.frames = e.frames[:0]
	if s.acks.Waiting() {
		e.feedback.Bad, e.feedback.Reports = uint32(s.history.KnownBad()), s.acks.AppendReports(now, e.feedback.Reports[:0])
		if e.marks = s.acks.AppendMarks(e.marks[:0]); len(e.marks) > 0 && s.peerHas(wire.Marks) {
			e.frames = wire.AppendMarks(e.frames, e.marks)
		}
		if e.frames = e.feedback.Append(e.frames); len(e.frames) > room {
			return nil
		}
		s.acks.Reported()
	}
	e.frames = s.conns.AppendFrames(now, s.appendCredit(e.frames, room), room)
	return e.frames
}
