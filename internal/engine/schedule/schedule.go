// Package schedule has the sending policies: which message goes next, with how
// many symbols, and on which paths.
//
// A policy takes messages from package stream, reads what recovery knows of the
// paths and what congestion allows, and hands its choice to a [Wire]. It builds
// no packet and sees none arrive.
package schedule

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/paths"
)

// MaxSend is the most bytes of packets in one call of Wire.Send.
const MaxSend = 128 << 10

// Policy decides when the symbols of a session's messages leave, and on which paths.
type Policy interface {
	stream.Policy
	// Send sends what may leave now, and returns when to be called again.
	Send(now time.Duration) time.Duration
	// Retry may answer a timeout with a symbol of m, and reports whether it did.
	Retry(now time.Duration, m *stream.Message, slot int) bool
}

// Wire sends symbols.
type Wire interface {
	// Send sends the next symbols of m, one batch for each share. If urgent, the
	// last packet asks for a report.
	Send(now time.Duration, m *stream.Message, shares []paths.Share, urgent bool)
	// Ask tells the receiver how many bytes wait for its credit.
	Ask(now time.Duration, backlog int)
}

// Priorities holds the largest size of each priority but the last, in rising order.
type Priorities []int

// Of returns the priority of so many bytes, from 0. A long flow has the last.
func (r Priorities) Of(bytes int, long bool) (priority int) {
	for priority < len(r) && (long || bytes > r[priority]) {
		priority++
	}
	return priority
}

// Link is what a policy sends on.
type Link struct {
	Wire       Wire
	History    *recovery.History[stream.Ref]
	Congestion *congestion.Controller
	Bundler    *stream.Bundler
	Priorities Priorities
	Systematic bool // the code's first symbols are the message's parts
	Overhead   int  // bytes of IP and UDP headers

	share [1]paths.Share
}

// one returns a share of one packet, valid until the next call.
func (l *Link) one(slot int) []paths.Share {
	l.share[0] = paths.Share{Slot: slot, Packets: 1}
	return l.share[:]
}
