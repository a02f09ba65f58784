package cloudburst

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// maxRead bounds how long one Read's copy holds up other connections, in bytes.
const maxRead = 512 << 10

// shard is a driver, and what the connections on it have in common.
type shard struct {
	*driver.Driver
	peerTimeout time.Duration
	patience    *patience // the listener's or the dialer's
}

func newShard(cfg *Config) (*shard, error) {
	d, err := driver.New(driver.Options{DSCP: cfg.DSCP, Logger: cfg.Logger})
	if err != nil {
		return nil, err
	}
	return &shard{Driver: d, peerTimeout: cfg.peerTimeout(), patience: new(patience)}, nil
}

// closeState is what the Close calls on all shards of a listener share.
type closeState = patience

func newServerShard(d *driver.Driver, cfg *Config, shared *closeState) *shard {
	return &shard{Driver: d, peerTimeout: cfg.peerTimeout(), patience: shared}
}

// Conn is a CloudBurst connection. It is a [net.Conn] that behaves like a
// [net.TCPConn], and is safe for concurrent use. It must be closed: the garbage
// collector does not do that.
type Conn struct {
	driver        *shard
	network       network
	local, remote net.Addr
	release       func(*Conn) // tells the owner of Close; runs under the driver's lock
	accepted      bool        // by a listener; false if dialled

	// marks repeats some of what follows, to be read without the lock.
	marks atomic.Uint32

	// Guarded by the driver's lock.
	engine   *engine.Conn
	reads    driver.Gate
	writes   driver.Gate   // for room; only the Write whose turn it is waits here
	turns    driver.Gate   // for that Write to end
	life     driver.Gate   // Dial, then Close
	messages *messageCalls // nil until the first
	writing  bool          // a Write is under way
	replying bool          // something has arrived since the last Write
	closed   bool
	closing  closing
}

var _ net.Conn = (*Conn)(nil)

func newConn(d *shard, n network, ec *engine.Conn) *Conn {
	c := &Conn{driver: d, network: n, engine: ec}
	for _, g := range [...]*driver.Gate{&c.reads, &c.writes, &c.turns, &c.life} {
		g.Init(d.Driver)
	}
	ec.Observe((*observer)(c))
	return c
}

// observer keeps Changed out of Conn's exported methods.
type observer Conn

func (c *observer) Changed(e engine.Event) {
	if e&engine.Readable != 0 {
		c.replying = true
		c.reads.Open()
	}
	if e&engine.Writable != 0 {
		c.writes.Open()
	}
	if e&engine.Progress != 0 {
		c.closing.movedAt = driver.Now()
		c.life.Open()
	}
	if c.messages != nil {
		c.messages.changed(e)
	}
}

// Unwrap returns the CloudBurst connection under c, looking through wrappers
// that have a NetConn method, such as [crypto/tls.Conn]. It reports false for
// any other connection, such as one that fell back to TCP.
func Unwrap(c net.Conn) (*Conn, bool) {
	for {
		switch v := c.(type) {
		case *Conn:
			return v, true
		case interface{ NetConn() net.Conn }:
			c = v.NetConn()
		default:
			return nil, false
		}
	}
}

func (c *Conn) opError(op string, err error) error {
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return &net.OpError{Op: op, Net: string(c.network), Source: c.local, Addr: c.remote, Err: asErrno(op, err)}
}

// Read implements [net.Conn]. It returns [io.EOF] only after every byte that the
// peer wrote.
func (c *Conn) Read(p []byte) (int, error) {
	c.driver.Lock()
	n, err := c.read(p)
	c.driver.Unlock()
	if err != nil {
		return 0, c.opError("read", err)
	}
	return n, nil
}

