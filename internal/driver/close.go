package driver

import (
	"context"
	"math"
	"net"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	// closeSilence is how long a peer may owe an answer before Close stops waiting.
	closeSilence = time.Second
	// closeTries is the same limit in retransmission timeouts. The longer of the two applies.
	closeTries = 3
)

// closing is the state of Close, and what it needs to know of the calls before it.
type closing struct {
	done           chan struct{} // not nil while Close waits, and closed after that
	last, previous writeRecord   // the last Write may be a TLS alert, which does not count
	linger         int32         // SetLinger's argument
	hasLinger      bool
}

// writeRecord describes one call of Write, and the Read that followed it.
type writeRecord struct {
	offset       uint64    // of its first byte in the stream
	deadline     time.Time // the write deadline when it began
	cutShort     bool      // it is blocked, or its deadline has ended it
	readTimedOut bool      // the latest Read since then has failed on its deadline
}

// SetLinger replaces Close's rule: below 0 it never waits, at 0 it resets the
// connection, and above 0 it waits for up to so many seconds.
func (c *Conn) SetLinger(sec int) error {
	return c.whileOpen(func() {
		c.closing.hasLinger, c.closing.linger = true, int32(min(max(sec, -1), math.MaxInt32))
	})
}

// Close waits until the peer has everything written and the end of the stream, unless the
// peer is silent or the application has given up. Delivery then goes on in the background.
// Every call but the first returns net.ErrClosed, when the first has returned.
func (c *Conn) Close() error {
	c.driver.Lock()
	defer c.driver.Unlock()
	s := &c.closing
	if c.closed {
		c.awaitClose(nil)
		return net.ErrClosed
	}
	c.closed = true
	defer c.reads.Broadcast()

	abort := s.hasLinger && s.linger == 0
	wait := !abort && !c.engine.Complete() && c.planDelivery()
	if abort {
		c.engine.Abort()
	} else {
		c.engine.Close()
	}
	c.writes.Broadcast()
	c.turns.Broadcast()
	c.progress.Broadcast() // for awaitLastResponse
	if c.messages != nil {
		c.messages.changed(engine.Readable | engine.Writable | engine.Progress)
	}
	c.driver.FlushNow()
	if !wait || c.engine.Done() {
		return nil
	}
	if c.linger(); c.engine.Stalled() {
		return engine.ErrTimeout
	}
	return nil
}

// planDelivery reports whether Close must wait for the undelivered bytes. If the application
// has given up on them, it also has them sent after the data of other connections.
func (c *Conn) planDelivery() (wait bool) {
	s := &c.closing
	if s.hasLinger && s.linger > 0 {
		return true
	}
	by, write, end := callers(), s.last, c.engine.Written()
	if by&tlsClose != 0 && c.writes.Expired() {
		// crypto/tls has written an alert, and then set the write deadline to now. Neither
		// says anything of the application, so the Write before the alert counts.
		write, end = s.previous, s.last.offset
	}
	if by&httpServerStop != 0 && c.engine.Delivered(end) {
		// net/http closes its connections one by one, so these waits would add up. The
		// client has all its responses, and only the EOF is outstanding.
		return false
	}
	// One deadline covered both a request and the wait for its answer, and has passed.
	callTimedOut := write.readTimedOut && c.reads.Expired() && passed(write.deadline)
	if write.cutShort || callTimedOut || by&cancelling != 0 {
		c.engine.SendLast()
		return false
	}
	return !s.hasLinger
}

// linger is the wait of Close. Blocked readers and further calls of Close wait for it.
func (c *Conn) linger() {
	s := &c.closing
	s.done = make(chan struct{})
	if s.hasLinger {
		until := Now() + time.Duration(s.linger)*time.Second
		for !c.engine.Done() && Now() < until {
			c.awaitProgress(until)
		}
	} else {
		c.awaitPeer(c.engine.Done)
	}
	close(s.done)
	s.done = nil
}

// awaitPeer waits until done reports true, or the peer is silent. Silence is measured for
// the whole session. A connection that is queued behind others therefore keeps waiting, and
// when many connections to a dead peer are closed in a row, only the first Close waits.
func (c *Conn) awaitPeer(done func() bool) {
	for !done() {
		if Now() >= c.silentAt() {
			// This process may have been paused. A flush reads the answers that wait in
			// the sockets, and subtracts the pause from the peer's silence.
			if c.driver.FlushNow(); done() || Now() >= c.silentAt() {
				return
			}
		}
		c.awaitProgress(c.silentAt())
	}
}

// silentAt returns the earliest time at which the peer may count as silent.
func (c *Conn) silentAt() time.Duration {
	return min(c.engine.SilentSince(), Now()) + max(closeSilence, closeTries*c.engine.AnswerTime())
}

// awaitProgress waits until the peer takes data, or until the given time. It may return
// early. It cannot use the Cond's deadline, since each waiter has a time of its own.
func (c *Conn) awaitProgress(until time.Duration) {
	defer time.AfterFunc(until-Now(), c.progress.lockAndBroadcast).Stop()
	c.progress.Wait()
}

// awaitClose returns when no Close is waiting, or cancel is closed. It releases the
// lock meanwhile.
func (c *Conn) awaitClose(cancel <-chan struct{}) {
	if c.closing.done != nil {
		_ = c.driver.await(c.closing.done, nil, cancel) // the caller has its error already
	}
}

// awaitLastResponse holds up the Read that net/http's server interrupts at the end of a
// response, until the client has that response, if the listener is closed.
//
// Close would come too late. net/http counts the connection as idle from here on, so
// its Shutdown closes the connection too. crypto/tls answers that second Close at once,
// and the process exits while the first is still delivering.
func (c *Conn) awaitLastResponse() {
	if c.engine.Unacked() == 0 || c.closing.hasLinger || !c.engine.Draining() || callers()&httpServerRead == 0 {
		return
	}
	c.awaitPeer(func() bool { return c.engine.Unacked() == 0 || c.closed })
}

// WaitDelivered waits until the peer has confirmed the bytes written before the call.
// It returns the cause if written bytes have been dropped instead.
func (c *Conn) WaitDelivered(ctx context.Context) error {
	defer context.AfterFunc(ctx, c.progress.lockAndBroadcast)()
	return contextError(ctx, c.waitDelivered(ctx.Done()))
}

func (c *Conn) waitDelivered(done <-chan struct{}) error {
	c.driver.Lock()
	defer c.driver.Unlock()
	for written := c.engine.Written(); !c.engine.Delivered(written); c.progress.Wait() {
		if err := c.engine.Lost(); err != nil {
			return err
		}
		if ended(done) {
			return errCancelled
		}
	}
	return nil
}
