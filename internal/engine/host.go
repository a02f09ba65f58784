package engine

import (
	"errors"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// Never is the deadline of an endpoint that has nothing to do.
const Never = timer.Never

// Why a connection failed.
var (
	ErrRefused    = stream.ErrRefused
	ErrReset      = stream.ErrReset
	ErrTimeout    = stream.ErrTimeout
	ErrVersion    = errors.New("the server speaks another CloudBurst wire version")
	ErrBrokenPipe = stream.ErrBrokenPipe
	ErrTooLarge   = stream.ErrTooLarge
)

// SocketID names one of the host's UDP sockets.
type SocketID uint32

// Route is where a packet goes, or where one came from.
type Route struct {
	Socket    SocketID
	Local     netip.Addr // our address; zero if the socket has only one
	LocalPort uint16     // only for logs; 0 if it is not known
	Remote    netip.AddrPort
}

// The ECN codepoints that the engine uses: the low two bits of a traffic class.
const (
	NotECT = 0b00
	ECT    = 0b10 // ECT(0)
	CE     = 0b11
)

// Batch is packets for one route, each of Segment bytes. The last may be shorter.
type Batch struct {
	Route   Route
	Data    []byte
	Segment int
	Class   uint8 // IP traffic class: DSCP<<2 | ECN

	// Quiet says that the peer has not been heard lately, and Suspect that it seems
	// to be gone. Such packets may sit in the host while it looks for a neighbour, so
	// it can drop them to keep room for others, the suspect ones first.
	Quiet, Suspect bool
}

// Sender is the part of a host that sends packets.
type Sender interface {
	// Send takes over block, which holds the data of all the batches, and must recycle it
	// with buffer.Put. It must not keep the slice of batches.
	Send(batches []Batch, block []byte)
}

// Arrival is what the host knows of a datagram that it received.
type Arrival struct {
	Route Route
	At    time.Duration // when the host got it, which may be long before the engine does
	ECN   uint8         // NotECT if the host cannot tell
}

// ICMPError is what the host knows of an ICMP error for a packet that we sent.
type ICMPError struct {
	Route Route  // of that packet
	Cause error  // ErrRefused for "port unreachable"; otherwise what a dial should fail with
	Quote []byte // the start of the packet
	// Unquoted says that the system never passes a quote on, so that only the
	// four-tuple can tie the error to a session.
	Unquoted bool
}

// Endpoint is a client or a server.
type Endpoint interface {
	// Receive handles one datagram, and does not keep it.
	Receive(now time.Duration, a Arrival, packet []byte)
	// Flush runs the timers that are due and sends what can be sent. Call it
	// after each batch of other calls, and at Deadline.
	Flush(now time.Duration)
	// Deadline returns when Flush is next needed. It is valid after Flush.
	Deadline() time.Duration
	// Idle reports that no connection is left.
	Idle() bool
	// Shutdown ends every session and tells the peers.
	Shutdown(now time.Duration)
}

// Event is a set of reasons to look at a connection again.
type Event = stream.Event

// The events.
const (
	Readable = stream.Readable
	Writable = stream.Writable
	Progress = stream.Progress
)
