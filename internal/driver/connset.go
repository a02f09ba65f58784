package driver

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// stallChecks is how often in each PeerTimeout a closed connection is checked. Stalls
// are counted in checks and not in time, so a pause of this process counts only once.
const stallChecks = 4

// ConnSet is the connections that one listener or dialer has on one driver.
//
// The engine delivers a closed connection's bytes for as long as the peer answers. So
// that a peer which answers and takes nothing cannot hold them for ever, the set resets
// a closed connection that has been stalled for PeerTimeout.
type ConnSet struct {
	*Driver
	peerTimeout time.Duration
	undelivered *atomic.Uint64

	// The driver's lock guards the rest.
	delivering map[*Conn]*stallWatch // closed, and not yet done
	timer      *time.Timer           // nil unless a check is due
}

// stallWatch is what the last check found for one connection.
type stallWatch struct {
	own, session uint32 // the engine's counts of progress
	stalls       int    // checks in a row that found a stall
}

func (w *stallWatch) stalled() bool { return w.stalls > stallChecks }

// NewConnSet returns an empty set. It counts in undelivered the connections that are
// reset or time out while the peer lacks some of their bytes.
func NewConnSet(d *Driver, peerTimeout time.Duration, undelivered *atomic.Uint64) *ConnSet {
	return &ConnSet{Driver: d, peerTimeout: peerTimeout, undelivered: undelivered}
}

// NewConn adds a connection of the engine. It needs the lock held.
func (s *ConnSet) NewConn(ec *engine.Conn) *Conn {
	c := &Conn{set: s, engine: ec}
	for _, g := range [...]*Cond{&c.reads, &c.writes, &c.turns, &c.progress} {
		g.Init(s.Driver)
	}
	ec.Observe(c)
	return c
}

// watch starts to check a closed connection for stalls.
func (s *ConnSet) watch(c *Conn) *stallWatch {
	if s.delivering == nil {
		s.delivering = make(map[*Conn]*stallWatch)
	}
	if s.timer == nil {
		s.timer = time.AfterFunc(s.peerTimeout/stallChecks, s.checkStalls)
	}
	w := &stallWatch{own: c.engine.Progress()}
	s.delivering[c] = w
	return w
}

// checkStalls resets the connections that have been stalled for too long. A connection
// is stalled if the peer takes none of its bytes, and either refuses them or takes none
// of the whole session's. One that only waits for its turn is not.
func (s *ConnSet) checkStalls() {
	s.Lock()
	defer s.Unlock()
	sessions := make(map[engine.SessionID]uint32)
	for c, w := range s.delivering {
		id := c.engine.SessionID()
		if _, known := sessions[id]; !known {
			sessions[id] = c.engine.SessionProgress()
		}
		own, session := c.engine.Progress(), sessions[id]
		if w.stalls++; own != w.own || session != w.session && !c.engine.Refused() {
			w.stalls = 0
		}
		if w.own, w.session = own, session; w.stalled() {
			c.engine.TimeOut()
			c.progress.Broadcast()
			delete(s.delivering, c)
		}
	}
	s.FlushNow()
	if len(s.delivering) > 0 {
		s.timer.Reset(s.peerTimeout / stallChecks)
	} else {
		s.delivering, s.timer = nil, nil
	}
}

// finished notes that a connection needs the network no longer.
func (s *ConnSet) finished(c *Conn) {
	if c.closing.counted {
		return
	}
	c.closing.counted = true
	delete(s.delivering, c)
	if lost := c.engine.Lost(); errors.Is(lost, engine.ErrReset) || errors.Is(lost, engine.ErrTimeout) {
		s.undelivered.Add(1)
	}
}
