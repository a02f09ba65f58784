package driver

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// ConnSet is what the connections that one listener or dialer has on one driver share.
type ConnSet struct {
	*Driver
	peerTimeout time.Duration
	undelivered *atomic.Uint64
}

// NewConnSet returns an empty set. It counts in undelivered the connections that are
// reset or time out while the peer lacks some of their bytes.
func NewConnSet(d *Driver, peerTimeout time.Duration, undelivered *atomic.Uint64) *ConnSet {
	return &ConnSet{Driver: d, peerTimeout: peerTimeout, undelivered: undelivered}
}

// NewConn adds a connection of the engine. It needs the lock held.
func (s *ConnSet) NewConn(ec *engine.Conn) *Conn {
	c := &Conn{set: s, engine: ec}
	for _, cond := range [...]*Cond{&c.reads, &c.writes, &c.turns, &c.progress} {
		cond.Init(s.Driver)
	}
	ec.Observe(c)
	return c
}

// stallChecks is how often in each PeerTimeout a closed connection is checked. A stall is
// measured in checks and not in time, so that a pause of this process counts as only one.
const stallChecks = 4

// stallWatch is what the last check of a closed connection found.
//
// The engine delivers a closed connection's bytes for as long as the peer answers. A peer
// that answers but takes nothing could hold them for ever, so the connection is reset when
// it has been stalled for PeerTimeout.
type stallWatch struct {
	timer        *time.Timer
	own, session uint32 // the engine's counts of progress
	stalls       int    // checks in a row that found a stall
}

// checkStall counts the connection as stalled if the peer has taken none of its bytes, and
// either refuses them or has taken none of the whole session's. A connection that only waits
// behind others is not stalled.
func (c *Conn) checkStall() {
	c.set.Lock()
	defer c.set.Unlock()
	if c.engine.Done() {
		return
	}
	w := &c.closing.stall
	own, session := c.engine.Progress(), c.engine.SessionProgress()
	w.stalls++
	if own != w.own || session != w.session && !c.engine.Refused() {
		w.stalls = 0
	}
	w.own, w.session = own, session
	if w.stalls <= stallChecks {
		w.timer.Reset(c.set.peerTimeout / stallChecks)
		return
	}
	c.engine.TimeOut()
	c.finish() // whoever hears of the timeout must find it counted
	c.progress.Broadcast()
	c.set.FlushNow()
}

// finish ends the checks for a stall and counts a loss, once delivery has succeeded or failed.
func (c *Conn) finish() {
	if c.finished {
		return
	}
	c.finished = true
	if timer := c.closing.stall.timer; timer != nil {
		timer.Stop()
	}
	if lost := c.engine.Lost(); errors.Is(lost, engine.ErrReset) || errors.Is(lost, engine.ErrTimeout) {
		c.set.undelivered.Add(1)
	}
}
