package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

const (
	// period is the length of the pattern that every stream repeats. It is prime, so
	// that no misplaced packet or buffer lines up with it.
	period = 65521
	// trickleGap is the time between the writes of a Trickle.
	trickleGap = 50 * time.Millisecond
	// slowAnswer is the least that CloudBurst waits before it presumes a refusal.
	slowAnswer = 100 * time.Millisecond
)

var errWrongBytes = errors.New("these bytes were not written")

// pattern holds two periods, so that one can be cut from it at any offset.
var pattern = func() []byte {
	p := make([]byte, period)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // it never fails
	return append(p, p...)
}()

// stream is what both transports' connections can do.
type stream interface {
	net.Conn
	CloseWrite() error
	SetLinger(sec int) error
}

// A conn runs the script of one end of a connection. No script has two reads or two
// writes in progress at once.
type conn struct {
	peer       *peer
	number     int
	stream     stream
	in, out    direction
	background []chan script.Result
}

type direction struct {
	offset int
	due    atomic.Pointer[time.Time] // the deadline, or when it was set if that is later
}

func (c *conn) run(ops []script.Op) {
	for i, op := range ops {
		var r script.Result
		switch {
		case op.Background:
			done := make(chan script.Result, 1)
			c.background = append(c.background, done)
			go func() { done <- c.measure(op) }()
			r.Class = script.OK
		case op.Call == script.Join:
			r, c.background = <-c.background[0], c.background[1:]
		default:
			r = c.measure(op)
		}
		r.Conn, r.Index = c.number, i
		c.peer.report(script.Report{Result: &r})
		if c.stream == nil && r.Class != script.OK {
			return
		}
	}
}

func (c *conn) measure(op script.Op) script.Result {
	start := time.Now()
	n, err := c.call(op)
	end := time.Now()
	r := script.Result{Call: op.Call, N: n, Class: classify(err), Took: end.Sub(start)}
	if err != nil {
		r.Error = err.Error()
	}
	var due *time.Time
	switch op.Call {
	case script.Read, script.ReadAll:
		due = c.in.due.Load()
	case script.Write, script.Flood, script.Trickle:
		due = c.out.due.Load()
	}
	if due != nil && !end.Before(*due) {
		r.Overrun = min(end.Sub(*due), r.Took)
		if r.Overrun > heartbeat {
			r.Overrun = max(r.Overrun-waitedForCPU(), 0)
		}
	} else if r.Class == script.Deadline {
		r.Class = script.EarlyDeadline
	}
	return r
}

func (c *conn) call(op script.Op) (n int, err error) {
	switch op.Call {
	case script.Dial:
		return 0, c.dial()
	case script.Redial:
		return 0, c.redial()
	case script.Accept:
		c.stream = (<-c.peer.accepted.slot(c.peer.await(c.dialled()))).(stream)
		c.peer.accepts.Done()
	case script.Write:
		return c.write(op.N)
	case script.Flood:
		return c.writeUntilError(period, 0)
	case script.Trickle:
		return c.writeUntilError(1, trickleGap)
	case script.Read:
		return c.read(op.N)
	case script.ReadAll:
		return c.read(math.MaxInt)
	case script.CloseWrite:
		err = c.stream.CloseWrite()
	case script.Close:
		err = c.stream.Close()
	case script.Linger:
		err = c.stream.SetLinger(op.N)
	case script.ReadDeadline:
		err = c.stream.SetReadDeadline(c.in.deadline(op.Time))
	case script.WriteDeadline:
		err = c.stream.SetWriteDeadline(c.out.deadline(op.Time))
	case script.Sleep:
		time.Sleep(op.Time)
	case script.Signal:
		c.peer.signal(op.Event, "")
	case script.Await:
		c.peer.await(op.Event)
	case script.Fault:
		c.peer.signal(script.FaultWanted, "")
		c.peer.await(script.FaultBegun)
	default:
		err = fmt.Errorf("unknown call %q", op.Call)
	}
	return 0, err
}

// dialled names the event that tells the server which client address is this
// connection's. No byte on the connection is needed, so either end can speak first.
func (c *conn) dialled() string { return fmt.Sprint("dialled ", c.number) }

func (c *conn) dial() error {
	dialled, err := c.peer.dial()
	if err == nil {
		c.stream = dialled.(stream)
		c.peer.signal(c.dialled(), dialled.LocalAddr().String())
	}
	return err
}

// redial makes up for an allowed difference. Hosts limit the rate of ICMP errors, so soon
// after one, CloudBurst takes a server that is slow to answer for one that still refuses.
func (c *conn) redial() error {
	for {
		start := time.Now()
		if err := c.dial(); classify(err) != script.Refused || time.Since(start) < slowAnswer {
			return err
		}
	}
}

// deadline records and returns the deadline that is d from now. One more than an
// hour ago stands for the time by which net/http interrupts a call.
func (d *direction) deadline(after time.Duration) time.Time {
	if after == 0 {
		d.due.Store(nil)
		return time.Time{}
	}
	now := time.Now()
	d.due.Store(new(now.Add(max(after, 0))))
	if after < -time.Hour {
		return time.Unix(1, 0)
	}
	return now.Add(after)
}

// expected returns n bytes of this connection's stream from the given offset.
func (c *conn) expected(offset, n int) []byte {
	start := (offset + 1000*c.number) % period
	if n <= period {
		return pattern[start : start+n]
	}
	return bytes.Repeat(pattern[start:start+period], n/period+1)[:n]
}

func (c *conn) write(size int) (int, error) {
	n, err := c.stream.Write(c.expected(c.out.offset, size))
	c.out.offset += n
	return n, err
}

func (c *conn) writeUntilError(size int, gap time.Duration) (total int, err error) {
	for {
		n, err := c.write(size)
		if total += n; err != nil {
			return total, err
		}
		time.Sleep(gap)
	}
}

func (c *conn) read(size int) (total int, err error) {
	buf := make([]byte, min(size, 16<<10))
	for total < size && err == nil {
		var n int
		n, err = c.stream.Read(buf[:min(len(buf), size-total)])
		if !bytes.Equal(buf[:n], c.expected(c.in.offset, n)) {
			return total, errWrongBytes
		}
		c.in.offset += n
		total += n
	}
	return total, err
}

func classify(err error) script.Class {
	var netErr net.Error
	switch {
	case err == nil:
		return script.OK
	case err == io.EOF: //nolint:errorlint // callers compare it so, and it must be bare
		return script.EOF
	case errors.Is(err, errWrongBytes):
		return script.WrongBytes
	case !errors.As(err, &netErr):
		return script.Other
	case netErr.Timeout() && errors.Is(err, os.ErrDeadlineExceeded):
		return script.Deadline
	case netErr.Timeout():
		return script.TimedOut
	case errors.Is(err, net.ErrClosed):
		return script.Closed
	case errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return script.Reset
	case errors.Is(err, syscall.ECONNREFUSED):
		return script.Refused
	}
	return script.Other
}
