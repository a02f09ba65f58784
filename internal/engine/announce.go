package engine

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// announcement is what the ends of a session have told each other of their
// features (§8). Ours goes in every control packet until one is reported. The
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

// announce starts to send our announcement, or starts again with a further address.
// The address is left out if it is not valid, or if either end does not migrate.
func (s *Session) announce(a wire.Address) {
	s.announcement.sending = true
	if a.Addr.IsValid() && s.peerHas(s.ep.cfg.features()&wire.Migration) {
		s.announcement.addresses = append(s.announcement.addresses, a)
	}
	for p := range s.allPaths {
		p.announced = false
	}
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
func (s *serverSession) announced(now time.Duration, _ wire.Announce) {
	var own wire.Address
	if !s.ep.cfg.Direct.IsValid() {
		own.Addr = s.sv.host.LocalAddr(s.origin)
	}
	s.announce(own)
	s.migrate(now)
}

// migrate asks the client to move to the server's private port, if there is one.
func (s *serverSession) migrate(now time.Duration) {
	if s.sv.private == 0 || !s.peerHas(wire.Migration) {
		return
	}
	ip := s.ep.cfg.Direct.Addr()
	if !ip.IsValid() {
		ip = s.sv.host.LocalAddr(s.origin).Addr()
	}
	s.announce(wire.Address{Addr: netip.AddrPortFrom(ip, s.sv.private), Closing: true})
	s.pingPaths(now)
}

func (*serverSession) addressed(wire.Address) {}
func (*serverSession) flushed(time.Duration)  {}
