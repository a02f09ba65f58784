package client

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// ringSize is the number of sockets that all servers share, for each local
	// address. It lets a session of 32 paths replace some.
	ringSize = 40
	// maxFresh bounds the sockets outside the rings. They have port numbers that no load
	// balancer has tied to a backend, and each serves one address.
	maxFresh = 216
	// numberLifetime is the age at which a closed socket's port number is not used again.
	numberLifetime = time.Minute
)

// socketKind says which of the pool's counts a socket is in.
type socketKind uint8

const (
	uncounted socketKind = iota // in a ring, or on a host that cannot share sockets
	spare                       // fresh, and perhaps no better than one of the ring
	needed                      // fresh, and it reaches an instance that the ring does not
)

// A socket is open while some port uses it.
type socket struct {
	id         engine.SocketID
	local      netip.AddrPort
	kind       socketKind
	users      int
	numberedAt time.Duration // when it got its port number
}

// socketRing is the shared sockets of one local address. A closed one keeps its
// number for the next use, since each new number leaves a conntrack entry.
type socketRing [ringSize]socket

// leastUsed returns the place at which a further server should start. Spreading
// servers over all sockets spreads their answers over all receive buffers.
func (ring *socketRing) leastUsed() (place int) {
	for i := range ring {
		if ring[i].users < ring[place].users {
			place = i
		}
	}
	return place
}

// socketPool opens and closes a client's sockets.
type socketPool struct {
	host   Host
	memory *Memory
	count  [needed + 1]int
}

// takeShared returns the next socket of t's ring that is not excluded, or nil.
func (p *socketPool) takeShared(now time.Duration, t *target, excluded func(*socket) bool) (_ *socket, err error) {
	if !p.host.SharesSockets() {
		return p.open(now, new(socket), t, uncounted)
	}
	ring := p.memory.ring(t.local)
	for range ringSize {
		switch s := &ring[t.nextPlace(ring)]; {
		case s.users > 0 && !excluded(s):
			s.users++
			return s, nil
		case s.users == 0 && err == nil: // after a failure, one that is open may still do
			if s, err = p.open(now, s, t, uncounted); err == nil {
				return s, nil
			}
		}
	}
	return nil, err
}

// takeFresh opens a socket outside the rings. It returns nil if there are too many, or
// if maxSpare of them are spare.
func (p *socketPool) takeFresh(now time.Duration, t *target, maxSpare int) (*socket, error) {
	if p.spares() >= maxSpare || p.spares()+p.count[needed] >= maxFresh {
		return nil, nil
	}
	return p.open(now, new(socket), t, spare)
}

func (p *socketPool) spares() int { return p.count[spare] }

// open opens s, if possible with the port number that it had.
func (p *socketPool) open(now time.Duration, s *socket, t *target, kind socketKind) (*socket, error) {
	if now-s.numberedAt >= numberLifetime || s.local.Port() == 0 {
		*s = socket{numberedAt: now}
	}
	id, local, err := p.host.OpenSocket(t.local, s.local.Port(), t.remote)
	if err != nil && s.local.Port() != 0 {
		*s = socket{}
		return p.open(now, s, t, kind)
	} else if err != nil {
		return nil, err
	}
	s.id, s.local, s.kind, s.users = id, local, kind, 1
	p.count[kind]++
	return s, nil
}

// markNeeded stops counting s as spare.
func (p *socketPool) markNeeded(s *socket) {
	if s.kind == spare {
		s.kind = needed
		p.count[spare]--
		p.count[needed]++
	}
}

// release ends one use of s. The last use calls flush first, so that no queued packet
// outlives its socket.
func (p *socketPool) release(s *socket, flush func()) {
	if s.users--; s.users == 0 {
		flush()
		p.count[s.kind]--
		p.host.CloseSocket(s.id)
	}
}
