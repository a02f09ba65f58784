package client

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// This file hands out sockets. Most come from a ring that all servers share, so that their
// number does not grow with the servers. But a load balancer may have tied the ring's port
// numbers to one backend, and only a fresh socket, outside the ring, then reaches another.

const (
	// ringSize is the number of sockets that all servers share, for each local
	// address. It lets a session of 32 paths replace some.
	ringSize = 40
	// maxFresh bounds the fresh sockets. Each serves one dialled address.
	maxFresh = 216
	// numberLifetime is the age at which a closed socket's port number is not used again.
	numberLifetime = time.Minute
)

// A socket is open while some port uses it.
type socket struct {
	id         engine.SocketID
	local      netip.AddrPort
	users      int
	numberedAt time.Duration // when it got its port number
	needed     bool          // it has reached an instance that the ring may not reach
}

// socketRing is the shared sockets of one local address. A closed one keeps its
// number for the next use, since each new number leaves a conntrack entry.
type socketRing [ringSize]socket

// sharedSocket returns the next socket of t's ring that is not excluded, or nil.
func (cl *Client) sharedSocket(now time.Duration, t *target, excluded func(*socket) bool) (_ *socket, err error) {
	if !cl.host.SharesSockets() {
		return cl.openSocket(now, new(socket), t)
	}
	ring := cl.memory.ring(t.local)
	// A target starts at the least used socket, which spreads the answers of many servers over
	// all receive buffers. From there it walks on, so that its ports take different routes.
	for i := 0; t.tried == 0 && i < ringSize; i++ {
		if ring[i].users < ring[t.start].users {
			t.start = i
		}
	}
	for range ringSize {
		s := &ring[(t.start+t.tried)%ringSize]
		switch t.tried++; {
		case s.users > 0 && !excluded(s):
			s.users++
			return s, nil
		case s.users == 0 && err == nil: // after a failure, one that is open may still do
			if s, err = cl.openSocket(now, s, t); err == nil {
				return s, nil
			}
		}
	}
	return nil, err
}

// freshSocket opens a socket outside the rings. It returns nil if there are too many, or
// if maxSpare of them are spare.
func (cl *Client) freshSocket(now time.Duration, t *target, maxSpare int) (s *socket, err error) {
	if len(cl.fresh) < maxFresh && cl.spares() < maxSpare {
		if s, err = cl.openSocket(now, new(socket), t); err == nil {
			cl.fresh = append(cl.fresh, s)
		}
	}
	return s, err
}

// spares counts the fresh sockets that may be no better than one of the ring.
func (cl *Client) spares() (n int) {
	for _, s := range cl.fresh {
		if !s.needed {
			n++
		}
	}
	return n
}

// openSocket opens s, if possible with the port number that it had.
func (cl *Client) openSocket(now time.Duration, s *socket, t *target) (*socket, error) {
	if now-s.numberedAt >= numberLifetime || s.local.Port() == 0 {
		*s = socket{numberedAt: now}
	}
	id, local, err := cl.host.OpenSocket(t.local, s.local.Port(), t.remote)
	if err != nil && s.local.Port() != 0 {
		*s = socket{}
		return cl.openSocket(now, s, t)
	} else if err != nil {
		return nil, err
	}
	s.id, s.local, s.users = id, local, 1
	return s, nil
}

// releaseSocket ends one use of s, and closes it after the last.
func (cl *Client) releaseSocket(s *socket) {
	if s.users--; s.users == 0 {
		cl.SendQueued() // no queued packet may outlive its socket
		cl.fresh = remove(cl.fresh, s)
		cl.host.CloseSocket(s.id)
	}
}
