package engine

import (
	"net/netip"
	"time"
)

const (
	// ringSize is the number of sockets that all servers share, for each local
	// address. It lets a session of 32 paths replace some.
	ringSize = 40
	// spareSockets bounds those that are opened beside a ring for the sake of a port
	// number that no load balancer has seen.
	spareSockets = 6
	// extraSockets bounds those beside it for addresses with many instances, since
	// each port reaches just one.
	extraSockets = 210
	// maxPorts bounds the ports of one address.
	maxPorts = ringSize + spareSockets + extraSockets
	// numberLifetime is the age at which a closed socket's number is not used again.
	numberLifetime = time.Minute
)

// socket is a source port. It is open while some server uses it.
type socket struct {
	Socket
	users   int
	count   *int          // of the pool, that it is in; may be nil
	drawnAt time.Duration // when it got its number
}

// socketRing is the shared sockets of one local address. A closed one keeps its
// number for the next use, since each new one leaves a conntrack entry.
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
	host         ClientHost
	memory       *Memory
	spare, extra int  // open sockets outside the rings
	unshared     bool // the host's sockets serve one server each
}

func (sp *socketPool) ring(local netip.Addr) *socketRing {
	m := sp.memory
	if m.rings[local] == nil {
		if m.rings == nil {
			m.rings = make(map[netip.Addr]*socketRing)
		}
		m.rings[local] = new(socketRing)
	}
	return m.rings[local]
}

// take returns the next socket of t's ring that is not taken, or nil if none is
// left. Fresh says that its number is a new one.
func (sp *socketPool) take(now time.Duration, t *target, taken func(*socket) bool) (_ *socket, fresh bool, err error) {
	if sp.unshared {
		s, err := sp.takeOwn(t, nil)
		return s, true, err
	}
	ring := sp.ring(t.local)
	if !t.started {
		t.started, t.next = true, ring.leastUsed()
	}
	for range ringSize {
		s := &ring[t.next]
		t.next = (t.next + 1) % ringSize
		switch {
		case s.users > 0 && !taken(s):
			s.users++
			return s, false, err
		case s.users == 0 && err == nil:
			if fresh, err = sp.open(now, s, t); err != nil {
				continue // one that is open may still do
			}
			if !s.Shared {
				own := &socket{Socket: s.Socket, users: 1}
				*s, sp.unshared = socket{}, true
				return own, true, nil
			}
			return s, fresh, nil
		}
	}
	return nil, false, err
}

// open opens a socket of a ring, if possible with the number that it had.
func (sp *socketPool) open(now time.Duration, s *socket, t *target) (fresh bool, err error) {
	if number := s.Local.Port(); number != 0 && now-s.drawnAt < numberLifetime {
		if opened, err := sp.host.OpenSocket(t.local, number, t.remote); err == nil {
			s.Socket, s.users = opened, 1
			return false, nil
		}
	}
	opened, err := sp.host.OpenSocket(t.local, 0, t.remote)
	if err == nil {
		*s = socket{Socket: opened, users: 1, drawnAt: now}
	}
	return true, err
}

// takeFresh opens a socket outside the rings, or returns nil if too many are open.
func (sp *socketPool) takeFresh(t *target, manyInstances bool) (*socket, error) {
	switch {
	case manyInstances && sp.extra < extraSockets:
		return sp.takeOwn(t, &sp.extra)
	case sp.spare < spareSockets:
		return sp.takeOwn(t, &sp.spare)
	}
	return nil, nil
}

func (sp *socketPool) takeOwn(t *target, count *int) (*socket, error) {
	opened, err := sp.host.OpenSocket(t.local, 0, t.remote)
	if err != nil {
		return nil, err
	}
	if count != nil {
		*count++
	}
	return &socket{Socket: opened, users: 1, count: count}, nil
}

// release ends one use of s. Batches for it must have been sent if it is the last.
func (sp *socketPool) release(s *socket) {
	if s.users--; s.users > 0 {
		return
	}
	if s.count != nil {
		*s.count--
	}
	sp.host.CloseSocket(s.ID)
}
