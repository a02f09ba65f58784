package client

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// refusalGrace is how long a dial waits for its other ports after most were
	// refused. Behind a load balancer they may reach a backend that is up.
	refusalGrace = 50 * time.Millisecond
	// minorityGrace replaces it if only a few were refused, perhaps by one router of several.
	minorityGrace = 250 * time.Millisecond
	// presumeAfter, plus four round trips, is how long a dial waits for a server that has
	// just refused another. It then presumes a refusal, because Linux sends a host only
	// six ICMP errors at once, and then one a second.
	presumeAfter = 100 * time.Millisecond
)

// waitState is what has been heard since callers began to wait for a session.
type waitState uint8

const (
	unanswered     waitState = iota // they fail at the peer timeout
	refusedEarlier                  // the address refused shortly before, so silence soon fails them
	refused                         // a port was refused, and the others have a short time left
)

// A dial is a connection that is not established yet.
type dial struct {
	conn       *engine.Conn
	tries      int  // sessions that it has left
	preconnect bool // it only waits for an answer; see [Client.Preconnect]
}

// waitList is the callers of one address that have no session yet.
type waitList struct {
	dials []dial

	state    waitState
	deadline time.Duration // without any grace
	err      error         // what the callers will fail with
	refusals int           // ports
}

// waiting reports whether any caller waits, and has not given up.
func (w *waitList) waiting() bool {
	return slices.ContainsFunc(w.dials, func(d dial) bool { return !d.conn.Done() })
}

// restart has the callers wait until the deadline, whatever has been heard so far.
func (w *waitList) restart(deadline time.Duration) {
	w.state, w.deadline, w.err, w.refusals = unanswered, deadline, engine.ErrTimeout, 0
}

// refuse counts a port that was refused. If that is the first sign of a
// refusal, it starts the grace at the given time and reports true.
func (w *waitList) refuse(graceFrom time.Duration, cause error) (first bool) {
	if first = w.state == unanswered; first {
		w.state, w.deadline = refused, graceFrom
	}
	if w.refusals++; w.refusals == 1 {
		w.err = cause // it replaces a refusal that was only presumed
	}
	return first
}

// expire fails the callers if their time is up, and otherwise returns when it will be.
// Pending is the number of ports that may still be answered.
func (w *waitList) expire(now time.Duration, pending int) time.Duration {
	at := w.deadline
	switch {
	case !w.waiting():
		return engine.Never
	case w.refusals > 0 && pending == 0:
		at = now
	case w.state != refused:
	case pending > w.refusals:
		at += minorityGrace
	default:
		at += refusalGrace
	}
	if now < at {
		return at
	}
	w.fail(w.err)
	return engine.Never
}

// serve offers each dial to open, which reports whether a session took it.
func (w *waitList) serve(open func(dial) bool) {
	w.dials = slices.DeleteFunc(w.dials, func(d dial) bool { return d.conn.Done() || open(d) })
}

func (w *waitList) fail(err error) {
	w.serve(func(d dial) bool { d.conn.Fail(err); return true })
}
