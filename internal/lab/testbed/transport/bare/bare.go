// Package bare carries connections over UDP with as little work as a Go program
// can: a write is one GSO batch, and a goroutine for each socket hands what arrives
// to the reader. A server can answer on that goroutine. There are no handshakes,
// acknowledgements or congestion control, so a lost packet stalls its connection for
// good. On a healthy network this shows what UDP and the Go runtime alone cost.
package bare

import (
	"errors"
	"net"
	"net/netip"
	"sync"
)

// ports is the number of a Dialer's sockets.
const ports = 8

// A Dialer spreads its connections over a few sockets. The zero value is ready to use.
type Dialer struct {
	mu      sync.Mutex
	sockets [ports]*socket // each is opened when it is first needed
	dialled uint32
}

// Dial returns a connection at once. The server learns of it from its first write.
func (d *Dialer) Dial(server netip.AddrPort) (net.Conn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.dialled++
	port := d.dialled % ports
	if d.sockets[port] == nil {
		s, err := openSocket(":0", nil)
		if err != nil {
			return nil, err
		}
		d.sockets[port] = s
	}
	return d.sockets[port].add(key{id: d.dialled}, server), nil
}

// Close closes the sockets and their connections.
func (d *Dialer) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, s := range d.sockets {
		if s != nil {
			err = errors.Join(err, s.close())
		}
	}
	return err
}

// backlog is how many connections may wait for Accept. Further ones are closed.
const backlog = 1024

type listener struct{ *socket }

// An AnswerFunc is given a connection's unread bytes. It returns the response if they
// are one whole request, and nil if more must come. If it returns an error, Accept
// gets the connection, with those bytes still unread.
type AnswerFunc func(unread []byte) (response []byte, err error)

// Listen listens on an IPv4 address. Closing the listener ends its connections.
func Listen(address string, answer AnswerFunc) (net.Listener, error) {
	s, err := openSocket(address, answer)
	if err != nil {
		return nil, err
	}
	return listener{s}, nil
}

func (l listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.accepted:
		return c, nil
	case <-l.done:
		return nil, net.ErrClosed
	}
}

func (l listener) Addr() net.Addr { return l.udp.LocalAddr() }
func (l listener) Close() error   { return l.close() }
