package cloudburst

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// MaxMessageSize is the most bytes in one message, and so in one call of
// [Conn.SendMessage]. Write has no limit.
const MaxMessageSize = framing.MaxMessageSize

// Conn is a CloudBurst connection. It is a [net.Conn] that behaves like a
// [net.TCPConn], and is safe for concurrent use. It must be closed: the garbage
// collector does not do that.
type Conn struct {
	conn          *driver.Conn
	driver        *driver.Driver // the driver that runs conn
	engine        *engine.Conn   // the protocol state of conn, guarded by the driver's lock
	network       dial.Network
	local, remote net.Addr
	release       func(*Conn) // tells the listener or dialer of Close
	timeouts      reportedTimeouts
}

var _ net.Conn = (*Conn)(nil)

func wrapConn(c *driver.Conn, n dial.Network) *Conn {
	return &Conn{conn: c, driver: c.Driver(), engine: c.Engine(), network: n}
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

// Read implements [net.Conn]. It returns [io.EOF] only after every byte that the
// peer wrote.
func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.conn.Read(p)
	return n, c.opError("read", err)
}

// Write implements [net.Conn]. It blocks while the peer's buffer is full.
// Concurrent writes do not interleave.
func (c *Conn) Write(p []byte) (int, error) {
	n, err := c.conn.Write(p)
	return n, c.opError("write", err)
}

// Close waits until the peer has everything written and the EOF, so that you may exit
// next, unless the peer has been silent for a second. It does not wait if you have given
// up: the last Write is blocked or has timed out, the Read after it has timed out at a
// deadline that also covered that Write, or the client of net/http or gRPC is the one
// that closes. [Conn.SetLinger] replaces this rule with a time limit.
//
// When Close does not wait, delivery goes on in the background. A nil result does not
// promise delivery; [Conn.WaitDelivered] does. A blocked Write fails at once. A blocked
// Read, and a Close in another goroutine, return when this one does.
//
// Delivery does not depend on the remote application reading, unless the peer has
// run out of [Config.MaxBuffered]. If such a peer takes nothing for
// [Config.PeerTimeout], the connection is reset, and a Close that has waited for it
// returns ETIMEDOUT.
//
// If received data was left unread, the peer reads all that we wrote and then
// gets ECONNRESET in place of EOF, unless [Conn.CloseWrite] came first.
func (c *Conn) Close() error {
	err := c.conn.Close()
	if !errors.Is(err, net.ErrClosed) {
		c.release(c)
	}
	return c.opError("close", err)
}

// CloseWrite ends our half of the stream: the peer reads what has been written,
// then [io.EOF], and may go on writing.
func (c *Conn) CloseWrite() error { return c.opError("close", c.conn.CloseWrite()) }

// SetLinger sets how long Close waits for the peer to get what has been written,
// in place of the rule given there. The values are those of
// [net.TCPConn.SetLinger]:
//
//   - Below 0, Close never waits, and delivery goes on in the background.
//   - With 0, Close discards what the peer does not have and resets the connection.
//   - Above 0, Close waits for up to so many seconds, also for a silent peer.
//     Delivery then goes on in the background.
func (c *Conn) SetLinger(sec int) error { return c.opError("set", c.conn.SetLinger(sec)) }

// WaitDelivered returns nil once the peer has confirmed every byte that was written
// before the call. The remote application may not have read them yet. It works before
// and after Close, and deadlines do not apply to it.
//
// If some bytes will never be confirmed, it returns the reason, wrapped: ECONNRESET if
// the peer has reset the connection, EPIPE if it has closed it, ETIMEDOUT if it has been
// silent or has taken nothing for [Config.PeerTimeout], and ECONNABORTED after a Close
// under SetLinger(0). If ctx ends first, it returns ctx's error, wrapped, and delivery
// goes on.
func (c *Conn) WaitDelivered(ctx context.Context) error {
	return c.opError("wait", c.conn.WaitDelivered(ctx))
}

// SendMessage sends p as a whole message, beside the stream and not in order
// with it or with other messages. It returns nil once the peer has decoded the
// message. If ctx ends first, it stops sending and returns ctx's error, wrapped;
// the message may or may not arrive. It never arrives twice.
//
// Call it from several goroutines to have several messages in flight. It waits
// while the peer's queue of messages is full. Deadlines do not apply to it.
func (c *Conn) SendMessage(ctx context.Context, p []byte) error {
	return c.opError("write", c.conn.SendMessage(ctx, p))
}

// ReceiveMessage returns the next message that the peer sent with
// [Conn.SendMessage]. After the last one of a peer that has closed or
// half-closed, it returns [io.EOF]. Deadlines do not apply to it.
func (c *Conn) ReceiveMessage(ctx context.Context) ([]byte, error) {
	message, err := c.conn.ReceiveMessage(ctx)
	return message, c.opError("read", err)
}

// LocalAddr returns a [*net.TCPAddr] or a [*net.UDPAddr], by the network name.
// A dialled connection uses many ports, so the port given is a logical one that
// the server chose. The caller must not modify the result.
func (c *Conn) LocalAddr() net.Addr { return c.local }

// RemoteAddr returns the peer's address. No two open connections of a listener
// have the same. The caller must not modify the result.
func (c *Conn) RemoteAddr() net.Addr { return c.remote }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error { return c.opError("set", c.conn.SetDeadline(t)) }

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.opError("set", c.conn.SetReadDeadline(t))
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	return c.opError("set", c.conn.SetWriteDeadline(t))
}

// CheckIdle tells a pool whether the connection is fit for a new request. It returns
// nil if a Read would block, [ErrUnreadData] if it would return data, and otherwise
// the error that it would return, such as [io.EOF]. It takes no data, sends nothing
// and ignores deadlines.
func (c *Conn) CheckIdle() error { return c.opError("read", c.conn.CheckIdle()) }

// SetKeepAlivePeriod has the peer pinged after at most d of silence. A process that
// is killed cannot say goodbye, so this bounds how long a connection to it still
// looks healthy, in a pool for example.
//
// The connections between a dialer and a server share their pings. The shortest
// period set on any holds until the last is closed. Periods below 10 ms count as
// that. A d of zero or less, or above what [Config.PeerTimeout] implies, changes
// nothing.
func (c *Conn) SetKeepAlivePeriod(d time.Duration) error {
	return c.opError("set", c.conn.SetKeepAlivePeriod(d))
}
