// Package tunnel carries the TCP connections of any program over CloudBurst,
// each as one yamux stream from a client end to a server end. The client end puts
// one stream on a session at a time. The server end accepts any number.
package tunnel

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst"
	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
)

const (
	// connectTimeout bounds a dial, and a TLS handshake at the server.
	connectTimeout = 10 * time.Second

	// goodbyeTimeout bounds the wait for the other end to close a yamux session.
	goodbyeTimeout = 10 * time.Second

	// acceptRetry is the wait after a failed Accept, which as a rule means that
	// descriptors have run out.
	acceptRetry = 100 * time.Millisecond
)

// Config describes one end of a tunnel.
type Config struct {
	Listen    string            // where connections arrive
	To        string            // the only address that they are passed to
	Transport cloudburst.Config // between the two ends
	TLS       *tls.Config       // between the two ends; nil for none
	Metrics   string            // where to serve /metrics; empty for nowhere
	Drain     time.Duration     // how long open connections get after Run's context ends
	Logger    *slog.Logger      // required
}

// A Tunnel is one end: it joins each connection that it accepts to one that it
// dials.
type Tunnel struct {
	cfg       Config
	listener  net.Listener
	connector connector
	metrics   *metrics

	closeSessions func()                      // ends the yamux sessions
	awaitDelivery func(context.Context) error // the Shutdown method of the transport
}

// A connector makes the connections that an end passes the accepted ones to.
type connector interface {
	// open connects to address. The caller calls release after it has closed the
	// connection, and says whether both directions had reached EOF.
	open(ctx context.Context, address string) (conn net.Conn, release func(complete bool), err error)
}

type tcpConnector struct{}

func (tcpConnector) open(ctx context.Context, address string) (net.Conn, func(bool), error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	return conn, func(bool) {}, err
}

// NewClient listens for TCP connections, to pass them to the server at cfg.To.
// It connects when the first one arrives, so the ends may start in any order.
func NewClient(cfg Config) (*Tunnel, error) {
	transport := &cloudburst.Dialer{Config: cfg.Transport}
	sessions := &pool{dial: transport.DialContext}
	if cfg.TLS != nil {
		sessions.dial = dialTLS(transport, cfg.TLS)
	}
	l, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return nil, err
	}
	m, err := newMetrics(cfg.Metrics, "client", transport)
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	return &Tunnel{
		cfg: cfg, listener: l, connector: sessions, metrics: m,
		closeSessions: sessions.close, awaitDelivery: transport.Shutdown,
	}, nil
}

// NewServer listens for clients, to pass their connections to the TCP address
// cfg.To. The protocol gives a client no way to name another.
func NewServer(cfg Config) (*Tunnel, error) {
	l, err := (&cloudburst.ListenConfig{Config: cfg.Transport}).Listen(context.Background(), "tcp", cfg.Listen)
	if err != nil {
		return nil, err
	}
	transport := l.(*cloudburst.Listener)
	m, err := newMetrics(cfg.Metrics, "server", transport)
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	if cfg.TLS != nil {
		l = &tlsListener{Listener: l, config: cfg.TLS, logger: cfg.Logger}
	}
	streams := cbyamux.NewListener(l)
	return &Tunnel{
		cfg: cfg, listener: streams, connector: tcpConnector{}, metrics: m,
		closeSessions: func() { endSessions(streams.Shutdown) }, awaitDelivery: transport.Shutdown,
	}, nil
}

// Run serves until ctx ends, and then drains: it frees its ports for a successor,
// waits for the open connections, and resets those still open after Config.Drain.
// It returns when the other end has everything that was sent to it, or has been
// given up after the transport's PeerTimeout. The process may then exit.
func (t *Tunnel) Run(ctx context.Context) error {
	stopMetrics := t.metrics.serve(t.cfg.Logger)
	freePorts := sync.OnceFunc(func() {
		stopMetrics()
		_ = t.listener.Close()
	})
	t.cfg.Logger.Info("listening", "address", t.listener.Addr().String(), "to", t.cfg.To, "tls", t.cfg.TLS != nil)

	connCtx, resetAll := context.WithCancel(context.WithoutCancel(ctx))
	defer resetAll()
	var open sync.WaitGroup
	defer context.AfterFunc(ctx, freePorts)()
	for {
		conn, err := t.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err != nil {
			t.cfg.Logger.Warn("cannot accept", "error", err)
			time.Sleep(acceptRetry)
			continue
		}
		open.Go(func() { t.forward(connCtx, conn) })
	}

	freePorts() // waits for a call that is in progress
	t.cfg.Logger.Info("draining", "timeout", t.cfg.Drain)
	defer time.AfterFunc(t.cfg.Drain, resetAll).Stop()
	open.Wait()
	t.closeSessions()
	if err := t.awaitDelivery(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("delivering the last bytes: %w", err)
	}
	return nil
}

func (t *Tunnel) forward(ctx context.Context, accepted net.Conn) {
	t.metrics.open.Inc()
	defer t.metrics.open.Dec()
	from := accepted.RemoteAddr().String()

	dialCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	dialled, release, err := t.connector.open(dialCtx, t.cfg.To)
	cancel()
	if err != nil {
		t.metrics.unreachable.Inc()
		t.cfg.Logger.Warn("cannot connect", "from", from, "error", err)
		abort(accepted)
		return
	}

	complete, err := join(ctx, accepted, dialled)
	release(complete)
	if err == nil {
		t.metrics.closed.Inc()
		return
	}
	t.metrics.reset.Inc()
	level := slog.LevelWarn
	if isReset(err) {
		level = slog.LevelDebug // programs do that all the time
	}
	t.cfg.Logger.Log(ctx, level, "connection reset", "from", from, "error", err)
}
