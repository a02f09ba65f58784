// Package engine is CloudBurst's protocol state machine. It opens no socket,
// starts no goroutine and reads no clock, so the same code runs in production,
// in fault tests and in the simulator. Nothing in it is safe for concurrent use.
//
// Packages client and server make endpoints of it, and own the handshake, ports
// and admission. An endpoint has one session with each peer. This package builds and
// parses a session's packets, and passes events between its parts: the connections
// (package stream), the sending policy (schedule), the sent-packet history (recovery),
// the paths (pathmgr), the window (congestion) and the receiver's grants (credit).
// None of those imports it.
//
// The driver hands in packets and application calls, then calls Flush, and
// calls it again at Deadline. Times are durations since any fixed origin.
// "§" refers to docs/protocol.md.
package engine
