package stream

import (
	"context"
	"errors"
	"log/slog"
)

// Why a connection failed.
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
	Progress // established, or something acknowledged

	allEvents = Readable | Writable | Progress
)

// Observer hears of a connection's events. It must not call the engine.
type Observer interface{ Changed(Event) }

// Conn is one connection. Its methods never block and never send: a call that
// can do nothing yet says so, and an Event tells when to call again.
type Conn struct {
	env      *Env
	budget   *Budget
	mux      *Mux // nil before a dial has found one, and once done
	id       uint64
	port     uint16
	observer Observer

	established bool
	closed      bool // by Close or Abort
	aborted     bool
	done        bool
	err         error

	out       outbound
	in        inbound
	stops     stopState
	unordered unordered

	charged  int    // bytes counted against the budget
	progress uint32 // see Progress
	traffic  Traffic
	timing   timing
}

// Init readies a zero Conn for use.
func (c *Conn) Init(env *Env) { c.env, c.budget = env, env.Budget }

// ChargeTo has a connection that is not attached yet draw on a share of the budget.
func (c *Conn) ChargeTo(share *Budget) { c.budget = share }

// Observe sets who hears of the connection's events.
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

// Opening reports that the connection waits for the server to accept it.
func (c *Conn) Opening() bool { return c.mux != nil && !c.established && !c.closed }

// Err returns why the connection failed, or nil.
func (c *Conn) Err() error { return c.err }

// Done reports that the connection needs the network no longer. What it has
// received can still be read.
func (c *Conn) Done() bool { return c.done }

// Abandoned reports that the connection failed without ever carrying a byte.
func (c *Conn) Abandoned() bool { return c.err != nil && c.traffic.MessagesReceived == 0 && !c.in.fin }

func (c *Conn) notify(e Event) {
	if e&Progress != 0 && e != allEvents {
		c.progress++
		if c.mux != nil && !c.carriesBundles() {
			c.mux.progress++
		}
	}
	if c.observer != nil {
		c.observer.Changed(e)
	}
}

func (c *Conn) detach() {
	if x := c.mux; x != nil {
		delete(x.conns, c.id)
		x.progress -= c.progress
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
	if c.mux == nil {
		c.finish()
	}
}

// TimeOut is Abort for a connection whose peer has stopped taking its bytes.
func (c *Conn) TimeOut() {
	c.noteLoss(ErrTimeout)
	c.Abort()
}

func (c *Conn) shut() {
	c.closed, c.out.closed = true, true
	c.finishUnordered(anyMessage)
	c.dropInput()
	c.sendReliably(CloseCopies)
	c.finishIfIdle()
}

// onGone handles the peer's word that it has no such connection. After Close, that
// is also how a peer confirms the whole stream, unless it has aborted.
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

// Fail ends the connection without its peer's consent.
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
		// The peer waits for this Gone frame, and asks again if it is lost. It takes the
		// frame as proof of delivery, so if we have dropped bytes, it must first have
		// confirmed our close.
		c.mux.SendGone(c.id)
		c.finish()
	case c.closed && c.Unacked() == 0 && !c.stops.unconfirmed():
		c.finish()
	}
}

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
