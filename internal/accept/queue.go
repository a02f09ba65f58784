// Package accept is a listener's accept queue. It takes CloudBurst connections and those
// of the TCP fallback, and gives each open one a remote address of its own.
package accept

import (
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// firstLogicalPort is the lowest port given to a client; lower ones are privileged.
	firstLogicalPort = 1024
	// portTries bounds the search for a free port. A client that gets none asks again.
	portTries = 256
)

// Queue holds the connections that wait for Accept. It also knows those that are open,
// by remote address: servers key maps on that, but many connections share the same
// source ports, so each gets a logical port. It is safe for concurrent use.
type Queue struct {
	backlog int

	// mu guards the rest. Take it after a driver's lock.
	mu       sync.Mutex
	waiting  ring.Queue[net.Conn]
	nonEmpty driver.Cond
	nonFull  driver.Cond
	closed   bool
	open     map[netip.AddrPort]net.Conn
	tcp      dial.TCPConns[netip.AddrPort]
}

// NewQueue returns a queue for at most backlog connections.
func NewQueue(backlog int) *Queue {
	q := &Queue{backlog: backlog, open: make(map[netip.AddrPort]net.Conn)}
	q.nonEmpty.Init(&q.mu)
	q.nonFull.Init(&q.mu)
	return q
}

// Add queues the CloudBurst connection that build returns for a free address of the
// client. It reports false, without calling build, if the queue is full or closed.
func (q *Queue) Add(client netip.Addr, build func(remote netip.AddrPort) net.Conn) (port uint16, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	// The port on the wire would come back with the client's very next connection.
	remote, ok := q.freeAddr(withRandomPort(client))
	if !ok || q.closed || q.waiting.Len() >= q.backlog {
		return 0, false
	}
	q.open[remote] = build(remote)
	q.waiting.Push(q.open[remote])
	q.nonEmpty.Broadcast()
	return remote.Port(), true
}

// freeAddr returns addr if no open connection has it, or else one with another port.
func (q *Queue) freeAddr(addr netip.AddrPort) (_ netip.AddrPort, ok bool) {
	for range portTries {
		if q.open[addr] == nil && !q.tcp.Has(addr) {
			return addr, true
		}
		addr = withRandomPort(addr.Addr())
	}
	return addr, false
}

func withRandomPort(ip netip.Addr) netip.AddrPort {
	return netip.AddrPortFrom(ip, uint16(firstLogicalPort+rand.IntN(math.MaxUint16+1-firstLogicalPort)))
}

// Next waits for a connection, and takes it off the queue.
func (q *Queue) Next() (net.Conn, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for {
		switch {
		case q.closed:
			return nil, net.ErrClosed
		case q.nonEmpty.Expired():
			return nil, os.ErrDeadlineExceeded
		case q.waiting.Len() > 0:
			q.nonFull.Broadcast()
			return q.waiting.Pop(), nil
		}
		q.nonEmpty.Wait()
	}
}

// SetDeadline sets the deadline of Next.
func (q *Queue) SetDeadline(t time.Time) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return net.ErrClosed
	}
	q.nonEmpty.SetDeadline(t)
	return nil
}

// Close returns the connections that were waiting. It reports false if the queue was closed before.
func (q *Queue) Close() (waiting []net.Conn, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	ok, q.closed = !q.closed, true
	for q.waiting.Len() > 0 {
		waiting = append(waiting, q.waiting.Pop())
	}
	q.nonEmpty.Broadcast()
	q.nonFull.Broadcast()
	return waiting, ok
}

// Lookup returns the open CloudBurst connection with a remote address, or nil.
func (q *Queue) Lookup(remote netip.AddrPort) net.Conn {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.open[remote]
}

// Release frees the address of a CloudBurst connection that has been closed.
func (q *Queue) Release(remote netip.AddrPort) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.open, remote)
}

// Unused reports that the queue is closed, and every CloudBurst connection released.
func (q *Queue) Unused() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.closed && len(q.open) == 0
}
