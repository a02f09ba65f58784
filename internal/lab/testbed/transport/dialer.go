package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport/bare"
	"github.com/cloudburst/cloudburst/internal/lab/testcert"
)

// A Dialer makes connections of one transport. Unless Spec.Cold is set, all its
// CloudBurst connections come from one cloudburst.Dialer.
type Dialer struct {
	spec Spec
	tls  *tls.Config

	cloudburst cloudburst.Dialer
	latest     atomic.Pointer[cloudburst.Conn]
	bare       bare.Dialer

	mu         sync.Mutex
	verified   bool
	unverified []*net.TCPConn // MPTCP connections, until Verify
}

// NewDialer returns a Dialer for servers whose certificates caPEM signed.
func NewDialer(spec Spec, caPEM []byte) (*Dialer, error) {
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(caPEM) {
		return nil, errors.New("the server named no certificate authority")
	}
	d := &Dialer{spec: spec, tls: &tls.Config{RootCAs: roots, ServerName: testcert.ServerName}}
	d.cloudburst.Config = spec.config()
	return d, nil
}

// To returns a function that connects to a server and completes all handshakes.
func (d *Dialer) To(server netip.AddrPort) func(context.Context) (net.Conn, error) {
	return func(ctx context.Context) (net.Conn, error) { return d.dial(ctx, server) }
}

// Close releases the sockets that connections shared.
func (d *Dialer) Close() error { return d.bare.Close() }

func (d *Dialer) dial(ctx context.Context, server netip.AddrPort) (net.Conn, error) {
	if d.spec.Protocol == QUIC {
		return dialQUIC(ctx, server.String(), d.tls)
	}
	conn, err := d.dialPlain(ctx, server)
	if err != nil || !d.spec.TLS {
		return conn, err
	}
	secure := tls.Client(conn, d.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}

func (d *Dialer) dialPlain(ctx context.Context, server netip.AddrPort) (net.Conn, error) {
	if d.spec.Protocol == Bare {
		return d.bare.Dial(server)
	}
	address := server.String()
	if d.spec.Protocol == CloudBurst {
		dialer := &d.cloudburst
		if d.spec.Cold {
			dialer = &cloudburst.Dialer{Config: d.cloudburst.Config}
		}
		conn, err := dialer.DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		if c, ok := cloudburst.Unwrap(conn); ok {
			d.latest.Store(c)
		}
		return conn, nil
	}
	var dialer net.Dialer
	dialer.SetMultipathTCP(d.spec.Protocol == MPTCP)
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err == nil && d.spec.Protocol == MPTCP {
		d.mu.Lock()
		defer d.mu.Unlock()
		if !d.verified {
			d.unverified = append(d.unverified, conn.(*net.TCPConn))
		}
	}
	return conn, err
}

// Verify checks that the MPTCP connections that are open, and have carried data,
// have all their subflows. The kernel falls back to plain TCP without a word,
// which would make for a feeble peer.
func (d *Dialer) Verify() error {
	d.mu.Lock()
	conns := d.unverified
	d.verified, d.unverified = true, nil
	d.mu.Unlock()

	deadline := time.Now().Add(3 * time.Second) // a lost join is repeated after 1 s
	for _, conn := range conns {
		n, err := subflows(conn)
		for ; err == nil && n < Subflows && time.Now().Before(deadline); n, err = subflows(conn) {
			time.Sleep(10 * time.Millisecond)
		}
		switch {
		case errors.Is(err, net.ErrClosed):
		case err != nil:
			return fmt.Errorf("the connection is not MPTCP: %w", err)
		case n != Subflows:
			return fmt.Errorf("an MPTCP connection has %d subflows, not %d", n, Subflows)
		}
	}
	return nil
}

// Insight returns nil unless one cloudburst.Dialer made the connections.
func (d *Dialer) Insight() *Insight {
	if d.spec.Protocol != CloudBurst || d.spec.Cold {
		return nil
	}
	return insight(d.cloudburst.Stats(), &d.latest)
}
