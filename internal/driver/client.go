package driver

import (
	"errors"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	clientengine "github.com/cloudburst/cloudburst/internal/engine/client"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// A client is busy while it sends busyPackets within busySpan, which takes a good
// part of a core.
const (
	busyPackets = 4096
	busySpan    = 250 * time.Millisecond
)

// client is one shard of a Dialer: a client engine on a driver, and that engine's
// [clientengine.Host]. It stops soon after its last connection, and is not used again.
type client struct {
	*Driver
	engine *clientengine.Client

	packets   int // sent since counted
	counted   time.Duration
	busyUntil atomic.Int64

	// Guarded by Dialer.mu.
	users map[netip.AddrPort]int // dials and open connections, by server
	idle  *time.Timer            // fires idleTime after the last user has gone
}

func (cl *client) hearError(now time.Duration, p *udp.Packet) {
	if p.Err != syscall.EMSGSIZE { // packet sizes are found by probing
		cl.engine.Unreachable(now, icmpError(p))
	}
}

func icmpError(p *udp.Packet) engine.ICMPError {
	e := engine.ICMPError{
		Route: engine.Route{Socket: socketID(p.Socket), Remote: p.Remote},
		Cause: engine.ErrRefused, Quote: p.Data, Unquoted: !udp.OpenHearsErrors,
	}
	if p.Err != syscall.ECONNREFUSED {
		e.Cause = os.NewSyscallError("connect", p.Err)
	}
	return e
}

// Send implements [clientengine.Host].
func (cl *client) Send(batches []engine.Batch, block []byte) {
	for i := range batches {
		cl.packets += (len(batches[i].Data) + batches[i].Segment - 1) / batches[i].Segment
	}
	if cl.packets >= busyPackets {
		now := Now()
		if now-cl.counted < busySpan {
			cl.busyUntil.Store(int64(now + busySpan))
		}
		cl.packets, cl.counted = 0, now
	}
	cl.Driver.Send(batches, block)
}

// busy reports whether the client has lately sent much. It needs no lock.
func (cl *client) busy() bool { return int64(Now()) < cl.busyUntil.Load() }

// SharesSockets implements [clientengine.Host]. It is false where an unconnected socket
// would never hear that a port is closed.
func (*client) SharesSockets() bool { return udp.OpenHearsErrors }

// OpenSocket implements [clientengine.Host].
func (cl *client) OpenSocket(local netip.Addr, port uint16, remote netip.AddrPort) (id engine.SocketID, _ netip.AddrPort, err error) {
	var socket *udp.Socket
	if udp.OpenHearsErrors {
		socket, err = cl.poller.Open(local, port, remote)
	} else {
		socket, err = cl.poller.Dial(local, remote)
	}
	if err != nil {
		return 0, netip.AddrPort{}, err
	}
	id = cl.add(socket)
	if socket.LocalAddr().Port() == remote.Port() {
		// If remote is this host, we would send hellos to ourselves and keep its server out.
		defer cl.CloseSocket(id)
		return cl.OpenSocket(local, 0, remote)
	}
	return id, socket.LocalAddr(), nil
}

// CheckRoute implements [clientengine.Host], with TCP's errors. It connects a
// socket, which sends nothing. That also lets Control refuse a server for which the
// shared sockets are open already.
func (cl *client) CheckRoute(local netip.Addr, remote netip.AddrPort) error {
	switch ip := remote.Addr(); {
	case ip.IsMulticast() || ip == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return os.NewSyscallError("connect", syscall.ENETUNREACH)
	case remote.Port() == 0:
		return engine.ErrRefused
	case !udp.OpenHearsErrors:
		return nil // OpenSocket tells
	}
	socket, err := cl.poller.Dial(local, remote)
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno.Temporary() && cl.poller.Control == nil {
		return nil // out of descriptors or ports, yet the sockets that are open may do
	}
	if err == nil {
		cl.CloseSocket(cl.add(socket))
	}
	return err
}
