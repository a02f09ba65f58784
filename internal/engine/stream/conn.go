package stream

import (
	"context"
	"errors"
	"log/slog"
	"time"
)

// The errors of a connection and its operations.
var (
	ErrRefused    = errors.New("connection refused")
	ErrReset      = errors.New("connection reset by peer")
	ErrTimeout    = errors.New("peer is silent")
	ErrAborted    = errors.New("connection aborted")
	ErrBrokenPipe = errors.New("broken pipe")
	ErrTooLarge   = errors.New("message is larger than MaxMessageSize")
)

// Event is a set of reasons to look at a connection again.
type Event uint8

// The events. A connection that fails or is done raises them all.
const (
	Readable Event = 1 << iota
	Writable
	Progress // the connection was established, or the peer confirmed data

	allEvents = Readable | Writable | Progress
)

// Observer is told of a connection's events. It must not call the engine.
type Observer interface{ Changed(Event) }

// Conn is one connection. Its methods never block and never send. A call that can do nothing
// yet returns without an error, and an Event tells when to call again.
type Conn struct {
	env      *Env
	budget   *Budget
	mux      *Mux // nil until a dial has found a session, and again once done
	id       uint64
	port     uint16
	observer Observer

	established bool
	closed      bool // by Close or Abort
	aborted     bool
	done        bool // it has left its Mux for good
	err         error

	out       outbound
	in        inbound
	stops     stopState
	unordered unordered

	progressAt            time.Duration // when the peer last took some of its data
	checkedAt, stalledFor time.Duration // see checkStall

	charged int // bytes counted against the budget
	traffic Traffic
	timing  timing
}

// Init readies a zero Conn for use.
func (c *Conn) Init(env *Env) { c.env, c.budget = env, env.Budget }

// ChargeTo makes the connection use a share of the budget. It must not be attached yet.
func (c *Conn) ChargeTo(share *Budget) { c.budget = share }

// Observe sets who is told of the connection's events.
func (c *Conn) Observe(o Observer) { c.observer = o }

// ID returns the connection's number in its Mux.
func (c *Conn) ID() uint64 { return c.id }

// Attached reports whether the connection is in a Mux.
func (c *Conn) Attached() bool { return c.mux != nil }

// Traffic returns the connection's counts.
func (c *Conn) Traffic() Traffic { return c.traffic }

// Port returns the logical port that the server gave the client.
func (c *Conn) Port() uint16 { return c.port }

// Established reports whether the server has accepted the connection.
func (c *Conn) Established() bool { return c.established }

// Opening reports whether the connection waits for the server to accept it.
func (c *Conn) Opening() bool { return c.mux != nil && !c.established && !c.closed }

// Err returns why the connection failed, or nil.
func (c *Conn) Err() error { return c.err }

// Done reports whether the connection no longer needs the network. What it has
// received can still be read.
func (c *Conn) Done() bool { return c.done }

// Abandoned reports whether the connection failed before a message or the end of the stream arrived.
func (c *Conn) Abandoned() bool { return c.err != nil && c.traffic.MessagesReceived == 0 && !c.in.fin }

// notify tells the observer of events. A change of state raises all of them, and does not
// count as progress.
func (c *Conn) notify(e Event) {
	if e&Progress != 0 && e != allEvents {
		c.progressAt = c.env.now
		if c.mux != nil && !c.carriesBundles() {
			c.mux.progressAt = c.env.now
		}
	}
	if c.observer != nil {
		c.observer.Changed(e)
	}
}

// detach removes the connection from its Mux.
func (c *Conn) detach() {
	if x := c.mux; x != nil {
		delete(x.conns, c.id)
		x.timers.Stop(&c.stops.timer)
		c.env.Conns--
		c.budget.count(-1)
		c.mux = nil
	}
}

func (c *Conn) establish(port uint16) {
	c.established, c.port = true, port
	c.env.Opened++
	c.mux.log.LogAttrs(context.Background(), slog.LevelDebug, "connection opened", slog.Int("port", int(port)))
	c.notify(allEvents)
}

// CloseWrite ends the stream after what has been written, and after any
// unordered messages on their way.
func (c *Conn) CloseWrite() {
	if !c.out.closed {
		c.out.closed = true
		c.sendReliably(CloseCopies)
		c.notify(Writable)
	}
}

// Close stops reading and ends the stream. What has been written is still
// delivered; Done tells when that is over. Every connection needs Close or
// Abort, to give its buffers back.
func (c *Conn) Close() {
	switch {
	case c.closed:
	case !c.established:
		c.Abort()
	default:
		c.in.unread = c.in.stream.Buffered() > 0 || len(c.in.decoders) > 0
		c.shut()
	}
}

// Abort drops all data in both directions and resets the peer.
func (c *Conn) Abort() {
	if c.aborted {
		return
	}
	c.aborted = true
	c.noteLoss(ErrAborted)
	c.dropOutput()
	c.shut()
	c.notify(allEvents)
	if c.mux == nil {
		c.finish()
	}
}

// shut closes both directions, and tells the peer.
func (c *Conn) shut() {
	c.closed, c.out.closed = true, true
	c.finishUnordered(anyMessage)
	c.dropInput()
	c.sendReliably(CloseCopies)
	c.finishIfIdle()
}

// onGone handles the news that the peer has no such connection. If we have closed, this is the
// normal end, and confirms the whole stream unless a loss was recorded before.
func (c *Conn) onGone() {
	switch {
	case c.closed:
		c.finish()
	case !c.established:
		c.Fail(ErrRefused)
	default:
		c.Fail(ErrReset)
	}
}

// Fail ends the connection at once, without telling the peer. If it was still opening, the
// session may withdraw it instead, to try it elsewhere.
func (c *Conn) Fail(err error) {
	if c.done {
		return
	}
	if c.Opening() && !errors.Is(err, ErrTimeout) && c.mux.session.OnOpenFailed(c, err) {
		return
	}
	c.err = err
	c.noteLoss(err)
	c.finish()
}

// finishIfIdle finishes a connection that has nothing left to send or receive.
func (c *Conn) finishIfIdle() {
	if c.mux == nil {
		return
	}
	switch {
	case c.out.peerClosed && (c.in.complete() || c.closed && !c.stops.unconfirmed()):
		// The peer has closed and waits for a Gone frame, which it takes as proof that its
		// data arrived. So we send one only if all the data did arrive, or if the peer has
		// confirmed our own close and thus knows what we dropped. If the frame is lost, the
		// peer repeats its STOP and gets another.
		c.mux.confirmClose(c.id)
		c.finish()
	case c.closed && c.Unacked() == 0 && !c.stops.unconfirmed():
		c.finish()
	}
}

// finish ends the connection's use of the network. Whole messages remain readable.
func (c *Conn) finish() {
	if c.done {
		return
	}
	if c.mux != nil && c.established {
		c.mux.log.LogAttrs(context.Background(), slog.LevelDebug, "connection ended", slog.Int("port", int(c.port)), slog.Bool("failed", c.err != nil))
	}
	c.done = true
	c.dropOutput()
	c.dropDecoders()
	c.detach()
	c.env.Past.Add(&c.traffic)
	c.notify(allEvents)
}
