package tunnel

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
)

// idleTimeout is how long a pool keeps a session that carries nothing.
const idleTimeout = 30 * time.Second

// A pool gives each tunnelled connection a yamux session, and so a CloudBurst
// connection, of its own. Streams that shared a session would wait behind each
// other's data. Sessions are reused, which saves their handshakes.
type pool struct {
	dial func(ctx context.Context, network, address string) (net.Conn, error)

	mu      sync.Mutex
	idle    []*idleSession // the most recently used is last
	closing sync.WaitGroup
}

// An idleSession is held by its Dialer, which starts another if it has ended.
type idleSession struct {
	dialer *cbyamux.Dialer
	expiry *time.Timer
}

// open returns a stream on an idle session, or on a new one.
func (p *pool) open(ctx context.Context, address string) (net.Conn, func(complete bool), error) {
	dialer := p.take()
	stream, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		p.discard(dialer)
		return nil, nil, err
	}
	return stream, func(complete bool) {
		if complete {
			p.put(dialer)
		} else { // the stream's data may still be on its way, ahead of the next stream's
			p.discard(dialer)
		}
	}, nil
}

// take prefers the most recently used session, so that those left from a peak expire.
func (p *pool) take() *cbyamux.Dialer {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.idle) - 1
	if last < 0 {
		return cbyamux.NewDialer(p.dial)
	}
	s := p.idle[last]
	p.idle = slices.Delete(p.idle, last, last+1)
	s.expiry.Stop()
	return s.dialer
}

func (p *pool) put(dialer *cbyamux.Dialer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &idleSession{dialer: dialer}
	s.expiry = time.AfterFunc(idleTimeout, func() { p.expire(s) })
	p.idle = append(p.idle, s)
}

// expire spares the only idle session, so that the next connection needs no
// handshake and the transport keeps what it knows of the paths.
func (p *pool) expire(s *idleSession) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.idle, s); i >= 0 && len(p.idle) > 1 {
		p.idle = slices.Delete(p.idle, i, i+1)
		p.discard(s.dialer)
	}
}

// discard ends a session in the background.
func (p *pool) discard(dialer *cbyamux.Dialer) {
	p.closing.Go(func() { endSessions(dialer.Shutdown) })
}

// close ends all sessions. Every stream must have been released.
func (p *pool) close() {
	p.mu.Lock()
	for _, s := range p.idle {
		s.expiry.Stop()
		p.discard(s.dialer)
	}
	p.idle = nil
	p.mu.Unlock()
	p.closing.Wait()
}

// endSessions calls the Shutdown method of a yamux dialer or listener whose streams
// are closed. A timeout loses nothing: it closes the connections, and the transport
// goes on delivering what was written to them.
func endSessions(shutdown func(context.Context) error) {
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTimeout)
	defer cancel()
	_ = shutdown(ctx)
}
