package driver

import (
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
	"github.com/cloudburst/cloudburst/internal/udp"
)

const (
	// steerOffset is where a packet has the last byte of its ID. That byte, modulo
	// the number of buckets, is the packet's bucket.
	steerOffset = 13
	// maxForwarded bounds the packets that wait to be passed to one shard.
	maxForwarded = 512
)

// shard is one driver of a group, as the endpoint which that driver runs. It has a
// server for each of the group's listeners.
type shard struct {
	group   *group
	running atomic.Pointer[Driver] // nil while the shard is being set up

	// Changed under both group.mu and the driver's lock.
	sockets map[uint16]*udp.Socket // by port
	servers []shardServer          // oldest first

	reading bool // receiveForwarded is running; guarded by the driver's lock

	// The forwarding queue holds packets of our buckets that reached other shards: while this
	// one was being set up, merged by the kernel with those of another session, or as ICMP errors.
	forwarded chan *forwardedPacket
}

func newShard(g *group) *shard {
	return &shard{group: g, forwarded: make(chan *forwardedPacket, maxForwarded)}
}

// shardServer is a listener's engine on one shard.
type shardServer struct {
	*server.Server
	listener  *Listener
	ports     []uint16 // the listener's, for use under the driver's lock
	sendDrops uint64   // the driver's count when the listener came
}

// forwardedPacket is a packet on its way to another shard.
type forwardedPacket struct {
	arrival engine.Arrival
	port    uint16 // stands for the socket, which differs from shard to shard
	packet  []byte // pooled
	refused bool   // the packet is ours, as quoted by an ICMP "port unreachable"
}

func (sh *shard) driver() *Driver { return sh.running.Load() }

// locked runs f under the lock of the shard's driver.
func (sh *shard) locked(f func(*Driver)) {
	d := sh.driver()
	d.Lock()
	defer d.Unlock()
	f(d)
}

func (sh *shard) closePort(port uint16) {
	socket := sh.sockets[port]
	if socket == nil {
		return
	}
	delete(sh.sockets, port)
	sh.driver().CloseSocket(socketID(socket))
	for _, s := range sh.servers {
		s.SocketClosed(Now(), socketID(socket))
	}
}

// Receive implements engine.Endpoint. No server may see a packet of another shard's
// session, since it would answer with a reset.
func (sh *shard) Receive(now time.Duration, a engine.Arrival, packet []byte) {
	if len(sh.servers) == 0 {
		return
	}
	owner := sh.portOwner(a.Route.Socket)
	id, ok := framing.QuotedID(packet)
	if !ok {
		owner.Receive(now, a, packet)
		return
	}
	bucket := sh.group.bucketOf(packet)
	if bucket.Load() == nil && owner.Starts(now, a.Route, packet) {
		sh.group.claim(bucket)
	}
	if sh.forward(bucket.Load(), forwardedPacket{arrival: a, packet: packet}) {
		return
	}
	sh.receiveForwarded(now)
	for _, s := range sh.servers {
		if s.Server != owner && s.Knows(id) {
			owner = s.Server
		}
	}
	owner.Receive(now, a, packet)
}

// portOwner returns the server that answers strangers on a socket: that of the newest
// listener with the socket's port.
func (sh *shard) portOwner(id engine.SocketID) *server.Server {
	for _, s := range slices.Backward(sh.servers[1:]) {
		if socket := sh.driver().sockets[id]; socket != nil && slices.Contains(s.ports, socket.LocalAddr().Port()) {
			return s.Server
		}
	}
	return sh.servers[0].Server
}

func (g *group) bucketOf(packet []byte) *atomic.Pointer[shard] {
	return &g.buckets[int(packet[steerOffset])%len(g.buckets)]
}

// forward passes a copy of l on, unless to is nil or this shard, and reports whether it did.
func (sh *shard) forward(to *shard, l forwardedPacket) bool {
	if to == nil || to == sh {
		return false
	}
	if socket := sh.driver().sockets[l.arrival.Route.Socket]; socket != nil {
		l.port, l.packet = socket.LocalAddr().Port(), append(buffer.Get(len(l.packet))[:0], l.packet...)
		to.enqueue(new(l))
	}
	return true
}

// onError takes an ICMP error to the shard of the session that it quotes. The kernel
// gives it to any socket of the port.
func (sh *shard) onError(now time.Duration, p *udp.Packet) {
	if p.Err != syscall.ECONNREFUSED {
		return
	}
	e := icmpError(p)
	l := forwardedPacket{arrival: engine.Arrival{Route: e.Route}, packet: e.Quote, refused: true}
	if len(e.Quote) <= steerOffset || !sh.forward(sh.group.bucketOf(e.Quote).Load(), l) {
		sh.unreachable(now, e)
	}
}

func (sh *shard) unreachable(now time.Duration, e engine.ICMPError) {
	for _, s := range sh.servers {
		s.Unreachable(now, e)
	}
}

// enqueue adds to the forwarding queue, or drops the packet if too many wait. It needs no lock.
func (sh *shard) enqueue(l *forwardedPacket) {
	select {
	case sh.forwarded <- l:
	default:
	}
	if d := sh.driver(); d != nil {
		d.FlushSoon()
	}
}

func (sh *shard) receiveForwarded(now time.Duration) {
	if sh.reading {
		return
	}
	sh.reading = true
	for range len(sh.forwarded) {
		l := <-sh.forwarded
		if socket := sh.sockets[l.port]; socket != nil {
			l.arrival.Route.Socket, l.arrival.At = socketID(socket), min(l.arrival.At, now)
			if l.refused {
				sh.unreachable(now, engine.ICMPError{Route: l.arrival.Route, Cause: engine.ErrRefused, Quote: l.packet})
			} else {
				sh.Receive(now, l.arrival, l.packet)
			}
		}
		buffer.Put(l.packet)
	}
	sh.reading = false
}

// Flush implements engine.Endpoint.
func (sh *shard) Flush(now time.Duration) {
	sh.receiveForwarded(now)
	for _, s := range sh.servers {
		s.Flush(now)
		if s.listener.claimEnd() {
			go s.listener.end() // which takes every shard's lock
		}
	}
}

// Deadline implements engine.Endpoint.
func (sh *shard) Deadline() time.Duration {
	at := engine.Never
	for _, s := range sh.servers {
		at = min(at, s.Deadline())
	}
	return at
}

// Idle implements engine.Endpoint.
func (sh *shard) Idle() bool { return len(sh.servers) == 0 }

// Shutdown implements engine.Endpoint. Servers are left only if the driver has failed.
func (sh *shard) Shutdown(now time.Duration) {
	for _, s := range sh.servers {
		s.Shutdown(now)
		go s.listener.cfg.Failed()
	}
}
