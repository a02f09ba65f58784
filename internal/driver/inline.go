package driver

// guest is a blocked call that receives for the driver while it waits.
//
// Handing a packet from the receiving goroutine to the one that wants it wakes
// a second thread, which costs about as much as the packet. So a call that is the
// only one to wait on a driver takes the receiving over.
type inlinePoller struct {
	cond   *Cond // nil without a guest
	told   bool  // its cond has been opened
	asleep bool
}

// pollInline has the caller receive until its cond is opened or the driver stops. It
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
	for !d.inline.told && !d.stopped {
		d.receiveBatch(reader, &d.inline.asleep)
	}
	if !d.stopped {
		d.poller.HandBack()
	}
	if d.inline.told {
		g.countWoken(-1)
	}
	d.inline = inlinePoller{}
	return true
}

// wakeInline ends the wait of a guest at g, and reports whether there was one to tell.
func (d *Driver) wakeInline(g *Cond) bool {
	if d.inline.cond != g || d.inline.told {
		return false
	}
	if d.inline.told = true; d.inline.asleep {
		d.poller.Interrupt()
	}
	return true
}
