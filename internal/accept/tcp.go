package accept

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// retryWait is the pause after a failed TCP accept, such as for lack of descriptors.
const retryWait = 50 * time.Millisecond

// ListenTCP returns a listener on a copy of file, or on addr if that is nil.
func ListenTCP(n dial.Network, addr netip.AddrPort, control udp.Control, file *os.File) (_ *net.TCPListener, err error) {
	var l net.Listener
	if file != nil {
		l, err = net.FileListener(file)
	} else {
		l, err = (&net.ListenConfig{Control: control}).Listen(context.Background(), n.As("tcp"), net.TCPAddrFromAddrPort(addr).String())
	}
	tcp, ok := l.(*net.TCPListener)
	if err == nil && !ok {
		l.Close()
		err = errors.New("not a TCP socket")
	}
	return tcp, errno.WithoutOp(err)
}

// ServeTCP moves the connections of l into the queue until l is closed. The logger may be nil.
func (q *Queue) ServeTCP(l *net.TCPListener, logger *slog.Logger) {
	var warned time.Time
	for {
		tcp, err := l.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if logger != nil && time.Since(warned) >= driver.WarnInterval {
				warned = time.Now()
				logger.Warn("cannot accept a TCP connection", slog.String("error", err.Error()))
			}
			time.Sleep(retryWait)
		case !q.addTCP(tcp):
			ResetTCP(tcp)
		}
	}
}

// addTCP waits for room in the queue, and reports whether it added the connection. In
// the rare case that its address is taken, it gets another port.
func (q *Queue) addTCP(tcp *net.TCPConn) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.closed && q.waiting.Len() >= q.backlog {
		q.nonFull.Wait()
	}
	peer, _ := tcp.RemoteAddr().(*net.TCPAddr)
	own := netip.AddrPortFrom(peer.AddrPort().Addr().Unmap(), peer.AddrPort().Port())
	remote, ok := q.freeAddr(own)
	switch {
	case !ok || q.closed:
		return false
	case remote == own:
		q.waiting.Push(tcp)
	default:
		q.waiting.Push(&renamedConn{tcp, net.TCPAddrFromAddrPort(remote)})
	}
	q.tcp.Add(remote, tcp)
	q.nonEmpty.Broadcast()
	return true
}

// Fallbacks returns how many TCP connections were queued, and how many of them are open.
func (q *Queue) Fallbacks() (total uint64, open int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.tcp.Count()
}

// ResetTCP ends a TCP connection that the application never saw.
func ResetTCP(conn net.Conn) {
	if c, ok := conn.(interface{ SetLinger(int) error }); ok {
		_ = c.SetLinger(0) // it fails only if the peer is gone already
	}
	conn.Close()
}

// renamedConn is a TCP connection with a logical remote port.
type renamedConn struct {
	*net.TCPConn
	remote net.Addr
}

func (c *renamedConn) RemoteAddr() net.Addr { return c.remote }
