// Package dial turns a network and an address into one connection. It resolves names
// as package net does, races the addresses of a name, and falls back to TCP. It opens
// CloudBurst connections through a [Transport], and knows nothing of their shards.
package dial

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http/httptrace"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// Transport opens CloudBurst connections. Its methods and their errors are those of
// [driver.Dialer]: engine.ErrTimeout says that the server is silent.
type Transport interface {
	// Reach waits for an answer from the server, without asking it for a connection.
	Reach(ctx context.Context, addr netip.AddrPort) (release func(), err error)
	// Open asks for a connection, and gives up after about maxSilence without an answer.
	Open(ctx context.Context, n Network, addr netip.AddrPort, maxSilence time.Duration) (net.Conn, error)
}

// Options configure a Dialer.
type Options struct {
	Timeout        time.Duration     // of every dial, unless it is 0
	DefaultTimeout time.Duration     // of a dial that has no other limit
	Resolver       *net.Resolver     // nil means net.DefaultResolver
	Fallback       bool              // also try TCP
	Control        udp.Control       // for TCP sockets; may be nil
	Local          netip.Addr        // the source address; zero: any
	Routes         []engine.AddrPair // their local addresses take the place of Local
	Logger         *slog.Logger      // may be nil
}

// Dialer dials by name. It is safe for concurrent use.
type Dialer struct {
	TCPOnly atomic.Bool // dials that start now try nothing else

	opts      Options
	transport Transport
	fallbacks fallbacks
}

// New returns a dialer that opens its CloudBurst connections with t.
func New(t Transport, opts Options) *Dialer { return &Dialer{opts: opts, transport: t} }

// Dial connects to one address of host:port. Its errors are of type *net.OpError.
func (d *Dialer) Dial(ctx context.Context, n Network, address string) (net.Conn, error) {
	if _, bounded := ctx.Deadline(); d.opts.Timeout != 0 || !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, cmp.Or(d.opts.Timeout, d.opts.DefaultTimeout))
		defer cancel()
	}
	trace := httptrace.ContextClientTrace(ctx)
	addrs, err := n.Resolve(withoutConnectHooks(ctx, trace), d.opts.Resolver, address)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: string(n), Err: err}
	}
	addrs = slices.DeleteFunc(n.dialable(addrs), func(a netip.AddrPort) bool { return !canReach(d.opts.Local, a) })
	if len(addrs) == 0 {
		return nil, &net.OpError{Op: "dial", Net: string(n), Err: &net.AddrError{Err: "no suitable address found", Addr: d.opts.Local.String()}}
	}
	return newRace(d, n, addrs, trace).run(ctx)
}

// canReach reports whether local is zero, or of the address family of remote.
func canReach(local netip.Addr, remote netip.AddrPort) bool {
	return !local.IsValid() || local.Is4() == remote.Addr().Is4()
}

// withoutConnectHooks keeps the resolver's own dials from firing the httptrace hooks.
func withoutConnectHooks(ctx context.Context, trace *httptrace.ClientTrace) context.Context {
	if trace == nil {
		return ctx
	}
	return httptrace.WithClientTrace(valueless{ctx}, &httptrace.ClientTrace{DNSStart: trace.DNSStart, DNSDone: trace.DNSDone})
}

// valueless is a context without its values, and so without httptrace hooks.
type valueless struct{ context.Context }

func (valueless) Value(any) any { return nil }

// opError gives the cause of a failed dial the shape that it has in package net.
func (r *race) opError(addr netip.AddrPort, err error) error {
	switch {
	case errors.Is(err, driver.ErrBacklog):
		err = timeoutError("the server answers but does not accept; its backlog may be full")
	case errors.Is(err, context.DeadlineExceeded) && r.tcpOnly:
		err = timeoutError("no answer over TCP from the server")
	case errors.Is(err, context.DeadlineExceeded):
		err = timeoutError("no answer over UDP from the server")
	}
	return &net.OpError{Op: "dial", Net: string(r.network), Addr: r.network.Addr(addr), Err: driver.Errno("connect", err)}
}

// isSilence reports whether an attempt has ended for want of any answer.
func isSilence(err error) bool {
	return errors.Is(err, engine.ErrTimeout) || errors.Is(err, context.DeadlineExceeded)
}

// timeoutError ends a dial whose time has run out, and says what is known of the reason.
type timeoutError string

func (e timeoutError) Error() string { return "i/o timeout: " + string(e) }
func (timeoutError) Timeout() bool   { return true }
func (timeoutError) Temporary() bool { return true }

func (timeoutError) Is(target error) bool {
	return target == context.DeadlineExceeded || target == os.ErrDeadlineExceeded
}
