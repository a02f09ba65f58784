package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// announcement is what the ends of a session have told each other of their
// features (§8). Ours goes in every control packet until one is reported. The
// client begins, so that a released client is sent nothing new.
type announcement struct {
	peer    wire.Features
	heard   bool // the peer has announced
	sending bool
}

func (s *Session) peerHas(f wire.Features) bool { return s.announcement.peer&f != 0 }

func (s *Session) onAnnounce(now time.Duration, a wire.Announce) {
	if own := &s.announcement; !own.heard {
		own.peer, own.heard = a.Features, true
		s.useFeatures()
		s.side.announced(now, a)
	}
}

// appendAnnouncement adds ours, if it is due, to the next counted packet on p.
func (s *Session) appendAnnouncement(packet []byte, p *path) []byte {
	if !s.announcement.sending {
		return packet
	}
	if !p.announced { // the latest may always be ahead of the reports
		p.announced, p.announceSeq = true, p.NextSeq()
	}
	return wire.Announce{Features: wire.All, Direct: s.ep.cfg.Direct}.Append(packet)
}

// confirmAnnouncement stops it once a report shows that a packet with it arrived.
func (s *Session) confirmAnnouncement(p *path, r *framing.Report) {
	if !p.announced || int32(r.Highest-p.announceSeq) < 0 {
		return
	}
	if p.announced = false; r.Recent>>(r.Highest-p.announceSeq)&1 != 0 {
		s.announcement.sending = false
	}
}

// announced answers a client's announcement with ours.
func (s *serverSession) announced(time.Duration, wire.Announce) {
	s.announcement.sending = true
}

func (*serverSession) flushed(time.Duration) {}
