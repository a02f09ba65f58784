package driver

// inlinePoller is a blocked call that receives packets for the driver while it waits.
//
// Handing a packet from the receiving goroutine to the one that wants it wakes a second thread,
// which costs about as much as the packet. So the only call that waits on a driver takes the
// receiving over.
type inlinePoller struct {
	cond   *Cond // nil unless a call polls
	woken  bool  // its cond has been signalled
	asleep bool
}

// pollInline has the caller receive until its cond is signalled or the driver stops. It
// reports false at once if the caller must wait in the usual way.
func (d *Driver) pollInline(g *Cond) bool {
	if d.waiters > 1 || d.stopped {
		return false
	}
	reader := d.poller.TakeOver()
	if reader == nil {
		return false
	}
	d.inline = inlinePoller{cond: g}
	for !d.inline.woken && !d.stopped {
		d.receiveBatch(reader, &d.inline.asleep)
	}
	if !d.stopped {
		d.poller.HandBack()
	}
	if d.inline.woken {
		g.countWoken(-1)
	}
	d.inline = inlinePoller{}
	return true
}

// wakeInline ends the wait of a call that polls inline at g, and reports whether there was one.
func (d *Driver) wakeInline(g *Cond) bool {
	if d.inline.cond != g || d.inline.woken {
		return false
	}
	if d.inline.woken = true; d.inline.asleep {
		d.poller.Interrupt()
	}
	return true
}
