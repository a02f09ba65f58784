// Package recovery finds out what becomes of a session's packets, and measures the
// network from that.
//
// A [History] records the packets sent. It applies the peer's ACKs, detects loss, and
// keeps the [Measurements] that the rest of the sender reads. An [AckTracker] records
// the packets received, and writes the ACKs.
//
// The package decides nothing about sending, and knows no connection or address: a
// packet's payload is opaque, and a path is a slot number. "§" refers to
// docs/protocol.md.
package recovery
