package tunnel

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net"
	"os"

	"github.com/cloudburst/cloudburst"
)

// LoadTLS returns a configuration for mutual TLS, good for either end, from PEM
// files. It accepts only peers whose certificates an authority in caFile signed.
// A client must also set ServerName.
func LoadTLS(certFile, keyFile, caFile string) (*tls.Config, error) {
	certificate, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("loading certificate %s with key %s: %w", certFile, keyFile, err)
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("loading the certificate authority: %w", err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("loading the certificate authority: %s holds no PEM certificate", caFile)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{certificate},
		RootCAs:      authorities,
		ClientCAs:    authorities,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}

// dialTLS returns a dial function whose later connections resume the TLS session of
// an earlier one, and so exchange no certificates.
func dialTLS(d *cloudburst.Dialer, config *tls.Config) func(context.Context, string, string) (net.Conn, error) {
	config = config.Clone()
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1) // there is one server name
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		raw, err := d.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		conn := tls.Client(raw, config)
		if err := conn.HandshakeContext(ctx); err != nil {
			_ = raw.Close()
			return nil, fmt.Errorf("TLS handshake with %s: %w", address, err)
		}
		return conn, nil
	}
}

// A tlsListener is like the result of tls.NewListener, but it bounds each
// handshake and logs those that fail.
type tlsListener struct {
	net.Listener
	config *tls.Config
	logger *slog.Logger
}

func (l *tlsListener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	conn := tls.Server(raw, l.config)
	go func() { // Read and Write wait for the handshake, and fail with it
		ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
		defer cancel()
		if err := conn.HandshakeContext(ctx); err != nil {
			l.logger.Warn("TLS handshake failed", "from", raw.RemoteAddr().String(), "error", err)
		}
	}()
	return conn, nil
}
