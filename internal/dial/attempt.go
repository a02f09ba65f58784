package dial

import (
	"context"
	"net"
	"time"
)

// attempt is the tries of one address by one protocol. Only the goroutine that runs the
// race uses it.
type attempt struct {
	startAt time.Time     // of the next try; zero if none is planned
	backoff time.Duration // the pause after the next failure
	tries   int           // started so far
	failed  bool          // some try has
	err     error         // of the latest try, unless that met only silence

	outcome chan result        // nil unless a try is running, on a goroutine of its own
	cancel  context.CancelFunc // ends that try
}

// result is how a try has ended. Exactly one field is set.
type result struct {
	tcp     net.Conn // a TCP connection
	release func()   // a CloudBurst server has answered; this gives up its session
	err     error
}

// discard frees what a try has gained.
func (r result) discard() {
	if r.tcp != nil {
		r.tcp.Close()
	}
	if r.release != nil {
		r.release()
	}
}

// startBy makes sure that the first try starts no later than at. The attempt may be nil.
func (a *attempt) startBy(at time.Time) {
	if a != nil && a.tries == 0 && (a.startAt.IsZero() || at.Before(a.startAt)) {
		a.startAt = at
	}
}

// start runs connect in the background, and signals wake when that has returned.
func (a *attempt) start(wake chan<- struct{}, connect func(context.Context) result) {
	// The caller's context is left out, so that package net fires none of its httptrace
	// hooks. The race stops every try before it returns.
	ctx, cancel := context.WithCancel(context.Background()) //nolint:gosec // stop calls it
	outcome := make(chan result, 1)
	a.outcome, a.cancel, a.startAt = outcome, cancel, time.Time{}
	a.tries++
	go func() {
		outcome <- connect(ctx)
		select {
		case wake <- struct{}{}:
		default:
		}
	}()
}

// ended reports whether a try has a result that stop would return at once.
func (a *attempt) ended() bool { return len(a.outcome) > 0 }

// stop returns the result of the running try, if there is one, and cancels that after grace.
func (a *attempt) stop(grace time.Duration) result {
	outcome := a.outcome
	if a.outcome, a.startAt = nil, (time.Time{}); outcome == nil {
		return result{}
	}
	defer a.cancel()
	defer time.AfterFunc(grace, a.cancel).Stop()
	return <-outcome
}

// fail notes the end of a try, and plans the next.
func (a *attempt) fail(now time.Time, err error) {
	if a.failed, a.err = true, err; isSilence(err) {
		a.err = nil
	}
	a.startAt, a.backoff = now.Add(a.backoff), min(2*a.backoff, time.Minute)
}
