package stream

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// CloseCopies is the number of paths that carry a close, which may be the
// last thing that a process sends.
const CloseCopies = 4

// stopState tracks the STOP frames of a connection (§6).
//
// Each STOP holds the whole state of its sender, has a rising serial number, and echoes the
// highest serial that came from the peer. One rule therefore makes opening, closing and window
// updates reliable: keep sending the current state until the peer echoes a serial that
// included the change.
type stopState struct {
	serial   uint64 // of the latest STOP that we sent
	mustEcho uint64 // the first serial that includes our latest change
	echoed   uint64 // the highest of our serials that the peer has echoed
	seen     uint64 // the highest serial from the peer
	queued   bool   // the connection is in its Mux's queue of STOPs

	timer    timer.Timer // see onTimer
	progress bool        // the peer has confirmed something since the timer was set
	tries    int         // timeouts in a row without progress; each doubles the next
}

// unconfirmed reports whether the peer has yet to echo our latest change of state.
func (st *stopState) unconfirmed() bool { return st.echoed < st.mustEcho }

// queueStop makes a STOP leave with the session's next feedback, which may be delayed.
func (c *Conn) queueStop() {
	if c.mux == nil {
		return
	}
	if !c.stops.queued {
		c.stops.queued = true
		c.mux.stops.Push(c)
	}
	c.mux.session.Wake()
}

// sendReliably sends a STOP at once on so many paths, and again until it is echoed.
func (c *Conn) sendReliably(copies int) {
	if c.mux != nil {
		c.stops.mustEcho = c.stops.serial + 1
		c.sendStopNow(copies)
	}
}

// sendStopNow makes a STOP leave with the next flush, on so many paths.
func (c *Conn) sendStopNow(copies int) {
	c.queueStop()
	c.mux.sendNow(copies)
}

// nextStop returns a STOP with the connection's current state. It is valid until the next call
// on any connection of the endpoint.
func (c *Conn) nextStop() *framing.Stop {
	f, in, u := &c.env.stop, &c.in, &c.unordered
	*f = framing.Stop{
		Conn: c.id, Serial: c.stops.serial + 1, Echo: c.stops.seen, Port: c.port,
		Received: in.stream.Received(), Limit: c.raiseLimit(), Final: c.out.stream.Written(),
		Needs: in.decoders.appendNeeds(in.stream.AppendNeeds(f.Needs[:0])),
		Floor: u.messages.floor(), Base: u.base, Done: u.done,
		UnorderedNeeds: u.decoders.appendNeeds(f.UnorderedNeeds[:0]),
	}
	set := func(flag framing.Flags, on bool) {
		if on {
			f.Flags |= flag
		}
	}
	set(framing.FlagOpen, !c.established)
	set(framing.FlagFin, c.out.closed && !c.aborted && u.messages.empty())
	set(framing.FlagClosed, c.closed && !c.aborted)
	set(framing.FlagUnread, in.unread)
	set(framing.FlagAbort, c.aborted)
	set(framing.FlagAsk, c.stops.unconfirmed())
	set(framing.FlagUnordered, u.used())
	return f
}

// stopSent notes that the result of nextStop is on its way.
func (c *Conn) stopSent(now time.Duration) {
	if c.stops.serial == 0 {
		c.in.advertised = c.in.limit // The peer cannot send before it has learned some limit.
	}
	c.stops.serial++
	c.stops.queued = false
	if c.stops.unconfirmed() {
		c.mux.asks = true
		c.armTimer(now)
	}
}

// onStop applies a STOP from the peer, unless it is out of date or echoes one that we never sent.
func (c *Conn) onStop(f *framing.Stop) {
	st := &c.stops
	if f.Serial <= st.seen || f.Echo > st.serial {
		return
	}
	st.seen = f.Serial
	if f.Flags&framing.FlagAbort != 0 {
		c.mux.SendGone(c.id)
		c.noteLoss(ErrReset)
		c.onGone()
		return
	}
	// The awaited echo counts as progress only if no message is open. A peer that refuses a
	// message still echoes, and that must not reset the backoff.
	if st.unconfirmed() && f.Echo >= st.mustEcho && !c.sending() {
		st.progress = true
	}
	st.echoed = max(st.echoed, f.Echo)
	if f.Flags&framing.FlagAsk != 0 {
		c.sendStopNow(2)
	}
	if !c.established {
		c.establish(f.Port)
	}
	c.onStreamStop(f)
	if f.Flags&framing.FlagUnordered != 0 {
		c.onUnorderedStop(f)
	}
	if f.Flags&framing.FlagAsk != 0 {
		// The peer asks when it has room again. Messages that arrived in full and are still
		// open were refused, so they are tried again now.
		for m := range c.openMessages {
			if m.need == 0 {
				m.resend()
			}
		}
	}
	if f.Flags&framing.FlagFin != 0 {
		c.onFin(f.Final, f.Flags&framing.FlagUnread != 0)
	}
	if f.Flags&framing.FlagClosed != 0 {
		c.onPeerClosed(f.Flags&framing.FlagUnread != 0)
	}
	if !c.expectsStop() && !c.closed {
		c.mux.timers.Stop(&c.stops.timer)
		st.tries = 0
	}
	c.updateBudget()
	c.finishIfIdle()
}

// expectsStop reports whether the peer has yet to confirm a message or a change of state.
func (c *Conn) expectsStop() bool { return c.stops.unconfirmed() || c.sending() }

// armTimer makes sure that the timer fires in time. It never puts it off.
func (c *Conn) armTimer(now time.Duration) {
	st, wait := &c.stops, min(timer.MaxBackoff, c.env.PeerTimeout/stallChecks)
	if c.expectsStop() {
		wait = timer.Backoff(2*c.mux.session.Timeout(), st.tries, wait)
	}
	if st.progress = st.progress && st.timer.IsSet(); !st.timer.IsSet() || st.timer.After(now+wait) {
		c.mux.timers.Reset(&st.timer, c, now+wait)
	}
}

// onTimer repeats the STOP and the open messages, unless the peer has made progress since the
// timer was set. Lost packets are normally repaired sooner, by loss detection. This timer is for
// what that cannot see: a lost STOP, or a message that the peer refused. A closed connection
// keeps it running, to check for a stall.
func (c *Conn) onTimer(now time.Duration) {
	st := &c.stops
	if c.closed && !c.aborted {
		c.checkStall(now)
	}
	if c.done || st.progress || !c.expectsStop() {
		st.tries = 0
	} else {
		st.tries++
		if st.unconfirmed() {
			c.sendStopNow(2)
		}
		for m := range c.openMessages {
			m.resend()
		}
	}
	if !c.done && (c.closed || c.expectsStop()) {
		c.armTimer(now)
	}
}

// StopsSent counts the STOP frames sent, the copies of each as one.
func (c *Conn) StopsSent() int { return int(c.stops.serial) }
