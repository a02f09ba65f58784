package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// This file connects a session to its endpoint's GrantScheduler, and to its peer's (§8).

// rideRoom is the bytes that credit and the usual reports need beside a symbol.
const rideRoom = 128

// inflow is a session's standing as a sender to us.
type inflow struct {
	congestion.Sender[*Session]
	serial uint64 // of the latest credit
	due    bool   // credit must leave with the next flush
	renew  bool   // one should, if there is news and a packet leaves anyway
}

// grant hands out what has become free of the endpoint's link.
func (e *Core) grant(now time.Duration) {
	e.grants.Update(now)
	for sender := e.grants.Grant(now); sender != nil; sender = e.grants.Grant(now) {
		sender.Owner.inflow.due = true
		sender.Owner.Wake()
	}
}

// expectReply is called on a client's session that is about to send a request.
func (s *Session) expectReply(now time.Duration) {
	if s.peerHas(wire.Credits) {
		s.ep.grants.Expect(now, &s.inflow.Sender)
		s.inflow.renew = true
	}
}

func (s *Session) onBacklog(now time.Duration, bytes int) {
	if s.peerHas(wire.Credits) && s.ep.grants.Ask(now, &s.inflow.Sender, bytes, s.Timeout()) {
		s.inflow.due = true
	}
}

// creditWaits reports whether the peer should be told of its credit.
func (s *Session) creditWaits() bool {
	if f := &s.inflow; f.renew && !f.due {
		_, f.renew = s.ep.grants.Credit(&f.Sender)
	}
	return s.inflow.due || s.inflow.renew
}

// appendCredit adds one that waits, if b then stays within room bytes.
func (s *Session) appendCredit(b []byte, room int) []byte {
	f := &s.inflow
	if !s.creditWaits() {
		return b
	}
	bytes, _ := s.ep.grants.Credit(&f.Sender)
	with := wire.Credit{Serial: f.serial + 1, Bytes: bytes}.Append(b)
	if len(with) > room {
		return b
	}
	s.ep.grants.Told(&f.Sender, bytes)
	f.serial, f.due, f.renew = f.serial+1, false, false
	return with
}

// leadWithCredit sends one that waits on p, ahead of a request that cannot carry it.
// The reply may start as soon as the request is whole.
func (s *Session) leadWithCredit(now time.Duration, p *path) {
	if s.inflow.due || !s.creditWaits() { // a grant leaves with this flush, and twice
		return
	}
	var buf [24]byte
	s.sendControl(now, p, control{frames: s.appendCredit(buf[:0], len(buf))})
}

// Ask implements schedule.Wire.
func (s *Session) Ask(now time.Duration, backlog int) {
	var buf [16]byte
	c := control{frames: wire.AppendBacklog(buf[:0], backlog)}
	for _, share := range s.history.Spread(1, s.feedback.last) {
		s.sendControl(now, s.paths[share.Slot], c)
		s.feedback.last = 1 << share.Slot
	}
}
