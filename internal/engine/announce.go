package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// announcement is what the ends of a session have told each other of their
// features (§8). Ours goes in every control packet until one is acknowledged. The
// client begins, so that a released client is sent nothing new.
type announcement struct {
	peer      wire.Features
	heard     bool // the peer has announced
	sending   bool
	addresses []wire.Address // a server sends them with its announcement
}

func (s *Session) peerHas(f wire.Features) bool { return s.announcement.peer&f != 0 }

func (s *Session) onAnnounce(now time.Duration, a wire.Announce) {
	if own := &s.announcement; !own.heard {
		own.peer, own.heard = a.Features, true
		s.useFeatures()
		s.side.OnAnnounce(now, a)
	}
}

// appendAnnouncement adds ours, if it is due, to the next ack-eliciting packet on p.
func (s *Session) appendAnnouncement(packet []byte, p *path) []byte {
	if !s.announcement.sending {
		return packet
	}
	if !p.announced { // the latest may always be ahead of the ACKs
		p.announced, p.announceSeq = true, p.NextSeq()
	}
	packet = wire.Announce{Features: s.ep.cfg.features(), Direct: s.ep.cfg.Direct}.Append(packet)
	for _, a := range s.announcement.addresses {
		packet = a.Append(packet)
	}
	return packet
}

func (c *Config) features() wire.Features {
	if c.DisableMigration {
		return wire.All &^ wire.Migration
	}
	return wire.All
}

// Announce has a server answer the client's announcement, or start again with a further
// address. The address is left out if it is not valid, or if either end does not migrate.
func (s *Session) Announce(now time.Duration, a wire.Address) {
	s.announcement.sending = s.announcement.heard
	for p := range s.allPaths {
		p.announced = false
	}
	if !a.Addr.IsValid() || !s.peerHas(s.ep.cfg.features()&wire.Migration) {
		return
	}
	if s.announcement.addresses = append(s.announcement.addresses, a); a.Closing {
		for _, share := range s.bestPaths(1) { // no other packet may be due
			s.SendPing(now, share.Slot, true)
		}
		s.Wake()
	}
}

// confirmAnnouncement stops it once an ACK shows that a packet with it arrived.
func (s *Session) confirmAnnouncement(p *path, r *framing.Report) {
	if !p.announced || int32(r.Highest-p.announceSeq) < 0 {
		return
	}
	if p.announced = false; r.Recent>>(r.Highest-p.announceSeq)&1 != 0 {
		s.announcement.sending = false
	}
}
