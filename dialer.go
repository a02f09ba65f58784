package cloudburst

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// defaultDialer lets the callers of Dial share sockets.
var defaultDialer Dialer

// Dial connects to a CloudBurst listener, as [net.Dial] does to a TCP one. See
// [Listen] for the networks. The result is a [*Conn].
func Dial(network, address string) (net.Conn, error) { return defaultDialer.Dial(network, address) }

// Dialer holds the options for connecting. The zero value is ready to use, and
// it is safe for concurrent use.
//
// Reuse a Dialer: all its servers share a few sockets, and its connections to one
// server share what is known of the paths, and a congestion window. It needs no
// closing, because sockets and goroutines go soon after the last connection. It must
// not be copied or changed after its first use.
type Dialer struct {
	Config

	// Timeout bounds a dial, name resolution included. Zero means
	// [Config.PeerTimeout], unless the context has a deadline.
	Timeout time.Duration

	// LocalAddr is the source address, as in [net.Dialer], wherever a [Route] names none.
	// It is nil, a [*net.TCPAddr] or a [*net.UDPAddr]. Its port must be 0, since each path
	// has its own.
	LocalAddr net.Addr

	// Resolver looks up host names. Nil means [net.DefaultResolver].
	Resolver *net.Resolver

	// Control, if not nil, is called for each socket before it is bound, as in
	// [net.Dialer]. That includes TCP sockets, and those opened later for new paths. The
	// network is the socket's own, such as "udp6" for one of both families. The address is
	// the first server that it is for: UDP sockets are shared, so Control is called several
	// times for some dials, and not at all for others.
	//
	// Other connections wait while Control runs, so it must not call this package. If it
	// returns an error, panics or takes over a second, the socket is not used, and a dial
	// that is left without any fails with that error.
	Control func(network, address string, c syscall.RawConn) error

	mu     sync.Mutex // guards conns, and the first setting of the rest
	conns  map[connKey]*Conn
	budget *engine.Budget
	shards *driver.Dialer
	dialer *dial.Dialer
}

type connKey struct{ local, remote netip.AddrPort }

// start sets the dialer up at its first dial, and returns the part that dials by name.
func (d *Dialer) start() *dial.Dialer {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.dialer != nil {
		return d.dialer
	}
	cfg, control := d.forEngine(), driver.GuardControl(d.Control)
	cfg.ServerPorts, cfg.FullHellos = d.otherPorts(0), d.Fallback
	if ip := addrPort(d.LocalAddr).Addr(); !ip.IsUnspecified() {
		cfg.Local = ip
	}
	d.conns, d.budget, d.shards = make(map[connKey]*Conn), cfg.Budget, driver.NewDialer(cfg, control)
	d.dialer = dial.New(transport{d.shards, d}, dial.Options{
		Timeout: d.Timeout, DefaultTimeout: cfg.PeerTimeout, Fallback: d.Fallback, Logger: cfg.Logger,
		Resolver: d.Resolver, Control: control, Local: cfg.Local, Routes: cfg.Routes,
	})
	return d.dialer
}

func (d *Dialer) validate() error {
	if a, ok := d.LocalAddr.(interface{ AddrPort() netip.AddrPort }); d.LocalAddr != nil && (!ok || a.AddrPort().Port() != 0) {
		return errors.New("cloudburst: Dialer.LocalAddr must be a TCP or UDP address with port 0")
	}
	return d.Config.validate()
}

// SetTCPOnly makes the dials that start from now on use plain TCP, or CloudBurst again.
// Open connections stay as they are. The server needs [Config.Fallback], but the dialer
// does not. It may be called at any time, and counts as a use of the dialer.
func (d *Dialer) SetTCPOnly(on bool) { d.start().TCPOnly.Store(on) }

// started reports whether the dialer has been set up.
func (d *Dialer) started() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.dialer != nil
}

// Dial is [Dialer.DialContext] with the background context.
func (d *Dialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, address)
}

// DialContext connects to the address, and tries each IP address of a host name.
// Once it has returned, ctx has no effect on the connection. The result is a
// [*Conn], or with [Config.Fallback] or [Dialer.SetTCPOnly] perhaps a
// [*net.TCPConn].
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	n, err := dial.ParseNetwork(network)
	if err = cmp.Or(err, d.validate()); err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	return d.start().Dial(ctx, n, address)
}

// transport keeps the methods of dial.Transport out of Dialer's exported ones.
type transport struct {
	*driver.Dialer
	owner *Dialer
}

func (t transport) Open(ctx context.Context, n dial.Network, addr netip.AddrPort, maxSilence time.Duration) (net.Conn, error) {
	d := t.owner
	dialed, err := t.Dial(ctx, addr, maxSilence)
	if err != nil {
		return nil, err
	}
	c, key := wrapConn(dialed.Conn, n), connKey{dialed.Local, addr}
	c.local, c.remote = n.Addr(key.local), n.Addr(addr)
	c.release = func(*Conn) {
		dialed.Release()
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.conns[key] == c {
			delete(d.conns, key)
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.conns[key] = c
	return c, nil
}

// Shutdown waits until the servers have everything that was written to the dialer's
// connections, closed or open, and the end of each stream that has one. The process
// can then exit without losing a byte. Shutdown closes nothing, and the dialer can
// still be used.
//
// A connection that is reset, or whose server is given up as dead, is not waited for any
// longer and causes no error. [Totals.Undelivered] counts those that lost bytes, and
// [Conn.WaitDelivered] gives the reason for each.
//
// If ctx ends first, Shutdown returns its error, wrapped, and delivery goes on.
func (d *Dialer) Shutdown(ctx context.Context) error {
	if !d.started() {
		return nil
	}
	if err := d.shards.Shutdown(ctx); err != nil {
		return &net.OpError{Op: "close", Net: "udp", Err: err}
	}
	return nil
}

// Lookup returns the open connection with the given addresses. It serves layers
// that show only addresses, such as gRPC's peer.Peer.
func (d *Dialer) Lookup(local, remote net.Addr) (*Conn, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c, ok := d.conns[connKey{addrPort(local), addrPort(remote)}]
	return c, ok
}
