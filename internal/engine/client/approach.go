package client

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// Approach finds out whether a server answers, without asking it for a
// connection. So a dialer can try many addresses at once, and only one accepts.
type Approach struct {
	remote   *remote
	observer stream.Observer
	ready    bool
	err      error
}

// Approach starts to send hellos to the server at addr, and raises Progress when the
// result is Ready or has an Err. The caller must close it.
func (cl *Client) Approach(now time.Duration, addr netip.AddrPort, observer stream.Observer) *Approach {
	a := &Approach{remote: cl.remote(now, addr), observer: observer}
	a.remote.await(now).addApproach(a)
	return a
}

// Ready reports that a Dial would find a session. It is kept until Close.
func (a *Approach) Ready() bool { return a.ready }

// Err returns what a Dial would have failed with, or nil.
func (a *Approach) Err() error { return a.err }

// Close ends the approach.
func (a *Approach) Close() {
	a.remote.waiters.removeApproach(a)
	a.remote.wake()
}

func (a *Approach) waits() bool { return !a.ready && a.err == nil }
