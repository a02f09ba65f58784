// Package recovery finds out what becomes of a session's packets.
//
// A [History] records those sent, and owns all that is learned from reports on
// them: round trips, lost and late events, path health, the packet size, and
// when to probe. A [AckTracker] records those received, and writes the reports.
//
// The package knows no connection and no address: a packet's payload is opaque,
// and a path is a slot. "§" refers to docs/protocol.md.
package recovery
