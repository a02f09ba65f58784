package cloudburst

import (
	"errors"
	"io"
	"net"
	"sync/atomic"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// Errors that TCP does not have. They come wrapped in a [net.OpError].
var (
	// ErrMessageTooLarge means that a message exceeds [MaxMessageSize].
	ErrMessageTooLarge = engine.ErrTooLarge
	// ErrVersion means that the dialled server has no wire version in common with us.
	ErrVersion = engine.ErrVersion
	// ErrUnreadData is how [Conn.CheckIdle] reports that data waits to be read.
	ErrUnreadData = driver.ErrUnreadData
)

// opError gives an error of the driver the shape that it has on a TCP connection.
func (c *Conn) opError(op string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, io.EOF):
		return io.EOF
	case op == "set":
		return &net.OpError{Op: op, Net: string(c.network), Addr: c.local, Err: err}
	}
	cause := driver.Errno(op, err)
	if errors.Is(err, engine.ErrTimeout) && c.timeouts.repeats(op) {
		cause = permanentError{cause}
	}
	return &net.OpError{Op: op, Net: string(c.network), Source: c.local, Addr: c.remote, Err: cause}
}

// reportedTimeouts has the directions in which a connection has returned ETIMEDOUT.
//
// That errno counts as a timeout, and callers retry after timeouts. TCP returns it once
// and then EOF. We keep the errno, since EOF would hide the failure, but only the first
// in each direction counts as a timeout.
type reportedTimeouts struct{ read, write atomic.Bool }

// repeats notes that op returns ETIMEDOUT, and reports whether it has done so before.
func (t *reportedTimeouts) repeats(op string) bool {
	return op == "read" && t.read.Swap(true) || op == "write" && t.write.Swap(true)
}

// permanentError is an error that is not worth a retry, whatever it wraps.
type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }
func (permanentError) Timeout() bool   { return false }
func (permanentError) Temporary() bool { return false }
