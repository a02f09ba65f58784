package cbyamux

import (
	"bufio"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/yamux"
)

const (
	// streamWindow is the unread bytes that one stream may have outstanding.
	// It fills 10 Gbit/s at a datacenter's delay, yet leaves three quarters of
	// a CloudBurst connection's default window to the other streams.
	streamWindow = 1 << 20

	// maxBody bounds a frame, so that one large Write takes turns with others.
	maxBody = 64 << 10

	// backlog is the streams of one session that may wait for Accept. It is
	// yamux's default because both ends must agree on it.
	backlog = 256

	// linger is how long a session that has stopped sending waits for the peer
	// to close. Closing first could reset the connection under our last bytes.
	linger = 5 * time.Second
)

var errDraining = errors.New("session takes no new streams")

// A session is one connection with its streams.
type session struct {
	conn   net.Conn
	mux    *yamux.Session
	client bool
	done   chan struct{} // closed once conn is

	sendMu sync.Mutex
	mute   bool // nothing more is sent

	mu          sync.Mutex         // also guards the state of each Stream
	streams     map[uint32]*Stream // those that yamux still knows, or the user still holds
	active      int                // streams not yet closed at this end
	queued      int                // streams in yamux's accept queue
	dequeued    sync.Cond          // queued has fallen
	localFrames []byte             // for yamux, as if from the peer
	draining    bool               // the session ends with its last stream
	err         error              // why the session ended
}

func newSession(conn net.Conn, client bool) *session {
	s := &session{conn: conn, client: client, done: make(chan struct{}), streams: map[uint32]*Stream{}}
	s.dequeued.L = &s.mu

	// yamux's timeouts are off: they would end long half-closed streams, and
	// fail a Write whose bytes are sent later all the same.
	config := &yamux.Config{
		AcceptBacklog:          backlog,
		MaxStreamWindowSize:    streamWindow,
		KeepAliveInterval:      math.MaxInt64,
		ConnectionWriteTimeout: math.MaxInt64,
		LogOutput:              io.Discard,
	}
	start := yamux.Server
	if client {
		start = yamux.Client
	}
	mux, err := start(&wire{session: s, reader: bufio.NewReaderSize(conn, 32<<10)}, config)
	if err != nil {
		panic("cbyamux: yamux rejects our constant configuration: " + err.Error())
	}
	s.mux = mux
	return s
}

// open starts a stream. It waits only while the peer's backlog is full.
func (s *session) open(ctx context.Context) (*Stream, error) {
	s.mu.Lock()
	if s.draining || s.err != nil {
		s.mu.Unlock()
		return nil, errDraining
	}
	s.active++
	s.mu.Unlock()

	opened := make(chan *Stream)
	failed := make(chan error, 1)
	go func() {
		inner, err := s.mux.OpenStream()
		if err != nil {
			s.release()
			failed <- err
			return
		}
		stream := s.attach(inner)
		select {
		case opened <- stream:
		case <-ctx.Done():
			_ = stream.Abort()
		}
	}()
	select {
	case stream := <-opened:
		return stream, nil
	case err := <-failed:
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// accept returns the next stream that the peer opened.
func (s *session) accept() (*Stream, error) {
	inner, err := s.mux.AcceptStream()
	if err != nil {
		return nil, err
	}
	return s.attach(inner), nil
}

// attach completes the Stream that was made when inner's SYN passed the wire.
func (s *session) attach(inner *yamux.Stream) *Stream {
	s.mu.Lock()
	defer s.mu.Unlock()
	stream := s.streams[inner.StreamID()]
	stream.inner = inner
	if stream.err != nil {
		stream.interrupt()
	}
	if !s.client {
		s.queued--
		s.dequeued.Broadcast()
	}
	return stream
}

// awaitBacklog keeps yamux alive until its accept queue is empty. A client may
// write, close and leave before the server gets round to Accept.
func (s *session) awaitBacklog() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.queued > 0 {
		s.dequeued.Wait()
	}
}

// send writes whole frames to the connection.
func (s *session) send(frames []byte) {
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	if s.mute {
		return
	}
	if _, err := s.conn.Write(frames); err != nil {
		s.mute = true
		_ = s.conn.SetReadDeadline(time.Now().Add(linger))
	}
}

// release notes that a stream is closed and that its last frame has been sent.
func (s *session) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.active--
	s.finishIfIdle()
}

// drain refuses new streams, and ends the session after the last open one.
func (s *session) drain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining {
		return
	}
	s.draining = true
	s.active++ // until the peer has been told
	go func() {
		_ = s.mux.GoAway() // fails only if the session has ended
		s.release()
	}()
}

// finishIfIdle is called with s.mu held.
func (s *session) finishIfIdle() {
	if s.draining && s.active == 0 && s.err == nil {
		go s.finish()
	}
}

// finish half-closes the connection. The peer's close then ends the session.
func (s *session) finish() {
	s.sendMu.Lock()
	s.mute = true
	s.sendMu.Unlock()
	conn, ok := s.conn.(interface{ CloseWrite() error })
	if !ok || conn.CloseWrite() != nil || s.conn.SetReadDeadline(time.Now().Add(linger)) != nil {
		s.end(net.ErrClosed)
	}
}

// end fails all streams and closes the connection, which in turn stops yamux.
func (s *session) end(cause error) {
	if s.fail(cause) {
		s.closeConn()
	}
}

// fail fails all streams. If it reports true, the caller must call closeConn.
func (s *session) fail(cause error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return false
	}
	s.err = streamError(cause)
	for _, stream := range s.streams {
		stream.fail(s.err)
	}
	return true
}

// closeConn may wait for delivery. It first clears our own deadlines, because a
// CloudBurst connection can take an expired one as a sign that we have given up.
func (s *session) closeConn() {
	_ = s.conn.SetDeadline(time.Time{})
	_ = s.conn.Close()
	close(s.done)
}

// failure returns why the session ended, or nil while it runs.
func (s *session) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}
