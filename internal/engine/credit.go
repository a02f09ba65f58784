package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// This file carries credit between a session and the grant schedulers of both ends (§8).

// creditRoom is the bytes that a Credit frame and the usual ACKs need beside a symbol.
const creditRoom = 128

// peerCredit is the credit that we give to a session's peer.
type peerCredit struct {
	credit.Sender[*Session]
	serial  uint64 // of the latest Credit frame
	granted bool   // a grant must leave with the next flush
	changed bool   // the credit may have changed, which can wait for a packet that leaves anyway
}

// grantCredit hands out what has become free of the endpoint's link.
func (e *Core) grantCredit(now time.Duration) {
	e.grants.Update(now)
	for {
		sender := e.grants.Grant(now, (*Session).Timeout)
		if sender == nil {
			return
		}
		sender.Owner.peerCredit.granted = true
		sender.Owner.Wake()
	}
}

// creditPending reports whether the peer should be told of its credit.
func (s *Session) creditPending() bool {
	c := &s.peerCredit
	if c.changed && !c.granted {
		_, c.changed = s.ep.grants.Credit(&c.Sender)
	}
	return c.granted || c.changed
}

// appendCredit adds a Credit frame if one is pending, and if b then stays within room bytes.
func (s *Session) appendCredit(b []byte, room int) []byte {
	if !s.creditPending() {
		return b
	}
	c := &s.peerCredit
	bytes, _ := s.ep.grants.Credit(&c.Sender)
	with := wire.Credit{Serial: c.serial + 1, Bytes: bytes}.Append(b)
	if len(with) > room {
		return b
	}
	s.ep.grants.Told(&c.Sender, bytes)
	c.serial, c.granted, c.changed = c.serial+1, false, false
	return with
}

// sendCreditFirst sends pending credit on p, ahead of a request that has no room for it. The
// reply may start as soon as the request is whole. A grant is left to flushFeedback, which
// sends it twice.
func (s *Session) sendCreditFirst(now time.Duration, p *Path) {
	if !s.peerCredit.granted && s.creditPending() {
		var buf [24]byte
		s.sendControl(now, p, control{frames: s.appendCredit(buf[:0], len(buf))})
	}
}

// AskCredit implements schedule.Wire.
func (s *Session) AskCredit(now time.Duration, backlog int) {
	var buf [16]byte
	c := control{frames: wire.AppendBacklog(buf[:0], backlog)}
	for _, share := range s.PathManager.Best(1, s.feedback.lastPaths) {
		s.sendControl(now, s.paths[share.Slot], c)
		s.feedback.lastPaths = 1 << share.Slot
	}
}
