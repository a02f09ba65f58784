package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// maxPeerFrames is the most bytes that appendPeerFrames adds.
const maxPeerFrames = 32 + wire.MaxAnnounceSize + 2*wire.MaxAddressSize

// announcement is what the ends of a session have told each other of their
// features (§8). Ours goes in every control packet until one is acknowledged. The
// client announces first, so that an older client is never sent frames that it does not know.
type announcement struct {
	peer      wire.Features
	heard     bool // the peer has announced
	sending   bool
	addresses []wire.Address // a server sends them with its announcement
}

func (s *Session) peerHas(f wire.Features) bool { return s.announcement.peer&f != 0 }

// onAnnounce turns on the features that the peer has.
func (s *Session) onAnnounce(now time.Duration, a wire.Announce) {
	s.announcement.peer, s.announcement.heard = a.Features, true
	if s.peerHas(wire.Marks) && s.ep.pace == nil { // burst mode does not react to marks
		s.PathManager.EnableECN()
	}
	if s.peerHas(wire.Bundles) {
		s.Conns.Bundler.Enable()
	}
	s.owner.OnAnnounce(now, a)
}

func (c *Config) features() wire.Features {
	if c.DisableMigration {
		return wire.All &^ wire.Migration
	}
	return wire.All
}

// Announce has a server send its announcement, with a as one more address. It is called when
// the client has announced, and again for each further address. The address is left out if it
// is not valid, or if either end does not migrate.
func (s *Session) Announce(now time.Duration, a wire.Address) {
	s.announcement.sending = s.announcement.heard
	for p := range s.Paths {
		p.announced = false
	}
	if !a.Addr.IsValid() || !s.peerHas(s.ep.Config.features()&wire.Migration) {
		return
	}
	if s.announcement.addresses = append(s.announcement.addresses, a); a.Closing {
		for _, share := range s.PathManager.Best(1, 0) { // no other packet may be due
			s.SendPing(now, share.Slot, true)
		}
		s.Wake()
	}
}

// confirmAnnouncement stops sending the announcement once an ACK shows that a packet with it arrived.
func (s *Session) confirmAnnouncement(p *Path, r *framing.Report) {
	if !p.announced || int32(r.Highest-p.announceSeq) < 0 {
		return
	}
	if p.announced = false; r.Recent>>(r.Highest-p.announceSeq)&1 != 0 {
		s.announcement.sending = false
	}
}

// hasPeerFrames reports whether appendPeerFrames would add anything on p.
func (s *Session) hasPeerFrames(p *Path) bool { return p.join != nil || s.announcement.sending }

// appendPeerFrames adds the Join and the announcement, which go first in each control packet
// on p until the peer has acknowledged them.
func (s *Session) appendPeerFrames(packet []byte, p *Path) []byte {
	if p.join != nil {
		p.join.First = !s.Confirmed
		packet = p.join.Append(packet)
	}
	if !s.announcement.sending {
		return packet
	}
	// We watch the first packet that carries it, since the ACKs may never catch up with the latest.
	if !p.announced {
		p.announced, p.announceSeq = true, p.NextSeq()
	}
	packet = wire.Announce{Features: s.ep.Config.features(), Direct: s.ep.Config.Direct}.Append(packet)
	for _, a := range s.announcement.addresses {
		packet = a.Append(packet)
	}
	return packet
}
