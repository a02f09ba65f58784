package recovery

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/ring"
	"github.com/cloudburst/cloudburst/paths"
)

// MaxPriorities is the number of network priorities that a History tells apart.
const MaxPriorities = 8

// Payload names the data in a packet. The zero value means none, as in a ping.
type Payload interface {
	comparable
	// Open reports whether the receiver still lacks the message that the data is part of.
	Open() bool
}

// Listener hears what becomes of the packets in a History.
type Listener[T Payload] interface {
	// OnPacketEvent must not keep e, and must not send or acknowledge packets.
	OnPacketEvent(now time.Duration, e *Event[T])
}

// Packet describes an ack-eliciting packet.
type Packet[T Payload] struct {
	Payload  T
	Size     int32 // bytes of UDP payload
	Priority uint8 // in the network, from 0; a lower number may overtake a higher one
	ECT      bool  // it is ECN-capable

	// Trial marks a probe of the MTU or of ECN. Its loss says nothing about the path.
	Trial bool
}

// HasPayload reports whether the packet carries data.
func (p *Packet[T]) HasPayload() bool {
	var none T
	return p.Payload != none
}

// Outcome is what became of a packet.
type Outcome uint8

// A packet that is Late or Abandoned is later reported again, as Acked or Lost.
const (
	Acked     Outcome = iota
	Late              // it is overdue, and later packets have arrived on other paths
	Lost              // a later packet has arrived on its own path, or it is very old
	Abandoned         // its path has been given a new route
)

// Event is news of one packet.
type Event[T Payload] struct {
	Packet[T]
	Outcome     Outcome
	Path        *Path[T]
	SentAt      time.Duration
	WasInFlight bool // until this event

	// For Acked packets.
	Marked bool // it arrived with a CE mark
	Newest bool // it is the highest in its ACK; only then are the next fields set
	NotECT bool // it arrived without ECT or CE

	RTT     time.Duration // in the network; 0 if the ACK does not tell
	AckTime time.Duration // from sending to handling the ACK, with all waits in both hosts
}

// OnCurrentRoute reports whether the packet took the route that its path has now.
func (e *Event[T]) OnCurrentRoute() bool { return e.SentAt >= e.Path.Routed }

// CountsAsLoss reports whether the event is a loss that the path is to blame for.
func (e *Event[T]) CountsAsLoss() bool { return e.Outcome == Lost && !e.Trial && e.OnCurrentRoute() }

type packetState uint8

const (
	inFlight  packetState = iota // an ACK is expected
	unawaited                    // an ACK may still come, but no timer waits for it
	resolved                     // acknowledged or lost
)

type sentPacket[T Payload] struct {
	Packet[T]
	time      time.Duration
	order     uint64 // counts packets over all paths, as they leave
	delivered uint64 // Measurements.Delivered when it left
	state     packetState
}

// Path is one slot in the sending direction. Its sequence numbers outlive its route:
// a new source port that takes the slot over goes on counting.
type Path[T Payload] struct {
	paths.Path
	Slot                     int
	Routed                   time.Duration // when it got its route
	LastSent                 time.Duration
	PacketsSent, PacketsLost uint64 // on this route

	sent    ring.Queue[sentPacket[T]] // from the oldest unresolved packet on; the last has number nextSeq-1
	nextSeq uint32
	highest uint32                // the highest sequence number acknowledged
	count   uint32                // packets acknowledged, as the peer counts them
	marks   uint16                // those of them with CE
	acked   [MaxPriorities]uint64 // the highest order acknowledged, of each priority or a lower one
}

// NextSeq returns the sequence number for the next ack-eliciting packet.
func (p *Path[T]) NextSeq() uint32 { return p.nextSeq }

// AckedFrom reports whether the peer has acknowledged the given packet or a later one.
func (p *Path[T]) AckedFrom(seq uint32) bool { return int32(p.highest-seq) >= 0 }

// covered returns how many packets at the front of p.sent are not above p.highest.
func (p *Path[T]) covered() int { return max(0, p.sent.Len()-int(p.nextSeq-1-p.highest)) }

