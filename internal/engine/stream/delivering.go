package stream

// This file reports how much of what was written has reached the peer.

// Written returns the bytes that Write has accepted so far.
func (c *Conn) Written() uint64 { return c.out.stream.Written() }

// Lost returns why written bytes were dropped before the peer had confirmed them, or nil.
func (c *Conn) Lost() error { return c.out.lost }

// noteLoss records why unconfirmed bytes are about to be dropped, if there are any. The first
// cause is kept.
func (c *Conn) noteLoss(cause error) {
	if c.Unacked() > 0 && c.out.lost == nil {
		c.out.lost = cause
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

// Progress returns a number that changes whenever the peer accepts more of the connection's data.
func (c *Conn) Progress() uint32 { return c.progress }

// SessionProgress is the sum of Progress over the connections of c's session. c must be attached.
func (c *Conn) SessionProgress() uint32 { return c.mux.progress }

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
