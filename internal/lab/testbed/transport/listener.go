package transport

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport/bare"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// A Listener accepts the connections of one protocol. It leaves TLS on top of
// them to its caller.
type Listener struct {
	net.Listener
	latest atomic.Pointer[cloudburst.Conn]
}

// Listen listens on address. Only QUIC uses tlsConfig.
func Listen(ctx context.Context, spec Spec, address string, tlsConfig *tls.Config) (*Listener, error) {
	var inner net.Listener
	var err error
	switch spec.Protocol {
	case CloudBurst:
		lc := cloudburst.ListenConfig{Config: spec.config()}
		inner, err = lc.Listen(ctx, "tcp", address)
	case QUIC:
		inner, err = listenQUIC(address, tlsConfig)
	case Bare:
		inner, err = bare.Listen(address, workload.AnswerRaw)
	default:
		var lc net.ListenConfig
		lc.SetMultipathTCP(spec.Protocol == MPTCP)
		inner, err = lc.Listen(ctx, "tcp", address)
	}
	if err != nil {
		return nil, err
	}
	return &Listener{Listener: inner}, nil
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if c, ok := cloudburst.Unwrap(conn); ok {
		l.latest.Store(c)
	}
	return conn, nil
}

// AddrPort returns the address that is bound.
func (l *Listener) AddrPort() netip.AddrPort {
	return l.Addr().(interface{ AddrPort() netip.AddrPort }).AddrPort()
}

// Insight returns nil unless the protocol is CloudBurst.
func (l *Listener) Insight() *Insight {
	inner, ok := l.Listener.(*cloudburst.Listener)
	if !ok {
		return nil
	}
	return insight(inner.Stats(), &l.latest)
}