func (c *Conn) read(p []byte) (int, error) {
	if len(p) == 0 && !c.closed {
		return 0, nil
	}
	for {
		switch {
		case c.closed && (c.closing.done == nil || c.reads.Expired()):
			return 0, net.ErrClosed
		case c.closed:
			// Programs take the end of their reader for the end of the connection,
			// and exit. So it lasts as long as Close does.
		case c.reads.Expired():
			c.closing.readTimedOut = true
			c.finishResponse()
			return 0, os.ErrDeadlineExceeded
		default:
			n, err := c.engine.Read(p[:min(len(p), maxRead)])
			if err != nil {
				return 0, err
			}
			if n > 0 {
				c.closing.readTimedOut = false
				if c.engine.Urgent() {
					c.driver.Flush()
				}
				return n, nil
			}
		}
		c.reads.Wait()
	}
}

// Write implements [net.Conn]. It blocks while the peer's buffer is full.
// Concurrent writes do not interleave.
func (c *Conn) Write(p []byte) (n int, err error) {
	c.driver.Lock()
	for c.writing && c.writable() == nil {
		c.turns.Wait()
	}
	if err = c.writable(); err == nil {
		c.writing = true
		n, err = c.write(p)
		c.writing = false
	}
	c.closing.wrote(n, err, c.writes.Deadline())
	if !c.writing {
		c.turns.OpenOne()
	}
	c.driver.Unlock()
	if err != nil {
		return n, c.opError("write", err)
	}
	return n, nil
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
	d := c.driver
	unacked := c.engine.Unacked() > 0
	if !unacked {
		c.closing.movedAt = driver.Now()
	}
	// A write that follows our own, with no word from the peer between, is likely
	// to have more behind it: a header and its body, or TLS records.
	follows := !c.replying && unacked
	c.replying = false
	for {
		n, err := c.engine.Write(p[written:])
		written += n
		c.closing.midWrite = err == nil && written < len(p)
		switch {
		case err != nil || len(p) == 0:
			return written, err
		case n == 0:
			c.writes.Wait()
		case written == len(p) && follows && c.engine.Pending() < MaxMessageSize:
			d.FlushSoon()
			return written, nil
		case written == len(p):
			d.Flush()
			return written, nil
		default:
			d.Flush()
		}
		if err := c.writable(); err != nil {
			c.closing.midWrite = false
			return written, err
		}
	}
}

// CloseWrite ends our half of the stream: the peer reads what has been written,
// then [io.EOF], and may go on writing.
func (c *Conn) CloseWrite() error {
	c.driver.Lock()
	defer c.driver.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.engine.CloseWrite()
	c.driver.Flush()
	return nil
}

// LocalAddr returns a [*net.TCPAddr] or a [*net.UDPAddr], by the network name.
// A dialled connection uses many ports, so the port given is a logical one that
// the server chose. The caller must not modify the result.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's address. No two open connections of a listener
// have the same. The caller must not modify the result.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// The bits of Conn.marks.
const (
	hasReadDeadline uint32 = 1 << iota
	hasWriteDeadline
	wasClosed
)

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	return c.setDeadline(t, hasReadDeadline|hasWriteDeadline)
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error { return c.setDeadline(t, hasReadDeadline) }

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(t, hasWriteDeadline) }

func (c *Conn) setDeadline(t time.Time, which uint32) error {
	// net/http clears deadlines that are not set several times for each request.
	if t.IsZero() && c.marks.Load()&(which|wasClosed) == 0 {
		return nil
	}
	c.driver.Lock()
	defer c.driver.Unlock()
	if c.closed {
		return c.setAfterClose()
	}
	if which&hasReadDeadline != 0 {
		c.reads.SetDeadline(t)
	}
	if which&hasWriteDeadline != 0 {
		c.writes.SetDeadline(t)
		c.turns.SetDeadline(t)
	}
	if t.IsZero() {
		c.marks.And(^which)
	} else {
		c.marks.Or(which)
	}
	return nil
}

func (c *Conn) setAfterClose() error {
	return &net.OpError{Op: "set", Net: string(c.network), Addr: c.local, Err: net.ErrClosed}
}
