package framing

import (
	"encoding/binary"
	"math"
	"time"
)

// Kind is the kind of a frame (§3).
type Kind uint8

// The frame kinds. Padding and a symbol each run to the end of their packet.
const (
	KindPadding Kind = iota
	KindJoin
	KindFeedback
	KindStop
	KindGone
	KindSymbol
	kindUnordered // a symbol with Unordered set

	// firstOptional and all kinds above it carry a length, so that this version
	// can skip what later ones add.
	firstOptional = 0x80
)

// SymbolOverhead is the size of a packet with one symbol, not counting the symbol's data.
const SymbolOverhead = HeaderSize + 25

// Join makes the packet's source address the route of the packet's path.
type Join struct {
	First  bool   // the client has not heard from the session: it may be created
	Epoch  uint32 // rises with each join, so that an old one cannot undo a newer
	Cookie Cookie
}

// Append appends the frame to b.
func (j *Join) Append(b []byte) []byte {
	b = append(b, byte(KindJoin), bit(j.First, 1))
	b = binary.BigEndian.AppendUint32(b, j.Epoch)
	return append(b, j.Cookie[:]...)
}

// Feedback tells the peer what arrived on each path.
type Feedback struct {
	Bad     uint32 // bit i: path i fails in the direction of this packet
	Reports []Report
}

// MaxHold is the longest Hold of a Report. It stands for "this long or more".
const MaxHold = math.MaxUint16 * time.Microsecond

// Report is an ACK: it describes the ack-eliciting packets that arrived on one path.
type Report struct {
	Path    uint8
	Highest uint32        // the latest Seq
	Count   uint32        // packets ever received; wraps
	Recent  uint64        // bit i: Highest-i arrived
	Hold    time.Duration // since Highest arrived, in whole microseconds
}

// Append appends the frame to b.
func (f *Feedback) Append(b []byte) []byte {
	b = append(b, byte(KindFeedback))
	b = binary.AppendUvarint(b, uint64(f.Bad))
	b = append(b, byte(len(f.Reports)))
	for _, r := range f.Reports {
		b = append(b, r.Path)
		b = binary.BigEndian.AppendUint32(b, r.Highest)
		b = binary.BigEndian.AppendUint32(b, r.Count)
		b = binary.BigEndian.AppendUint64(b, r.Recent)
		b = binary.BigEndian.AppendUint16(b, uint16(min(r.Hold, MaxHold)/time.Microsecond))
	}
	return b
}

// Flags are the bits of a Stop.
type Flags uint8

// The flags of a Stop.
const (
	FlagOpen      Flags = 1 << iota // a client asks for the connection
	FlagFin                         // the sender writes nothing beyond Final
	FlagClosed                      // the sender reads no more
	FlagUnread                      // it closed with data unread
	FlagAbort                       // it gives the connection up
	FlagAsk                         // it wants a Stop in return
	FlagUnordered                   // the fields for unordered messages are present
)

// Stop is the whole state of one end of a connection. A later one makes all
// earlier ones redundant.
type Stop struct {
	Conn     uint64
	Flags    Flags
	Serial   uint64 // counts this end's Stops, from 1
	Echo     uint64 // the highest Serial seen from the peer
	Port     uint16 // the logical port that the server gave the client
	Received uint64 // stream bytes decoded, without a gap
	Limit    uint64 // the peer may send stream bytes below this; at least Received
	Final    uint64 // with FlagFin: the length of the sender's stream
	Needs    []Need // stream messages seen at or beyond Received

	Floor          uint64 // the sender has finished with its messages below this
	Base           uint64 // of the peer's messages, those below this are over
	Done           uint64 // bit i: the peer's message Base+i is decoded
	UnorderedNeeds []Need // the peer's open messages, from Base on
}

// Need is how many more symbols a message needs at least. Zero means decoded.
type Need struct {
	Message uint64
	Symbols uint8
}

// Append appends the frame to b.
func (s *Stop) Append(b []byte) []byte {
	b = append(b, byte(KindStop), byte(s.Flags))
	b = appendUvarints(b, s.Conn, s.Serial, s.Echo, uint64(s.Port), s.Received, s.Limit-s.Received)
	b = appendNeeds(b, s.Needs, s.Received)
	if s.Flags&FlagFin != 0 {
		b = binary.AppendUvarint(b, s.Final)
	}
	if s.Flags&FlagUnordered != 0 {
		b = appendUvarints(b, s.Floor, s.Base, s.Done)
		b = appendNeeds(b, s.UnorderedNeeds, s.Base)
	}
	return b
}

func appendUvarints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

func appendNeeds(b []byte, needs []Need, base uint64) []byte {
	b = append(b, byte(len(needs)))
	for _, n := range needs {
		b = append(binary.AppendUvarint(b, n.Message-base), n.Symbols)
	}
	return b
}

// Gone says that the sender has no such connection, and never will.
type Gone struct{ Conn uint64 }

// Append appends the frame to b.
func (g Gone) Append(b []byte) []byte {
	return binary.AppendUvarint(append(b, byte(KindGone)), g.Conn)
}

// Symbol is one coded piece of a message. It describes its message fully, so
// decoding can start from any symbol.
type Symbol struct {
	Conn      uint64
	Unordered bool   // a message of its own, not a part of the stream
	Message   uint64 // its offset in the stream, or its number if unordered
	Size      int    // of the message, in bytes
	Code      byte   // the ID of the erasure code
	Index     uint32
	Data      []byte
}

// Append appends the frame to b.
func (s *Symbol) Append(b []byte) []byte {
	b = append(b, byte(KindSymbol)+bit(s.Unordered, 1))
	b = binary.BigEndian.AppendUint64(b, s.Conn)
	b = binary.BigEndian.AppendUint64(b, s.Message)
	b = binary.BigEndian.AppendUint32(b, uint32(s.Code)<<24|uint32(s.Size))
	b = binary.BigEndian.AppendUint32(b, s.Index)
	return append(b, s.Data...)
}
