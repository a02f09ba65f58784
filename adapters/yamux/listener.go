package cbyamux

import (
	"context"
	"errors"
	"net"
	"sync"
)

// A Listener is a [net.Listener] that runs a session on each connection of
// another listener, and accepts the streams of them all.
type Listener struct {
	inner   net.Listener
	group   group
	streams chan *Stream
	errs    chan error // from inner.Accept

	closeOnce sync.Once
	closed    chan struct{}
}

// NewListener returns a Listener that takes over inner.
func NewListener(inner net.Listener) *Listener {
	l := &Listener{inner: inner, streams: make(chan *Stream), errs: make(chan error), closed: make(chan struct{})}
	go l.acceptSessions()
	return l
}

func (l *Listener) acceptSessions() {
	for {
		conn, err := l.inner.Accept()
		if errors.Is(err, net.ErrClosed) {
			_ = l.Close()
			return
		}
		if err != nil {
			// The caller of Accept decides whether, and how soon, to go on.
			select {
			case l.errs <- err:
				continue
			case <-l.closed:
				return
			}
		}
		if s := l.group.start(conn, false, nil); s != nil {
			go l.acceptStreams(s)
		}
	}
}

func (l *Listener) acceptStreams(s *session) {
	for {
		stream, err := s.accept()
		if err != nil {
			return
		}
		select {
		case l.streams <- stream:
		case <-l.closed:
			_ = stream.Abort()
		}
	}
}

// Accept returns the next [*Stream]. It passes on the errors of the inner
// listener, but never those of one session.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case <-l.closed:
	default:
		select {
		case stream := <-l.streams:
			return stream, nil
		case err := <-l.errs:
			return nil, err
		case <-l.closed:
		}
	}
	return nil, l.closedError("accept")
}

// Close closes the inner listener, resets the streams not yet accepted and tells
// clients to open no more. It returns at once. Accepted streams live on, and
// each session ends with its last stream.
func (l *Listener) Close() error {
	err := l.closedError("close")
	l.closeOnce.Do(func() {
		close(l.closed)
		l.group.drain() // first, because the inner Close may take a moment
		err = l.inner.Close()
	})
	return err
}

// Shutdown calls Close and waits until all sessions have ended, after which the
// process may exit without losing data. If ctx ends first, it breaks the
// remaining streams and returns the context's error.
func (l *Listener) Shutdown(ctx context.Context) error {
	_ = l.Close()
	return l.group.shutdown(ctx)
}

// Addr returns the address of the inner listener.
func (l *Listener) Addr() net.Addr { return l.inner.Addr() }

func (l *Listener) closedError(op string) error {
	return &net.OpError{Op: op, Net: l.Addr().Network(), Addr: l.Addr(), Err: net.ErrClosed}
}
