package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// ackBits is how many packets below the highest an ACK describes one by one (§5).
	ackBits = 64
	// forgetAfter is the least age at which a packet that no ACK mentions counts as lost.
	forgetAfter = 4 * time.Second
	// reorderLifetime is how long the reordering window stays open after reordering was seen.
	reorderLifetime = 10 * time.Second
)

// OnAck applies the peer's ACK for p, which reached our host at the given time.
// It reports whether the ACK covers any packet that earlier ones did not.
func (h *History[T]) OnAck(now, at time.Duration, p *Path[T], ack *framing.Report, mark wire.Mark) bool {
	news := int(int32(ack.Count - p.count))
	if news <= 0 || int32(ack.Highest-p.highest) < 0 || int32(p.nextSeq-ack.Highest) <= 0 {
		return false // it is a repeat, was overtaken, or is about packets that never left
	}
	// The peer counts CE marks without saying which packets had them. We assume that they were
	// the last packets that the loops below acknowledge.
	marks := min(int(mark.Count-p.marks), news)
	p.count, p.highest, p.marks = ack.Count, ack.Highest, mark.Count
	covered := p.covered()
	for i := max(0, covered-ackBits); i < covered; i++ {
		sent := p.sent.At(i)
		if sent.state == resolved || ack.Recent>>(covered-1-i)&1 == 0 {
			continue
		}
		e := h.newEvent(p, sent, Acked)
		if e.Marked = marks >= news; i == covered-1 {
			e.Newest, e.NotECT = true, mark.Plain
			h.measure(now, at, sent, e, ack.Hold)
		}
		h.acknowledge(now, sent, e)
		news--
	}
	// What is left of the count are packets too old for the ACK's bitmap. We assume that they are
	// the oldest. A wrong guess does no harm, because STOP frames say what each message needs.
	for i := 0; i < covered-ackBits && news > 0; i++ {
		if sent := p.sent.At(i); sent.state != resolved && !sent.Trial {
			e := h.newEvent(p, sent, Acked)
			e.Marked = marks >= news
			h.acknowledge(now, sent, e)
			news--
		}
	}
	if news > 0 { // packets have arrived that we had declared lost
		h.onReordering(now)
	}
	return true
}

// measure takes the round trip and the delivery rate from the newest packet in an ACK.
// The peer held the ACK for ackDelay after that packet had reached its host.
func (h *History[T]) measure(now, at time.Duration, sent *sentPacket[T], e *Event[T], ackDelay time.Duration) {
	e.AckTime = now - sent.time
	h.RTT.onAck(now, sent.time)
	rtt := at - sent.time - ackDelay
	if ackDelay < framing.MaxHold && rtt >= 0 {
		rtt = h.RTT.sample(now, rtt, h.Backlogged)
		e.RTT = max(rtt, 1)
		e.Path.Sample(now, rtt)
		h.sampleRate(h.Delivered-sent.delivered+uint64(sent.Size), at-sent.time-ackDelay)
	} else {
		rtt = min(e.Path.RTT(), e.AckTime)
	}
	h.RTT.sampleHostDelay(e.AckTime - rtt)
	for priority := range sent.Priority + 1 {
		if latest := &h.latest[priority]; sent.order > latest.order {
			latest.rtt, latest.hostDelay = rtt, e.AckTime-rtt
		}
	}
}

func (h *History[T]) acknowledge(now time.Duration, sent *sentPacket[T], e *Event[T]) {
	p, r := e.Path, &h.round
	for priority := range sent.Priority + 1 {
		h.latest[priority].order = max(h.latest[priority].order, sent.order)
		p.acked[priority] = max(p.acked[priority], sent.order)
	}
	if p.Delivered(); e.Marked {
		p.Marked()
	}
	if sent.HasPayload() {
		h.Delivered, h.DeliveredAt = h.Delivered+uint64(sent.Size), now
		h.Loss = smooth(h.Loss, false)
		if r.Acked += int(sent.Size); e.Marked {
			r.Marked, r.MarkedSentAt = r.Marked+int(sent.Size), max(r.MarkedSentAt, sent.time)
			r.MarkedRTT = max(r.MarkedRTT, p.RTT())
		}
		if e.RTT > 0 && (r.MinRTT == 0 || e.RTT < r.MinRTT) {
			r.MinRTT = e.RTT
		}
	}
	h.publish(now, sent, e)
}

