package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// Conn is a connection, and what its session knows of the peer.
type Conn struct {
	stream.Conn
	s     *Session // that it is or was attached to
	route Route
}

// ErrAborted is the cause of a loss of bytes that this end discarded itself.
var ErrAborted = stream.ErrAborted

// Delivery is an unordered message on its way.
type Delivery = stream.Delivery

// NewConn returns a connection that has no session yet.
func (e *Core) NewConn() *Conn {
	c := new(Conn)
	c.Init(&e.env)
	return c
}

// session returns nil before a dial has found one, and once the connection is done.
func (c *Conn) session() *Session {
	if c.Attached() {
		return c.s
	}
	return nil
}

// Route returns the first route of the connection's session. It never changes
// once the connection is established.
func (c *Conn) Route() Route { return c.route }

// Urgent reports whether a STOP waits for Flush. Most reads leave none, so a
// driver can save that call.
func (c *Conn) Urgent() bool { return c.Attached() && c.s.feedbackUrgent() }

// Answered reports whether the peer has been heard at or after the given time.
func (c *Conn) Answered(since time.Duration) bool {
	return c.Attached() && c.s.PathManager.Heard >= since
}

// OpenWait returns how much longer a dial should wait for a silent server, which may have
// accepted the connection and lost only its answers. It allows for three tries from the
// start of the silence. The minimum RTT caps it, since a pause of the peer inflates the timeout.
func (c *Conn) OpenWait(now time.Duration) time.Duration {
	if !c.Attached() {
		return 0
	}
	silent := now - min(c.SilentSince(), now)
	return max(min(8*c.s.Timeout(), 24*c.s.MinRTT())-silent, 0)
}

// SilentSince returns since when the peer has owed an answer, or Never.
func (c *Conn) SilentSince() time.Duration {
	if !c.Attached() {
		return Never
	}
	return c.s.PathManager.SilentSince
}

// AnswerTime returns how long the peer may take to answer, or 0 without a session.
func (c *Conn) AnswerTime() time.Duration {
	if !c.Attached() {
		return 0
	}
	return c.s.Timeout()
}

// LimitKeepAlive has the connection's session ping after at most so much silence,
// for as long as the session lasts.
func (c *Conn) LimitKeepAlive(silence time.Duration) {
	if c.Attached() {
		c.s.PathManager.LimitKeepAlive(silence)
		c.s.Wake()
	}
}

// Draining reports that the connection's server has stopped accepting.
func (c *Conn) Draining() bool {
	return c.Attached() && c.s.owner.Draining()
}
