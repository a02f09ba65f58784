package driver

import (
	"errors"
	"net"
	"os"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// maxRead is the most bytes that one Read copies, which bounds how long it holds
	// up the driver's other connections.
	maxRead = 512 << 10
	// minKeepAlivePeriod keeps a mistaken unit from flooding the peer.
	minKeepAlivePeriod = 10 * time.Millisecond
)

// ErrUnreadData is how CheckIdle reports that data waits to be read.
var ErrUnreadData = errors.New("unread data on an idle connection")

// Conn gives a connection of the engine the blocking calls of a net.Conn. Its exported
// methods take the driver's lock themselves. They return the engine's errors, or
// net.ErrClosed, os.ErrDeadlineExceeded or a context's error, all unwrapped.
type Conn struct {
	driver *Driver
	engine *engine.Conn

	// The driver's lock guards the rest.
	reads    Cond
	writes   Cond          // the Write that is under way waits here for room
	turns    Cond          // other Writes wait here for that one to end
	progress Cond          // Close and WaitDelivered wait here for the peer
	messages *messageCalls // nil until the first unordered message
	writing  bool          // a Write is under way
	replying bool          // something has arrived since the last Write
	closed   bool
	closing  closing
}

// NewConn adds a connection of the engine. It needs the lock held.
func (d *Driver) NewConn(ec *engine.Conn) *Conn {
	c := &Conn{driver: d, engine: ec}
	for _, cond := range [...]*Cond{&c.reads, &c.writes, &c.turns, &c.progress} {
		cond.Init(d)
	}
	ec.Observe(c)
	return c
}

// Engine returns the engine's connection, which the driver's lock guards.
func (c *Conn) Engine() *engine.Conn { return c.engine }

// Driver returns the driver that runs the connection.
func (c *Conn) Driver() *Driver { return c.driver }

// Changed implements the engine's observer. It runs under the driver's lock.
func (c *Conn) Changed(e engine.Event) {
	if e&engine.Readable != 0 {
		c.replying = true
		c.reads.Broadcast()
	}
	if e&engine.Writable != 0 {
		c.writes.Broadcast()
	}
	if e&engine.Progress != 0 {
		c.progress.Broadcast()
	}
	if c.messages != nil {
		c.messages.changed(e)
	}
}

// Read waits for bytes of the stream.
func (c *Conn) Read(p []byte) (int, error) {
	c.driver.Lock()
	defer c.driver.Unlock()
	if len(p) == 0 && !c.closed {
		return 0, nil
	}
	for {
		switch {
		case c.closed && (c.closing.done == nil || c.reads.Expired()):
			return 0, net.ErrClosed
		case c.closed:
			// Many programs exit as soon as their Read fails. That would lose the bytes
			// that Close is still delivering, so Read waits for Close to return.
		case c.reads.Expired():
			c.closing.last.readTimedOut = true
			c.awaitLastResponse()
			return 0, os.ErrDeadlineExceeded
		default:
			n, err := c.engine.Read(p[:min(len(p), maxRead)])
			if err != nil {
				return 0, err
			}
			if n > 0 {
				c.closing.last.readTimedOut = false
				if c.engine.Urgent() {
					c.driver.Flush()
				}
				return n, nil
			}
		}
		c.reads.Wait()
	}
}

// Write waits until the engine has accepted all of p. Concurrent calls take turns.
func (c *Conn) Write(p []byte) (int, error) {
	c.driver.Lock()
	defer c.driver.Unlock()
	for c.writing && c.writable() == nil {
		c.turns.Wait()
	}
	if c.writing {
		return 0, c.writable()
	}
	defer c.turns.Signal()
	c.closing.previous = c.closing.last
	c.closing.last = writeRecord{offset: c.engine.Written(), deadline: c.writes.deadline, cutShort: true}
	if err := c.writable(); err != nil {
		return 0, err
	}
	c.writing = true
	defer func() { c.writing = false }()
	return c.write(p)
}

// writable returns why a Write must fail before it tries anything.
func (c *Conn) writable() error {
	switch {
	case c.closed:
		return net.ErrClosed
	case c.writes.Expired():
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (c *Conn) write(p []byte) (written int, err error) {
	// A write that follows our own, with nothing from the peer in between, is likely
	// to have more behind it, such as the body after a header. Its flush is left to another
	// goroutine, so that those writes can share a message.
	follows := !c.replying && c.engine.Unacked() > 0
	c.replying = false
	for {
		c.engine.SetTime(Now())
		n, err := c.engine.Write(p[written:])
		written += n
		c.closing.last.cutShort = written < len(p) && err == nil
		switch {
		case err != nil || len(p) == 0:
			return written, err
		case n == 0:
			c.writes.Wait()
		case written == len(p) && follows && c.engine.Pending() < framing.MaxMessageSize:
			c.driver.FlushSoon()
			return written, nil
		case written == len(p):
			c.driver.Flush()
			return written, nil
		default:
			c.driver.Flush()
		}
		if err := c.writable(); err != nil {
			return written, err
		}
	}
}

// whileOpen runs f under the lock, unless the connection is closed.
func (c *Conn) whileOpen(f func()) error {
	c.driver.Lock()
	defer c.driver.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	f()
	return nil
}

// CloseWrite ends our half of the stream.
func (c *Conn) CloseWrite() error {
	return c.whileOpen(func() {
		c.engine.CloseWrite()
		c.driver.Flush()
	})
}

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error { return c.setDeadline(t, &c.reads, &c.writes, &c.turns) }

// SetReadDeadline sets the deadline of Read.
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(t, &c.reads) }

// SetWriteDeadline sets the deadline of Write.
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(t, &c.writes, &c.turns) }

func (c *Conn) setDeadline(t time.Time, conds ...*Cond) error {
	return c.whileOpen(func() {
		for _, cond := range conds {
			cond.SetDeadline(t)
		}
	})
}

// SetKeepAlivePeriod has the peer pinged after at most d of silence, if d is positive.
func (c *Conn) SetKeepAlivePeriod(d time.Duration) error {
	return c.whileOpen(func() {
		if d > 0 {
			c.engine.LimitKeepAlive(max(d, minKeepAlivePeriod))
			c.driver.Flush()
		}
	})
}

// CheckIdle returns nil if a Read would block, ErrUnreadData if it would return data,
// and otherwise the error that it would return. It ignores deadlines.
func (c *Conn) CheckIdle() error {
	c.driver.Lock()
	defer c.driver.Unlock()
	switch {
	case c.closed:
		return net.ErrClosed
	case c.engine.Buffered() > 0:
		return ErrUnreadData
	}
	_, err := c.engine.Read(nil)
	return err
}
