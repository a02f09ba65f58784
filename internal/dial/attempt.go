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
	try     *try          // nil unless one is running
}

// try is one run of an attempt, on a goroutine of its own.
type try struct {
	cancel context.CancelFunc
	done   chan struct{} // closed when result is set
	result result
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

// startBy makes sure that the first try starts no later than at.
func (a *attempt) startBy(at time.Time) {
	if a.tries == 0 && (a.startAt.IsZero() || at.Before(a.startAt)) {
		a.startAt = at
	}
}

// start runs connect in the background, and signals wake when that has returned.
func (a *attempt) start(wake chan<- struct{}, connect func(context.Context) result) {
	// The caller's context is left out, so that package net fires none of its httptrace
	// hooks. The race stops every try before it returns.
	ctx, cancel := context.WithCancel(context.Background()) //nolint:gosec // stop calls it
	t := &try{cancel: cancel, done: make(chan struct{})}
	a.try, a.startAt = t, time.Time{}
	a.tries++
	go func() {
		t.result = connect(ctx)
		close(t.done)
		select {
		case wake <- struct{}{}:
		default:
		}
	}()
}

// ended reports whether a try has a result that stop would return at once.
func (a *attempt) ended() bool {
	if a.try == nil {
		return false
	}
	select {
	case <-a.try.done:
		return true
	default:
		return false
	}
}

// stop ends the running try, if there is one, and returns its result.
func (a *attempt) stop() result {
	t := a.try
	if a.try, a.startAt = nil, (time.Time{}); t == nil {
		return result{}
	}
	t.cancel()
	<-t.done
	return t.result
}

// fail notes the end of a try, and plans the next.
func (a *attempt) fail(now time.Time, err error) {
	if a.failed, a.err = true, err; isSilence(err) {
		a.err = nil
	}
	a.startAt, a.backoff = now.Add(a.backoff), min(2*a.backoff, time.Minute)
}
