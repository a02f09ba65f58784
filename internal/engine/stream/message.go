package stream

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
)

// maxSpare bounds the message records that an endpoint keeps for reuse.
const maxSpare = 256

// Message is a message that is being sent. It is open from when it enters a send window
// until the peer confirms it or its connection drops it. The record is then reused, so
// whoever keeps a message across calls holds a [Ref].
type Message struct {
	Plan     Plan
	Priority uint8 // the index of its network priority, which the policy sets

	conn     *Conn
	id       uint64    // its offset in the stream, or its number if it is unordered
	number   uint64    // its place in the send window
	delivery *Delivery // nil for a stream message
	bundle   uint64    // one more than the number of the bundle that it was sent in, or 0
	long     bool
	decoded  bool // a STOP has said that the peer has all of it
	size     int
	data     []byte // padded with zeros to k symbols

	symbolSize int
	k          int    // the number of source symbols; 0 until the message is started
	next       uint32 // the index of the next symbol
	need       int    // the symbols that the receiver lacks, as far as we know
	held       int    // the most symbols that any STOP has shown the receiver to hold
	inFlight   int    // the symbols that should still arrive

	generation uint32 // rises when the record is reused or the message is cut again
}

// Plan is the policy's state for a message. It is cleared when the message is cut.
type Plan struct {
	Owed   int           // the symbols still to send in the current round
	Queued bool          // the message waits for a review
	Since  time.Duration // when the first symbol of the current round was sent
}

// Ref is a weak reference to a message. It goes stale when the message is finished or cut
// again. The zero Ref refers to no message.
type Ref struct {
	m          *Message
	conn       *Conn
	generation uint32
}

// Ref returns a reference to the message.
func (m *Message) Ref() Ref { return Ref{m, m.conn, m.generation} }

// Get returns the message, or nil if the reference is stale.
func (r Ref) Get() *Message {
	if r.m == nil || r.m.generation != r.generation {
		return nil
	}
	return r.m
}

// Open reports whether the reference is still valid.
func (r Ref) Open() bool { return r.Get() != nil }

// newMessage returns an empty record.
func (e *Env) newMessage() *Message {
	if n := len(e.spare); n > 0 {
		m := e.spare[n-1]
		e.spare = e.spare[:n-1]
		return m
	}
	return new(Message)
}

// started reports whether the policy has taken the message, and so whether it has been cut.
func (m *Message) started() bool { return m.k > 0 }

// cut divides the message into symbols for packets of the given size, and forgets any symbols
// that were sent before.
func (m *Message) cut(packetSize int) {
	m.generation++
	m.symbolSize = framing.SymbolSize(m.size, packetSize)
	m.k = framing.Symbols(m.size, m.symbolSize)
	padded := m.k * m.symbolSize
	m.data = buffer.Grow(m.data[:m.size], padded)[:padded]
	clear(m.data[m.size:])
	m.next, m.need, m.held, m.inFlight, m.Plan = 0, m.k, 0, 0, Plan{}
}

// release ends the message. References to it go stale.
func (m *Message) release() {
	env := m.conn.env
	if d := m.delivery; d != nil {
		d.m, d.decoded = nil, m.decoded
		m.conn.unordered.sendBytes -= m.size
	}
	buffer.Put(m.data)
	*m = Message{generation: m.generation + 1}
	if len(env.spare) < maxSpare {
		env.spare = append(env.spare, m)
	}
}

// resend asks the policy to try the message again, unless it is in a bundle that is still
// being sent.
func (m *Message) resend() {
	if x := m.conn.mux; !x.Bundler.carries(m) {
		x.policy.Resend(m)
	}
}

// onNeed applies a STOP's count of the symbols that the message still needs.
func (m *Message) onNeed(symbols int) {
	m.need, m.decoded = min(symbols, m.k), symbols == 0
	if m.k-m.need > m.held {
		m.held = m.k - m.need
		m.conn.notify(Progress)
	}
	m.conn.mux.policy.Review(m)
}

// K returns the number of source symbols.
func (m *Message) K() int { return m.k }

// Unsent returns how many of the first K symbols have not been sent yet.
func (m *Message) Unsent() int { return m.k - int(min(m.next, uint32(m.k))) }

// Next returns the index of the next symbol.
func (m *Message) Next() uint32 { return m.next }

// Need returns the symbols that the receiver lacks, as far as we know.
func (m *Message) Need() int { return m.need }

// InFlight returns the symbols that should still arrive.
func (m *Message) InFlight() int { return m.inFlight }

// SymbolSize returns the bytes in a symbol.
func (m *Message) SymbolSize() int { return m.symbolSize }

// PacketSize returns the bytes in a packet with one symbol and nothing else.
func (m *Message) PacketSize() int { return framing.SymbolOverhead + m.symbolSize }

// Parts returns the message, padded to K symbols.
func (m *Message) Parts() []byte { return m.data }

// Header returns what the frames of all its symbols have in common.
func (m *Message) Header() framing.Symbol {
	return framing.Symbol{Conn: m.conn.id, Unordered: m.delivery != nil, Message: m.id, Size: m.size}
}

// Long reports whether the message is part of a long flow.
func (m *Message) Long() bool { return m.long }

// IsBundle reports whether the message holds the writes of several connections.
func (m *Message) IsBundle() bool { return m.conn.carriesBundles() }

// CountRound notes that the message needs more than its first burst.
func (m *Message) CountRound() { m.conn.traffic.ExtraRounds++ }

// Ask makes the receiver send a STOP, which tells what it holds.
func (m *Message) Ask() { m.conn.sendReliably(2) }

// Sent notes that the next symbol has been sent, in a packet of the given size.
func (m *Message) Sent(packetSize int) {
	if m.next >= uint32(m.k) {
		m.conn.traffic.RepairsSent++
	}
	m.next++
	m.inFlight++
	m.conn.traffic.CountSent(packetSize)
}

// ArmTimer makes sure that the message is tried again if no STOP confirms it.
func (m *Message) ArmTimer(now time.Duration) { m.conn.armTimer(now) }

// Arrived notes that a packet with one of its symbols has been acknowledged.
func (m *Message) Arrived() { m.need = max(m.need-1, 0) }

// Removed notes that a symbol is no longer in flight, whether it arrived or was lost.
func (m *Message) Removed() {
	m.inFlight--
	m.conn.mux.policy.Review(m)
}

// TrafficOf returns the counters for a packet that carried a symbol of r. They are the
// endpoint's own if r is zero or its connection is done.
func (e *Env) TrafficOf(r Ref) *Traffic {
	if r.conn != nil && !r.conn.done {
		return &r.conn.traffic
	}
	return &e.Past
}
