package client

import (
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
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
	conn  *engine.Conn
	tries int // sessions that it has left
}

// waitList is the callers of one address that have no session yet.
type waitList struct {
	dials       []dial
	preconnects []*Preconnect // that are not closed

	state    waitState
	deadline time.Duration // without any grace
	err      error         // what the callers will fail with
	refusals int           // ports
}

func (w *waitList) preconnecting() bool {
	return slices.ContainsFunc(w.preconnects, (*Preconnect).waits)
}

// waiting reports whether any caller waits, and has not given up.
func (w *waitList) waiting() bool {
	return w.preconnecting() || slices.ContainsFunc(w.dials, func(d dial) bool { return !d.conn.Done() })
}

// holdsRemote reports that the remote must be kept for a caller, even without a connection.
func (w *waitList) holdsRemote() bool { return len(w.preconnects) > 0 || w.waiting() }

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
	w.settlePreconnects(err)
}

// settlePreconnects gives the preconnects that wait their result. A nil error means ready.
func (w *waitList) settlePreconnects(err error) {
	for _, a := range w.preconnects {
		if a.waits() {
			a.ready, a.err = err == nil, err
			a.observer.Changed(engine.Progress)
		}
	}
}

// Preconnect finds out whether a server answers, without asking it for a
// connection. So a dialer can try many addresses at once, and only one accepts.
type Preconnect struct {
	remote   *remote
	observer stream.Observer
	ready    bool
	err      error
}

// Preconnect starts to send hellos to the server at addr, and raises Progress when the
// result is Ready or has an Err. The caller must close it.
func (cl *Client) Preconnect(now time.Duration, addr netip.AddrPort, observer stream.Observer) *Preconnect {
	a := &Preconnect{remote: cl.remote(now, addr), observer: observer}
	a.remote.startWait(now)
	a.remote.waiters.preconnects = append(a.remote.waiters.preconnects, a)
	return a
}

// Ready reports that a Dial would find a session. It is kept until Close.
func (a *Preconnect) Ready() bool { return a.ready }

// Err returns what a Dial would have failed with, or nil.
func (a *Preconnect) Err() error { return a.err }

// Close ends the preconnect.
func (a *Preconnect) Close() {
	a.remote.waiters.preconnects = remove(a.remote.waiters.preconnects, a)
	a.remote.wake()
}

func (a *Preconnect) waits() bool { return !a.ready && a.err == nil }