// onReordering doubles the reordering window, at most once in a round trip (RFC 8985 §6.2).
func (h *History[T]) onReordering(now time.Duration) {
	if h.reorderWindow == 0 || now-h.reorderedAt > h.RTT.smoothed {
		h.reorderWindow = min(max(2*h.reorderWindow, h.RTT.smoothed/4, granularity), 2*h.RTT.Timeout())
		h.reorderedAt = now
	}
}

// DetectLoss declares overdue packets lost or late, and returns when the next may be.
//
// A packet is lost when a later one on its own path has been acknowledged. It is late when
// a later one on another path has been, and its own path's round trip is over. A packet
// with a higher priority does not count as later, since it may have overtaken. Silence alone
// declares nothing, so a paused receiver or a long queue causes no flood of repairs.
func (h *History[T]) DetectLoss(now time.Duration) time.Duration {
	if now-h.reorderedAt > reorderLifetime {
		h.reorderWindow = 0
	}
	next := timer.Never
	for _, p := range h.Paths {
		if p.sent.Len() > 0 {
			next = min(next, h.detectPathLoss(now, p))
			h.dropResolved(now, p)
		}
	}
	return next
}

func (h *History[T]) detectPathLoss(now time.Duration, p *Path[T]) time.Duration {
	next := timer.Never
	// A packet has a gap if a later one on this path has been acknowledged, and is overtaken if a
	// later one on any path has. With one priority, packets fall due in the order in which they
	// left, so the first that is not due ends the scan.
	for i, covered := 0, p.covered(); i < p.sent.Len() && (next == timer.Never || h.priorities > 1); i++ {
		sent := p.sent.At(i)
		if i >= covered && (p.InFlight == 0 || sent.order > h.latest[0].order) {
			break
		}
		gap := i < covered && (sent.Priority == 0 || sent.order < p.acked[sent.Priority])
		overtaken := sent.state == inFlight && sent.order <= h.latest[sent.Priority].order
		if sent.state == resolved || !gap && !overtaken {
			continue
		}
		switch due := h.dueAt(p, sent, gap); {
		case gap && (h.reorderWindow == 0 || sent.state != inFlight || now >= due):
			h.lose(now, p, sent, true)
		case now >= due:
			h.publish(now, sent, h.newEvent(p, sent, Late))
		default:
			next = min(next, due)
		}
	}
	return next
}

// dueAt returns when the ACK for an overtaken packet should have come. Gap says that the packet
// was overtaken on its own path.
func (h *History[T]) dueAt(p *Path[T], sent *sentPacket[T], gap bool) time.Duration {
	latest := &h.latest[sent.Priority]
	rtt := max(p.RTT(), latest.rtt)
	due := sent.time + rtt + rtt/4 + max(2*p.Deviation(), granularity) + h.reorderWindow
	if h.Backlogged {
		due += rtt
	}
	if !gap {
		// A peer that was held up reads its sockets in any order, so the ACK for another path
		// may take as long as the latest one did.
		due += max(ShortAckDelay, latest.hostDelay+latest.hostDelay/4)
	}
	return due
}

// dropResolved removes the acknowledged and lost packets at the front of p.sent. A packet that
// is no longer in flight, and that no ACK has mentioned for forgetAfter, is declared lost here.
func (h *History[T]) dropResolved(now time.Duration, p *Path[T]) {
	for ; p.sent.Len() > 0; p.sent.Pop() {
		if sent := p.sent.At(0); sent.state != resolved {
			if sent.state == inFlight || now-sent.time < max(forgetAfter, 2*h.RTT.Timeout()) {
				return
			}
			h.lose(now, p, sent, false)
		}
	}
}

// lose declares a packet lost. Congestion control hears of it only if gap is set, which means
// that a later packet arrived on the same path. Otherwise the path is dead, and that says
// nothing about congestion on the others.
func (h *History[T]) lose(now time.Duration, p *Path[T], sent *sentPacket[T], gap bool) {
	e := h.newEvent(p, sent, Lost)
	if e.CountsAsLoss() {
		p.Lost(now)
		p.PacketsLost++
		if r := &h.round; gap && sent.HasPayload() {
			h.Loss = smooth(h.Loss, true)
			r.Lost, r.LostSentAt = r.Lost+int(sent.Size), max(r.LostSentAt, sent.time)
			r.LostInQueue = r.LostInQueue || h.RTT.ShowsQueue(p.RTT())
		}
	}
	h.publish(now, sent, e)
}
