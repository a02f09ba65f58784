package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

// This file decides when a session sends feedback: ACKs, STOP frames and credit.

// frameRoom is the bytes of feedback that a packet without a symbol can hold.
const frameRoom = BasePacketSize - framing.HeaderSize - maxPeerFrames

// feedbackState is the feedback that waits, and where the last went.
type feedbackState struct {
	since      time.Duration // when it began to wait, or Never
	incomplete bool          // the latest symbol left its message incomplete
	lastPaths  paths.Mask
}

func (s *Session) feedbackPending() bool {
	return s.acks.Pending() || s.Conns.Waiting() || s.creditPending()
}

// feedbackUrgent reports whether feedback must leave with the next flush.
func (s *Session) feedbackUrgent() bool {
	return s.acks.Immediate() || s.Conns.Copies() > 0 || s.peerCredit.granted
}

// ackDelay returns how long either end may hold feedback, in the hope that it can leave with
// data (§5). It is long only if the sender allows that, and no packet is known to be missing.
func (s *Session) ackDelay(long bool) time.Duration {
	switch {
	case !s.peerHas(wire.DelayedAcks):
		return recovery.ShortAckDelay
	case long:
		return max(recovery.LongAckDelay, s.history.RTT.Smoothed()/4)
	}
	return max(recovery.ShortAckDelay, s.history.RTT.Smoothed()/4)
}

// flushFeedback sends the pending feedback if it is due, and otherwise returns when it will be.
func (s *Session) flushFeedback(now time.Duration) time.Duration {
	f := &s.feedback
	if s.feedbackPending() && !s.feedbackUrgent() {
		f.since = min(f.since, now)
		if due := f.since + s.ackDelay(!f.incomplete && !s.acks.Soon()); now < due {
			return due
		}
	}
	for copies := max(s.Conns.Copies(), 1); s.feedbackPending(); {
		s.sendFeedback(now, copies)
	}
	f.since = Never
	s.acks.Flushed()
	s.Conns.Flushed()
	return Never
}

// sendFeedback sends one packet of feedback on each of so many paths.
func (s *Session) sendFeedback(now time.Duration, copies int) {
	f, grant := &s.feedback, s.peerCredit.granted
	if grant {
		copies = max(copies, 2)
	}
	// After a quiet time our best paths may have died. The peer's probes keep us from sending
	// keep-alives, so only ack-eliciting feedback would show that.
	probedSlot, probed := s.acks.Probed()
	stale := (copies > 1 || probed) && s.PathManager.Stale(now)
	frames := s.takeFeedback(now, frameRoom)
	avoid := f.lastPaths // successive packets take different paths
	if f.lastPaths = 0; copies > 1 {
		avoid = 0
	}
	for i, share := range s.PathManager.Best(copies, avoid) {
		c := control{frames: frames, ackEliciting: s.Conns.Asks() || stale}
		if grant && i == 0 { // its round trip tells the grant scheduler about the sender's queue
			c.ackEliciting, c.ImmediateAck = true, true
		}
		s.sendControl(now, s.paths[share.Slot], c)
		f.lastPaths |= 1 << share.Slot
	}
	// A peer that probes may not hear us on the paths that we think best, so we also answer on
	// the path of its probe. A sender in burst mode asks for too many immediate ACKs for that.
	if probed && s.paths[probedSlot].Up() && !f.lastPaths.Has(probedSlot) && s.ep.pace == nil {
		s.sendControl(now, s.paths[probedSlot], control{frames: frames})
	}
}

// piggyback returns the pending feedback that fits in room bytes beside a symbol.
func (s *Session) piggyback(now time.Duration, room int) []byte {
	if !s.feedbackPending() || s.Conns.Copies() > 1 {
		return nil
	}
	return s.takeFeedback(now, min(room, frameRoom))
}

// takeFeedback encodes as much pending feedback as fits in room bytes. ACKs go first, because
// the needs in a STOP frame already count the packets that they acknowledge.
func (s *Session) takeFeedback(now time.Duration, room int) []byte {
	e := s.ep
	e.frames = e.frames[:0]
	if s.acks.Pending() {
		e.feedback.Bad, e.feedback.Reports = uint32(s.PathManager.KnownBad), s.acks.AppendAcks(now, e.feedback.Reports[:0])
		if e.marks = s.acks.AppendMarks(e.marks[:0]); len(e.marks) > 0 && s.peerHas(wire.Marks) {
			e.frames = wire.AppendMarks(e.frames, e.marks)
		}
		if e.frames = e.feedback.Append(e.frames); len(e.frames) > room {
			return nil
		}
		s.acks.Acked()
	}
	e.frames = s.Conns.AppendFrames(now, s.appendCredit(e.frames, room), room)
	return e.frames
}
