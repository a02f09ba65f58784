package cloudburst

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"sync"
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
	d.conns, d.budget = make(map[connKey]*Conn), engine.NewBudget(d.MaxBuffered)
	logger := driver.GuardLogger(d.Logger)
	d.shards = driver.NewDialer(driver.DialConfig{
		Options:  driver.Options{DSCP: d.DSCP, Logger: logger},
		OneShard: d.Burst != nil, // its one pace must hold for the host's link
		Engine: func() engine.Config {
			cfg := d.forEngine(d.budget)
			cfg.ServerPorts, cfg.FullHellos = d.otherPorts(0), d.Fallback
			return cfg
		},
	})
	d.dialer = dial.New(transport{d}, dial.Options{
		Timeout: d.Timeout, DefaultTimeout: d.peerTimeout(), Fallback: d.Fallback, Logger: logger,
	})
	return d.dialer
}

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
// [*Conn], or with [Config.Fallback] perhaps a [*net.TCPConn].
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	n, err := dial.ParseNetwork(network)
	if err = cmp.Or(err, d.validate()); err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	return d.start().Dial(ctx, n, address)
}

// transport keeps the methods of dial.Transport out of Dialer's exported ones.
type transport struct{ d *Dialer }

func (t transport) Reach(ctx context.Context, addr netip.AddrPort) (release func(), err error) {
	return t.d.shards.Reach(ctx, addr)
}

func (t transport) Open(ctx context.Context, n dial.Network, addr netip.AddrPort, maxSilence time.Duration) (net.Conn, error) {
	d := t.d
	dialed, err := d.shards.Dial(ctx, addr, maxSilence)
	if err != nil {
		return nil, err
	}
	c, key := wrapConn(dialed.Conn, network(n)), connKey{dialed.Local, addr}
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
