// Package schedule has the sending policies, which decide which message goes next, with how
// many symbols, and on which paths.
//
// A policy takes messages from package stream, asks packages congestion and credit how much
// may leave and package pathmgr on which paths, and hands its choice to a [Wire]. It builds no
// packet and sees none arrive.
package schedule

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/paths"
)

// MaxSend is the most bytes of packets in one call of Wire.Send.
const MaxSend = 128 << 10

// Policy decides when the symbols of a session's messages leave, and on which paths.
type Policy interface {
	stream.Policy
	// Send sends what may leave now. It returns what holds the rest back, and when to be called again.
	Send(now time.Duration) (congestion.Limit, time.Duration)
	// Retry may answer a probe timeout with a symbol of m, and reports whether it did.
	Retry(now time.Duration, m *stream.Message, slot int) bool
}

// Wire sends what a policy has chosen.
type Wire interface {
	// Send sends the next symbols of m, as one GSO batch for each share. The last packet may
	// ask for an immediate ACK.
	Send(now time.Duration, m *stream.Message, shares []paths.Share, immediateAck bool)
	// AskCredit tells the receiver how many bytes wait for its credit.
	AskCredit(now time.Duration, backlog int)
}

// Priorities holds the largest size of each network priority but the last, in rising order.
type Priorities []int

// Of returns the priority of so many bytes, from 0. A long flow has the last.
func (p Priorities) Of(bytes int, long bool) (priority uint8) {
	for int(priority) < len(p) && (long || bytes > p[priority]) {
		priority++
	}
	return priority
}

// Link is the parts of a session that a policy uses.
type Link struct {
	Wire       Wire
	Net        *recovery.Measurements
	Paths      *pathmgr.Manager[stream.Ref]
	Congestion *congestion.Controller
	Credit     *credit.Balance
	Risk       *Risk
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
