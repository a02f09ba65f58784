package tunnel

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
)

const (
	// lastWords is how long a program has to read what the other one sent
	// before it stopped accepting data.
	lastWords = 5 * time.Second

	// writeSettles is ample for a Write that has failed to say so.
	writeSettles = 100 * time.Millisecond
)

var errDrainTimeout = errors.New("still open at the end of the drain")

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// A side is one of the two connections being joined: TCP or a yamux stream.
type side struct {
	net.Conn
	writing  chan struct{} // holds a token during each Write
	wasReset atomic.Bool   // a Write has met a reset
	finished bool          // it has been read up to EOF
}

// join copies in both directions until both have ended, and closes a and b.
// EOF is passed on as a half-close. A failure, which join returns, and the end
// of ctx are passed on as a reset. It also reports whether both directions were
// read up to EOF, which they are not if a program closes while the other still sends.
func join(ctx context.Context, a, b net.Conn) (complete bool, cause error) {
	var once sync.Once
	fail := func(err error) {
		once.Do(func() {
			cause = err
			// Aborting a stream waits while its session is stalled, and that must
			// not delay the reset of the TCP connection.
			var aborts sync.WaitGroup
			aborts.Go(func() { abort(a) })
			abort(b)
			aborts.Wait()
		})
	}
	defer context.AfterFunc(ctx, func() { fail(errDrainTimeout) })()

	x := &side{Conn: a, writing: make(chan struct{}, 1)}
	y := &side{Conn: b, writing: make(chan struct{}, 1)}
	var wg sync.WaitGroup
	wg.Go(func() { pass(x, y, fail) })
	pass(y, x, fail)
	wg.Wait()
	once.Do(func() { _, _ = a.Close(), b.Close() })
	return cause == nil && x.finished && y.finished, cause
}

// pass copies one direction.
func pass(dst, src *side, fail func(error)) {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	for {
		n, readErr := src.Read(buffer[:])
		if n > 0 {
			if err := dst.write(buffer[:n]); errors.Is(err, os.ErrDeadlineExceeded) {
				fail(err)
				return
			} else if err != nil {
				// dst may have sent an answer first. The other direction
				// delivers it, and then learns how dst ended.
				_ = src.SetWriteDeadline(time.Now().Add(lastWords))
				return
			}
		}
		switch {
		case readErr == nil:
			continue
		case !errors.Is(readErr, io.EOF):
			fail(readErr)
		case src.eofHidesReset():
			fail(syscall.ECONNRESET)
		default:
			src.finished = true
			_ = dst.Conn.(interface{ CloseWrite() error }).CloseWrite()
		}
		return
	}
}

func (s *side) write(p []byte) error {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	_, err := s.Write(p)
	if isReset(err) {
		s.wasReset.Store(true)
	}
	return err
}

// eofHidesReset reports whether the EOF just read is really a reset. The kernel
// reports a reset once, and if a Write gets it, Read sees a plain EOF.
func (s *side) eofHidesReset() bool {
	select {
	case s.writing <- struct{}{}:
		<-s.writing
	case <-time.After(writeSettles): // it waits for a live peer
	}
	return s.wasReset.Load()
}

func isReset(err error) bool {
	const windowsReset = syscall.Errno(10054) // WSAECONNRESET, which Go does not map
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, windowsReset)
}

// abort closes c so that its peer reads a reset.
func abort(c net.Conn) {
	switch c := c.(type) {
	case *cbyamux.Stream:
		_ = c.Abort()
	case *net.TCPConn:
		_ = c.SetLinger(0)
		_ = c.Close()
	}
}
