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

// ClientHost is a driver as a [clientengine.Host].
type ClientHost struct {
	*Driver

	packets   int // sent since counted
	counted   time.Duration
	busyUntil atomic.Int64
}

// StartClient is [Driver.Start] for a client, which also hears of ICMP errors.
func (h *ClientHost) StartClient(client *clientengine.Client, onStop func()) {
	h.onError = func(now time.Duration, p *udp.Packet) {
		if p.Err != syscall.EMSGSIZE { // packet sizes are found by probing
			client.Unreachable(now, icmpError(p))
		}
	}
	h.Start(client, onStop)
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
func (h *ClientHost) Send(batches []engine.Batch) {
	for i := range batches {
		h.packets += (len(batches[i].Data) + batches[i].Segment - 1) / batches[i].Segment
	}
	if h.packets >= busyPackets {
		now := Now()
		if now-h.counted < busySpan {
			h.busyUntil.Store(int64(now + busySpan))
		}
		h.packets, h.counted = 0, now
	}
	h.Driver.Send(batches)
}

// Busy reports whether the client has lately sent much. It needs no lock.
func (h *ClientHost) Busy() bool { return int64(Now()) < h.busyUntil.Load() }

// SharesSockets implements [clientengine.Host]. It is false where an unconnected socket
// would never hear that a port is closed.
func (*ClientHost) SharesSockets() bool { return udp.OpenHearsErrors }

// OpenSocket implements [clientengine.Host].
func (h *ClientHost) OpenSocket(local netip.Addr, port uint16, remote netip.AddrPort) (id engine.SocketID, _ netip.AddrPort, err error) {
	var socket *udp.Socket
	if udp.OpenHearsErrors {
		socket, err = h.poller.Open(local, port, remote)
	} else {
		socket, err = h.poller.Dial(local, remote)
	}
	if err != nil {
		return 0, netip.AddrPort{}, err
	}
	id = h.add(socket)
	if socket.LocalAddr().Port() == remote.Port() {
		// If remote is this host, we would send hellos to ourselves and keep its server out.
		defer h.CloseSocket(id)
		return h.OpenSocket(local, 0, remote)
	}
	return id, socket.LocalAddr(), nil
}

// CheckRoute implements [clientengine.Host], with TCP's errors. It connects a
// socket, which sends nothing. That also lets Control refuse a server for which the
// shared sockets are open already.
func (h *ClientHost) CheckRoute(local netip.Addr, remote netip.AddrPort) error {
	switch ip := remote.Addr(); {
	case ip.IsMulticast() || ip == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return os.NewSyscallError("connect", syscall.ENETUNREACH)
	case remote.Port() == 0:
		return engine.ErrRefused
	case !udp.OpenHearsErrors:
		return nil // OpenSocket tells
	}
	socket, err := h.poller.Dial(local, remote)
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno.Temporary() && h.poller.Control == nil {
		return nil // out of descriptors or ports, yet the sockets that are open may do
	}
	if err == nil {
		h.CloseSocket(h.add(socket))
	}
	return err
}
