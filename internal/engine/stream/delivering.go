package stream

import (
	"errors"
	"time"
)

// This file reports how much of what was written has reached the peer.

// stallChecks is the fewest checks that must find a connection stalled.
const stallChecks = 4

// Written returns the bytes that Write has accepted so far.
func (c *Conn) Written() uint64 { return c.out.stream.Written() }

// Lost returns why written bytes were dropped before the peer had confirmed them, or nil.
func (c *Conn) Lost() error { return c.out.lost }

// noteLoss records why unconfirmed bytes are about to be dropped, if there are any. The first
// cause is kept.
func (c *Conn) noteLoss(cause error) {
	if c.Unacked() > 0 && c.out.lost == nil {
		if c.out.lost = cause; errors.Is(cause, ErrReset) || errors.Is(cause, ErrTimeout) {
			c.env.Undelivered++
		}
	}
}

// Delivered reports whether the peer has confirmed the first n bytes of the stream.
func (c *Conn) Delivered(n uint64) bool { return c.out.lost == nil && c.out.acked >= n }

// Complete reports whether closing would leave nothing to deliver: the peer has confirmed
// the whole stream and its end, or will read no more.
func (c *Conn) Complete() bool {
	return c.done || c.out.peerClosed || c.out.closed && c.Unacked() == 0 && !c.stops.unconfirmed()
}

// Refused reports whether enough symbols of the oldest open message have been acknowledged,
// and yet no STOP has confirmed the message. If that lasts, the peer has no room for it.
func (c *Conn) Refused() bool {
	open := c.out.messages.open
	return len(open) > 0 && open[0].need == 0 && !c.mux.Bundler.carries(open[0])
}

// checkStall aborts a closed connection that has been stalled for PeerTimeout. A peer that
// answers but takes nothing could otherwise hold its bytes for ever.
//
// It is stalled while the peer takes none of its bytes, and either refuses them or takes none
// of the whole session's. So a connection that only waits behind others is not.
func (c *Conn) checkStall(now time.Duration) {
	// A long time between two checks may have been a pause of this process, and counts only in part.
	c.stalledFor += min(now-c.checkedAt, c.env.PeerTimeout/stallChecks)
	if c.progressAt >= c.checkedAt || c.mux.progressAt >= c.checkedAt && !c.Refused() {
		c.stalledFor = 0
	}
	if c.checkedAt = now; c.Stalled() {
		c.noteLoss(ErrTimeout)
		c.Abort()
	}
}

// Stalled reports whether the connection was aborted because it had stalled for PeerTimeout.
func (c *Conn) Stalled() bool { return c.stalledFor >= c.env.PeerTimeout }

// Delivering reports whether the peer has yet to confirm data of some connection,
// or its end.
func (x *Mux) Delivering() bool {
	for _, c := range x.conns {
		if !c.aborted && (c.Unacked() > 0 || c.closed || c.out.closed && c.stops.unconfirmed() || c.sending()) {
			return true
		}
	}
	return false
}
