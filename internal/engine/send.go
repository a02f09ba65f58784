package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/paths"
)

// This file builds a session's packets, and enters them in its sent-packet history.

// control describes a packet without a symbol.
type control struct {
	frames       []byte
	ackEliciting bool
	pathmgr.Ping // its slot is ignored
}

// Ping implements pathmgr.Sender.
func (s *Session) Ping(now time.Duration, p pathmgr.Ping) {
	s.sendControl(now, s.paths[p.Slot], control{ackEliciting: true, Ping: p})
}

// Retry implements pathmgr.Sender.
func (s *Session) Retry(now time.Duration, ref stream.Ref, slot int) bool {
	return s.policy.Retry(now, ref.Get(), slot)
}

// sendControl sends a packet without a symbol on p.
func (s *Session) sendControl(now time.Duration, p *Path, c control) {
	out := &s.ep.out
	size := max(framing.HelloSize, c.Size) // a shorter packet could not be answered with a cookie (§2)
	out.reserve(max(size, BasePacketSize))
	h := framing.Header{
		Type: framing.TypeSession, ID: s.ID, Path: uint8(p.Slot),
		Counted: c.ackEliciting || s.hasPeerFrames(p), Urgent: c.ImmediateAck, Seq: p.NextSeq(),
	}
	packet := append(s.appendPeerFrames(h.Append(out.next()), p), c.frames...)
	if n := len(packet); n < size {
		packet = packet[:size]
		clear(packet[n:])
	}
	framing.Seal(packet)
	// Nobody learns of a mark on a packet that elicits no ACK, so it is ECN-capable only if
	// it must match the rest of a GSO batch.
	sent := recovery.Packet[stream.Ref]{Size: int32(len(packet)), Priority: c.Priority, Trial: c.Trial, ECT: c.ECT || h.Counted && s.PathManager.ECT()}
	s.add(p, packet, &sent)
	s.ep.Counters.CountSent(len(packet))
	if h.Counted {
		s.PathManager.Sent(now, p.Path, sent)
	}
}

// add hands over the packet that was built on the output, with its traffic class.
func (s *Session) add(p *Path, packet []byte, sent *recovery.Packet[stream.Ref]) {
	out, classes := &s.ep.out, s.ep.classes
	if out.class = classes[sent.Priority]; sent.ECT {
		out.class |= ECT
	}
	out.add(p.Route, packet)
	out.class = classes[0]
}

// takesFeedback reports whether feedback may be put in a share of m. The packets of a longer
// GSO batch must be equal in size, and feedback must have the highest priority.
func takesFeedback(m *stream.Message, share paths.Share) bool {
	return share.Packets == 1 && m.Priority == 0
}

// Send implements schedule.Wire.
func (s *Session) Send(now time.Duration, m *stream.Message, shares []paths.Share, immediateAck bool) {
	e, code, size := s.ep, s.ep.Config.Code, m.SymbolSize()
	total := 0
	for _, share := range shares {
		total += share.Packets
	}
	// A packet with feedback stays within the base size, which is sure to fit.
	room := BasePacketSize - m.PacketSize()
	if !takesFeedback(m, shares[0]) || room < creditRoom {
		s.sendCreditFirst(now, s.paths[shares[0].Slot])
	}
	e.out.reserve(total*m.PacketSize() + len(shares)*frameRoom)
	s.delayAcks = s.risk.OnSend(now)
	h := framing.Header{Type: framing.TypeSession, ID: s.ID, Counted: true, DelayAck: s.delayAcks}
	symbol := m.Header()
	symbol.Code = code.ID()
	sources := uint32(0)
	if code.Systematic() {
		sources = uint32(m.K())
	}
	left, sent := total, recovery.Packet[stream.Ref]{Payload: m.Ref(), Priority: m.Priority, ECT: s.PathManager.ECT()}
	for _, share := range shares {
		p := s.paths[share.Slot]
		for range share.Packets {
			left--
			h.Path, h.Seq, h.Urgent = uint8(p.Slot), p.NextSeq(), immediateAck && left == 0
			packet := h.Append(e.out.next())
			if takesFeedback(m, share) {
				packet = append(packet, s.piggyback(now, room)...)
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
			sent.Size = int32(len(packet))
			s.add(p, packet, &sent)
			m.Sent(len(packet))
			s.PathManager.Sent(now, p.Path, sent)
			s.congestion.Sent(len(packet))
			s.credit.Spend(len(packet))
		}
	}
	e.encode(m)
	if last := shares[len(shares)-1]; last.Packets > 1 && m.Priority == 0 {
		// The last packet of a GSO batch may be shorter. Feedback there needs no system call of its own.
		if frames := s.piggyback(now, m.PacketSize()-framing.HeaderSize); len(frames) > 0 {
			s.sendControl(now, s.paths[last.Slot], control{frames: frames, ackEliciting: s.Conns.Asks(), Ping: pathmgr.Ping{ECT: sent.ECT}})
		}
	}
	s.symbols += uint64(total * size)
	if m.K() > 1 {
		s.PathManager.WantLarger(total * size)
	}
	m.ArmTimer(now)
}

// encode fills in the latest symbols of m, which Send has left blank. Computing them together
// costs less than one by one.
func (e *Core) encode(m *stream.Message) {
	if len(e.coded) == 0 {
		return
	}
	e.Config.Code.Encode(e.coded, m.Parts(), m.Next()-uint32(len(e.coded)))
	for _, packet := range e.unsealed {
		framing.Seal(packet)
	}
	clear(e.coded)
	clear(e.unsealed)
	e.coded, e.unsealed = e.coded[:0], e.unsealed[:0]
}
