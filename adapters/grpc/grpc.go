// Package cbgrpc runs gRPC over CloudBurst. A client adds one option:
//
//	conn, err := grpc.NewClient(target, cbgrpc.WithDialer(nil), creds)
//
// A server calls [ListenAndServe], or passes the listener from
// [cloudburst.Listen] to its Serve method. Credentials, interceptors, name
// resolution and load balancing work as they do over TCP.
//
// gRPC puts all calls to a backend on one connection, where a small call waits
// behind large ones. [WithConnectionPool] spreads them over several. For its sake,
// importing this package registers a wrapper around gRPC's pick_first policy, which
// changes nothing for a client without the option.
package cbgrpc

import (
	"context"
	"net"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/adapters/grpc/internal/connpool"
)

// WithDialer returns the option that makes a client connect with d. A nil d
// stands for a new Dialer with the default configuration. Like every custom
// dialer, it makes gRPC ignore the proxy environment variables. A
// target that names a Unix socket is dialled as one, without CloudBurst.
func WithDialer(d *cloudburst.Dialer) grpc.DialOption {
	if d == nil {
		d = new(cloudburst.Dialer)
	}
	return grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		// gRPC passes "unix://absolute-path" or "unix:other-name" for such a target.
		if path, ok := strings.CutPrefix(address, "unix:"); ok {
			return new(net.Dialer).DialContext(ctx, "unix", strings.TrimPrefix(path, "//"))
		}
		return d.DialContext(ctx, "tcp", address)
	})
}

// WithConnectionPool returns the option that gives each call a connection with no
// other call in flight, so that small calls do not queue behind large replies or
// streams. Use it together with [WithDialer].
//
// The client's balancing policy still chooses the backend, and its service config
// applies unchanged. If all connections to that backend are busy, the call opens
// another. It shares the least busy one if there are 16 already, or if the new one
// fails or takes more than 250 ms or half of the call's remaining time. An added
// connection is closed within a minute of its last call.
//
// The pool works under pick_first and every policy that connects through it, such
// as round_robin, weighted_round_robin, least_request and ring_hash. A policy that
// creates its own SubConns gets no pool.
func WithConnectionPool() grpc.DialOption {
	return grpc.WithStatsHandler(&connpool.Option{DialWait: connpool.MaxDialWait})
}

// ListenAndServe listens on address with the default configuration and runs
// s.Serve, whose result it returns.
func ListenAndServe(s *grpc.Server, address string) error {
	l, err := cloudburst.Listen("tcp", address)
	if err != nil {
		return err
	}
	return s.Serve(l)
}

// ClientStats returns the statistics of the connection that carried a call,
// given the client's Dialer and the peer that the [grpc.Peer] call option filled
// in. It reports false if that connection is closed or fell back to TCP.
func ClientStats(d *cloudburst.Dialer, p *peer.Peer) (cloudburst.Stats, bool) {
	if d == nil {
		return cloudburst.Stats{}, false
	}
	return peerStats(d.Lookup, p)
}

// ServerStats returns the statistics of the connection that carries a call,
// given the handler's context and the listener being served. It reports false
// if that connection is closed or is plain TCP.
func ServerStats(ctx context.Context, l net.Listener) (cloudburst.Stats, bool) {
	listener, ok := l.(*cloudburst.Listener)
	if !ok {
		return cloudburst.Stats{}, false
	}
	p, _ := peer.FromContext(ctx)
	return peerStats(listener.Lookup, p)
}

// peerStats goes by addresses, which are all that gRPC reveals of a connection.
func peerStats(lookup func(local, remote net.Addr) (*cloudburst.Conn, bool), p *peer.Peer) (cloudburst.Stats, bool) {
	if p == nil || p.LocalAddr == nil || p.Addr == nil {
		return cloudburst.Stats{}, false
	}
	conn, ok := lookup(p.LocalAddr, p.Addr)
	if !ok {
		return cloudburst.Stats{}, false
	}
	return conn.Stats(), true
}