// History is the record of a session's sent packets (§5).
type History[T Payload] struct {
	Measurements
	Paths           []*Path[T] // in the order of their slots
	PacketsInFlight int        // pings included

	// Backlogged says that the sender has more data than the network takes. The caller
	// keeps it up to date. Such a sender builds a queue, which must not be taken for
	// the path's delay, and loses more by a needless repair than by a late one.
	Backlogged bool

	listener  Listener[T]
	seqOrigin uint32
	event     Event[T] // scratch

	order      uint64             // of the latest packet sent
	priorities int                // the highest used, plus one
	inFlightAt [MaxPriorities]int // packets
	latest     [MaxPriorities]latestAck

	round    Round
	roundEnd uint64 // the round is over when a packet of a higher order is acknowledged

	reorderWindow time.Duration // how long a gap may stay open; 0 until reordering is seen
	reorderedAt   time.Duration
}

// latestAck describes the last packet to leave of those acknowledged, among the packets
// of one priority and the lower ones.
type latestAck struct {
	order          uint64
	rtt, hostDelay time.Duration
}

// Init readies a zero History. The first round trip is a guess, and sequence numbers and
// counts start at seqOrigin.
func (h *History[T]) Init(listener Listener[T], rtt time.Duration, seqOrigin uint32) {
	*h = History[T]{listener: listener, seqOrigin: seqOrigin}
	h.RTT = newRTT(rtt)
}

// Route gives a slot a new route, on which nothing is known yet.
func (h *History[T]) Route(now time.Duration, slot int) *Path[T] {
	place, found := slices.BinarySearchFunc(h.Paths, slot, func(p *Path[T], slot int) int { return p.Slot - slot })
	if !found {
		h.Paths = slices.Insert(h.Paths, place, &Path[T]{Slot: slot, nextSeq: h.seqOrigin + 1, highest: h.seqOrigin, count: h.seqOrigin})
	}
	p := h.Paths[place]
	for i := range p.sent.Len() {
		if sent := p.sent.At(i); sent.state == inFlight {
			h.publish(now, sent, h.newEvent(p, sent, Abandoned))
		}
	}
	p.Reset(now, h.RTT.smoothed)
	p.Routed, p.LastSent, p.PacketsSent, p.PacketsLost = now, now, 0, 0
	return p
}

// Sent records a packet that leaves on p. Only an awaited packet counts as in flight.
func (h *History[T]) Sent(now time.Duration, p *Path[T], packet Packet[T], awaited bool) {
	h.order++
	h.priorities = max(h.priorities, int(packet.Priority)+1)
	sent := sentPacket[T]{Packet: packet, time: now, order: h.order, delivered: h.Delivered, state: unawaited}
	if awaited {
		sent.state = inFlight
		p.InFlight++
		h.PacketsInFlight++
		h.inFlightAt[packet.Priority]++
		if packet.HasPayload() {
			h.InFlight += int(packet.Size)
			h.round.MaxInFlight = max(h.round.MaxInFlight, h.InFlight)
		}
	}
	p.sent.Push(sent)
	p.nextSeq++
	p.LastSent = now
	p.PacketsSent++
}

// Oldest returns the open payload that has been in flight longest, or the zero value, and the
// place of its path in Paths.
func (h *History[T]) Oldest() (oldest T, place int) {
	order := h.order + 1
	for at, p := range h.Paths {
		for i := range p.sent.Len() {
			if sent := p.sent.At(i); sent.state == inFlight && sent.order < order && sent.Payload.Open() {
				oldest, place, order = sent.Payload, at, sent.order
			}
		}
	}
	return oldest, place
}

// LowestPriority returns the lowest priority in flight, which is the highest number, or 0.
func (h *History[T]) LowestPriority() uint8 {
	priority := max(h.priorities-1, 0)
	for priority > 0 && h.inFlightAt[priority] == 0 {
		priority--
	}
	return uint8(priority)
}

func (h *History[T]) newEvent(p *Path[T], sent *sentPacket[T], o Outcome) *Event[T] {
	h.event = Event[T]{Packet: sent.Packet, Outcome: o, Path: p, SentAt: sent.time, WasInFlight: sent.state == inFlight}
	return &h.event
}

// publish takes a packet out of flight, and hands its event to the listener.
func (h *History[T]) publish(now time.Duration, sent *sentPacket[T], e *Event[T]) {
	if e.WasInFlight {
		e.Path.InFlight--
		h.PacketsInFlight--
		h.inFlightAt[sent.Priority]--
		if sent.HasPayload() {
			h.InFlight -= int(sent.Size)
		}
	}
	if sent.state = unawaited; e.Outcome == Acked || e.Outcome == Lost {
		sent.state = resolved
	}
	h.listener.OnPacketEvent(now, e)
}

// Trim frees the storage that was kept from the last burst.
func (h *History[T]) Trim() {
	for _, p := range h.Paths {
		p.sent.Trim()
	}
}
