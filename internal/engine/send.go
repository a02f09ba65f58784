package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/paths"
)

// This file builds a session's packets, and enters them in its history.

// control describes a packet without a symbol.
type control struct {
	frames        []byte
	counted       bool
	recovery.Ping // its slot is ignored
}

// Ping implements recovery.Sender.
func (s *Session) Ping(now time.Duration, p recovery.Ping) {
	s.sendControl(now, s.paths[p.Slot], control{counted: true, Ping: p})
}

// Retry implements recovery.Sender.
func (s *Session) Retry(now time.Duration, ref stream.Ref, slot int) bool {
	return s.policy.Retry(now, ref.Get(), slot)
}

// sendControl sends a packet without a symbol on p.
func (s *Session) sendControl(now time.Duration, p *path, c control) {
	out := &s.ep.out
	size := max(framing.HelloSize, c.Size) // long enough to earn a cookie or a reset
	out.reserve(max(size, recovery.BasePacketSize))
	h := framing.Header{
		Type: framing.TypeSession, ID: s.id, Path: uint8(p.Slot),
		Counted: c.counted || s.hasPeerFrames(p), Urgent: c.Urgent, Seq: p.NextSeq(),
	}
	packet := h.Append(out.next())
	packet = append(s.appendPeerFrames(packet, p), c.frames...)
	if n := len(packet); n < size {
		packet = packet[:size]
		clear(packet[n:])
	}
	framing.Seal(packet)
	// Nobody would learn that an uncounted packet was marked, or dropped for its ECT.
	ect := c.ECT || h.Counted && s.history.ECT()
	s.add(p, packet, c.Priority, ect)
	s.ep.totals.CountSent(len(packet))
	if h.Counted {
		s.history.Send(now, p.pathState, recovery.Packet[stream.Ref]{Size: len(packet), Priority: c.Priority, ECT: ect, Trial: c.Trial})
	}
}

// add takes the packet that was built on the output.
func (s *Session) add(p *path, packet []byte, priority int, ect bool) {
	out, classes := &s.ep.out, s.ep.priorities.classes
	if out.class = classes[priority]; ect {
		out.class |= ECT
	}
	out.add(p.route, packet)
	out.class = classes[0]
}

// takesFeedback reports whether feedback may ride on a share of m. A longer batch's
// packets must be equal in size, and feedback has the first priority.
func takesFeedback(m *stream.Message, share paths.Share) bool {
	return share.Packets == 1 && m.Priority == 0
}

// Send implements schedule.Wire.
func (s *Session) Send(now time.Duration, m *stream.Message, shares []paths.Share, urgent bool) {
	e, code, size := s.ep, s.ep.cfg.Code, m.SymbolSize()
	total := 0
	for _, share := range shares {
		total += share.Packets
	}
	if total > 1 && m.Unsent() == 0 && m.K()*size >= earlySize {
		e.out.sendEarly() // the sources travel while the repairs are computed
	}
	// Feedback keeps a packet within the base size, which is sure to fit.
	room := recovery.BasePacketSize - m.PacketSize()
	if !takesFeedback(m, shares[0]) || room < rideRoom {
		s.leadWithCredit(now, s.paths[shares[0].Slot])
	}
	e.out.reserve(total*m.PacketSize() + len(shares)*frameRoom)
	h := framing.Header{Type: framing.TypeSession, ID: s.id, Counted: true}
	symbol := m.Header()
	symbol.Code = code.ID()
	sources := uint32(0)
	if code.Systematic() {
		sources = uint32(m.K())
	}
	e.coded, e.unsealed = e.coded[:0], e.unsealed[:0]
	left, sent := total, recovery.Packet[stream.Ref]{Payload: m.Ref(), Priority: m.Priority, ECT: s.history.ECT()}
	for _, share := range shares {
		p := s.paths[share.Slot]
		for range share.Packets {
			left--
			h.Path, h.Seq, h.Urgent = uint8(p.Slot), p.NextSeq(), urgent && left == 0
			packet := h.Append(e.out.next())
			if takesFeedback(m, share) {
				packet = append(packet, s.ride(now, room)...)
			}
			symbol.Index = m.Next()
			packet = symbol.Append(packet)
			body := len(packet)
			packet = packet[:body+size]
			if symbol.Index < sources {
				copy(packet[body:], m.Parts()[int(symbol.Index)*size:])
				framing.Seal(packet)
			} else {
				e.coded, e.unsealed = append(e.coded, packet[body:]), append(e.unsealed, packet)
			}
			s.add(p, packet, m.Priority, sent.ECT)
			m.Sent(len(packet))
			sent.Size = len(packet)
			s.history.Send(now, p.pathState, sent)
			s.congestion.Sent(now, len(packet))
		}
	}
	if len(e.coded) > 0 {
		code.Encode(e.coded, m.Parts(), m.Next()-uint32(len(e.coded)))
		for _, packet := range e.unsealed {
			framing.Seal(packet)
		}
		clear(e.coded)
		clear(e.unsealed)
	}
	s.symbols += uint64(total * size)
	if m.K() > 1 {
		s.history.WantLarger(total * size)
	}
	m.Watch(now)
}
