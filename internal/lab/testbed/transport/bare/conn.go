package bare

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"
)

// maxUnread bounds the bytes that a connection holds for its reader.
const maxUnread = 2 * socketBuffer

var errOverrun = errors.New("bare UDP has no flow control, and the reader fell behind")

type conn struct {
	socket *socket
	key    key
	peer   netip.AddrPort
	queued bool // for Accept; until then only a server's receiving goroutine uses the connection

	writeMu sync.Mutex
	sent    uint32 // packets

	mu       sync.Mutex
	readable sync.Cond
	unread   bytes.Buffer
	next     uint32            // number of the packet that continues unread
	early    map[uint32][]byte // packets that overtook it
	err      error             // what Read returns once unread is empty
	deadline time.Time
	timer    *time.Timer // wakes the reader at the deadline
}

func newConn(s *socket, k key, peer netip.AddrPort) *conn {
	c := &conn{socket: s, key: k, peer: peer, early: map[uint32][]byte{}}
	c.readable.L = &c.mu
	c.timer = time.AfterFunc(time.Hour, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.readable.Broadcast()
	})
	c.timer.Stop()
	return c
}

func (c *conn) receive(number uint32, payload []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.err != nil:
	case c.unread.Len()+len(c.early)*packetSize > maxUnread:
		c.err = errOverrun
	case number != c.next:
		c.early[number] = bytes.Clone(payload)
	default:
		for ok := true; ok; payload, ok = c.early[c.next] {
			delete(c.early, c.next)
			c.next++
			c.unread.Write(payload)
			if len(payload) == 0 {
				c.err = io.EOF
			}
		}
	}
	c.readable.Broadcast()
}

// end makes reads fail, and reports whether the connection was open until now.
func (c *conn) end() (wasOpen bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wasOpen, c.err = c.err == nil, net.ErrClosed
	c.timer.Stop()
	c.readable.Broadcast()
	return wasOpen
}

func (c *conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.unread.Len() == 0 {
		if c.err != nil {
			return 0, c.err
		}
		if !c.deadline.IsZero() && time.Until(c.deadline) <= 0 {
			return 0, os.ErrDeadlineExceeded
		}
		c.readable.Wait()
	}
	return c.unread.Read(p)
}

func (c *conn) Write(p []byte) (written int, err error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	for written < len(p) && err == nil {
		var n int
		n, err = c.send(p[written:])
		written += n
	}
	return written, err
}

// send sends one batch. The caller holds writeMu.
func (c *conn) send(p []byte) (int, error) {
	n, packets, err := c.socket.send(c.peer, c.key.id, c.sent, p)
	c.sent += packets
	return n, err
}

// Close tells the peer, unless the connection had ended already.
func (c *conn) Close() error {
	c.socket.remove(c.key)
	if !c.end() {
		return nil
	}
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	_, err := c.send(nil)
	return err
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.deadline = t; !t.IsZero() {
		c.timer.Reset(time.Until(t))
	}
	return nil
}

// SetWriteDeadline does nothing, because a write never waits for the peer.
func (c *conn) SetWriteDeadline(time.Time) error { return nil }

func (c *conn) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }
func (c *conn) LocalAddr() net.Addr           { return c.socket.udp.LocalAddr() }
func (c *conn) RemoteAddr() net.Addr          { return net.UDPAddrFromAddrPort(c.peer) }
