package stream

// This file tells how far the delivery of what was written has come.

// Written returns the bytes that Write has accepted so far.
func (c *Conn) Written() uint64 { return c.out.stream.Written() }

// Lost returns why written bytes were dropped before the peer had confirmed them, or nil.
func (c *Conn) Lost() error { return c.out.lost }

// noteLoss records the cause, if there are bytes that dropOutput is about to drop.
func (c *Conn) noteLoss(cause error) {
	if c.Unacked() > 0 && c.out.lost == nil {
		c.out.lost = cause
	}
}

// Delivered reports whether the peer has confirmed the first n bytes of the stream.
func (c *Conn) Delivered(n uint64) bool { return c.out.lost == nil && c.out.acked >= n }

// Complete reports that closing would leave nothing to deliver: the peer has confirmed
// the whole stream and its end, or will read no more.
func (c *Conn) Complete() bool {
	return c.done || c.out.peerClosed || c.out.closed && c.Unacked() == 0 && !c.stops.unconfirmed()
}

// Refused reports that enough symbols of the first open message have reached the
// peer's host, and yet no STOP has confirmed it. If that lasts, the peer has no room.
func (c *Conn) Refused() bool {
	open := c.out.messages.open
	return len(open) > 0 && open[0].need == 0 && !c.mux.Bundler.carries(open[0])
}

// Progress returns a number that changes whenever the peer takes data of the connection.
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
