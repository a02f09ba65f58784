package stream

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
)

// Env is what all connections of an endpoint share.
type Env struct {
	Window      int // bytes buffered for each connection and direction
	PeerTimeout time.Duration
	Budget      *Budget

	Conns       int     // connections that are in a Mux now
	Opened      uint64  // connections ever established
	Undelivered uint64  // connections that were reset or timed out while the peer lacked bytes
	Past        Traffic // of connections that are done, and of packets that belong to none
	Refused     uint64  // symbols that found no room
	Malformed   uint64  // symbols that contradict their message

	Delivery Histogram     // of all timed writes
	Waits    Waits         // of all connections
	now      time.Duration // see SetTime

	stop    framing.Stop    // scratch
	scanner framing.Scanner // scratch, for bundles
	spare   []*Message      // records for reuse
}

// Traffic counts what was sent and received. The root package documents the fields.
type Traffic struct {
	BytesSent        uint64
	BytesReceived    uint64
	WireBytesSent    uint64
	PacketsSent      uint64
	PacketsReceived  uint64
	PacketsLost      uint64
	PacketsMarked    uint64
	MessagesSent     uint64
	MessagesReceived uint64
	MessagesRepaired uint64
	RepairsSent      uint64
	ExtraRounds      uint64
}

// Add adds the counts of o.
func (t *Traffic) Add(o *Traffic) {
	t.BytesSent += o.BytesSent
	t.BytesReceived += o.BytesReceived
	t.WireBytesSent += o.WireBytesSent
	t.PacketsSent += o.PacketsSent
	t.PacketsReceived += o.PacketsReceived
	t.PacketsLost += o.PacketsLost
	t.PacketsMarked += o.PacketsMarked
	t.MessagesSent += o.MessagesSent
	t.MessagesReceived += o.MessagesReceived
	t.MessagesRepaired += o.MessagesRepaired
	t.RepairsSent += o.RepairsSent
	t.ExtraRounds += o.ExtraRounds
}

// CountSent counts a packet of so many bytes.
func (t *Traffic) CountSent(size int) {
	t.PacketsSent++
	t.WireBytesSent += uint64(size)
}
