package cloudburst

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/accept"
	"github.com/cloudburst/cloudburst/internal/dial"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// bindTries bounds the search for a port number that is free for UDP and TCP.
const bindTries = 16

// releaseWait is how long the last Close on a listener waits for its port to be free,
// so that the caller can bind it again.
const releaseWait = 100 * time.Millisecond

// Listen announces on a local address, as [net.Listen] does. The network is
// "tcp", "tcp4", "tcp6", "udp", "udp4" or "udp6". The port is a UDP port under
// any of them; the name selects the address family and the type of addresses.
// The result is a [*Listener].
func Listen(network, address string) (net.Listener, error) {
	return new(ListenConfig).Listen(context.Background(), network, address)
}

// ListenConfig holds the options for listening. The zero value is ready to use.
type ListenConfig struct {
	Config

	// Control, if not nil, is called for each socket before it is bound, as in
	// [net.ListenConfig]. That includes the TCP one, and those opened later for further
	// cores and for a private port. The rules of [Dialer.Control] apply. If it sets
	// SO_REUSEPORT, the listener uses one core. Ports that are taken over from a closed
	// listener of this process keep their options.
	Control func(network, address string, c syscall.RawConn) error
}

// Listen is like the function [Listen]. The context only bounds name resolution.
func (lc *ListenConfig) Listen(ctx context.Context, network, address string) (net.Listener, error) {
	fail := func(addr net.Addr, err error) (net.Listener, error) {
		return nil, &net.OpError{Op: "listen", Net: network, Addr: addr, Err: err}
	}
	n, err := dial.ParseNetwork(network)
	if err = cmp.Or(err, lc.validate()); err != nil {
		return fail(nil, err)
	}
	addrs, err := n.Resolve(ctx, nil, cmp.Or(address, ":0"))
	if err != nil {
		return fail(nil, err)
	}
	// Like package net, prefer a name's IPv4 address.
	addr := addrs[max(0, slices.IndexFunc(addrs, func(a netip.AddrPort) bool { return a.Addr().Is4() }))]
	for try := 1; ; try++ {
		l, err := lc.listen(n, addr, nil, nil)
		if err == nil {
			return l, nil
		}
		if addr.Port() != 0 || !lc.Fallback || !driver.BindFailed(err) || try == bindTries {
			return fail(n.Addr(addr), err)
		}
	}
}

// FileListener listens on copies of sockets that are open already, as [net.FileListener]
// does, such as those of systemd's socket activation. The caller closes the files, which
// does not affect the listener.
//
// The first is a bound UDP socket. The second is nil, or a listening TCP socket that is
// served as under [Config.Fallback]. Control is called for neither. The result is a
// [*Listener] of the network "tcp", which uses one core.
func (lc *ListenConfig) FileListener(udpFile, tcpFile *os.File) (net.Listener, error) {
	fail := func(err error) (net.Listener, error) {
		return nil, &net.OpError{Op: "file", Net: "file+net", Err: errno.WithoutOp(err)}
	}
	addr, err := udp.BoundAddr(udpFile)
	if err = cmp.Or(err, lc.validate()); err != nil {
		return fail(err)
	}
	l, err := lc.listen("tcp", addr, udpFile, tcpFile)
	if err != nil {
		return fail(err)
	}
	return l, nil
}

// Listener is a CloudBurst [net.Listener]. It is safe for concurrent use.
type Listener struct {
	server  *driver.Listener
	budget  *engine.Budget
	network dial.Network
	addr    net.Addr
	queue   *accept.Queue
	tcp     *net.TCPListener // nil without a fallback
	closed  chan struct{}    // closed when the first Close returns
}

// listen starts a listener on addr. The files may be nil, and are otherwise its sockets.
func (lc *ListenConfig) listen(n dial.Network, addr netip.AddrPort, udpFile, tcpFile *os.File) (_ *Listener, err error) {
	cfg, control, started := lc.forEngine(), driver.GuardControl(lc.Control), make(chan struct{})
	l := &Listener{
		network: n, budget: cfg.Budget, queue: accept.NewQueue(cmp.Or(lc.Backlog, defaultBacklog)),
		closed: make(chan struct{}),
	}
	l.server, err = driver.Listen(driver.ListenConfig{
		Network: n.As("udp"), Addr: addr, Socket: udpFile, Ports: lc.otherPorts(addr.Port()), Control: control, Engine: cfg,
		Bound: func(bound netip.AddrPort) (err error) {
			if l.addr = n.Addr(bound); lc.Fallback || tcpFile != nil {
				l.tcp, err = accept.ListenTCP(n, netip.AddrPortFrom(addr.Addr(), bound.Port()), control, tcpFile)
			}
			return err
		},
		Host: func(d *driver.Driver) server.Host { return serverHost{d, l} },
		Failed: func() {
			<-started
			l.Close()
		},
	})
	if err != nil {
		return nil, err
	}
	close(started)
	if l.tcp != nil {
		go l.queue.ServeTCP(l.tcp, cfg.Logger)
	}
	return l, nil
}

// serverHost admits the connections of one shard.
type serverHost struct {
	*driver.Driver
	listener *Listener
}

func (h serverHost) Admit(ec *engine.Conn) (port uint16, ok bool) {
	l, route := h.listener, ec.Route()
	return l.queue.Add(route.Remote.Addr(), func(remote netip.AddrPort) net.Conn {
		c, bound := wrapConn(h.NewConn(ec), l.network), addrPort(l.addr)
		local := netip.AddrPortFrom(cmp.Or(route.Local, bound.Addr()), bound.Port())
		c.local, c.remote, c.release = l.network.Addr(local), l.network.Addr(remote), l.release
		return c
	})
}

// Accept waits for the next connection. It is a [*Conn], or with
// [Config.Fallback] a plain TCP connection.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.queue.Next()
		if errors.Is(err, net.ErrClosed) {
			<-l.closed // the caller may listen again next
		}
		if err != nil {
			return nil, l.opError("accept", err)
		}
		if !abandoned(conn) {
			return conn, nil
		}
		l.discard(conn)
	}
}

// abandoned reports a dial that was given up before we got to it.
func abandoned(conn net.Conn) bool {
	c, ok := conn.(*Conn)
	if !ok {
		return false
	}
	c.driver.Lock()
	defer c.driver.Unlock()
	return c.engine.Abandoned()
}

// SetDeadline sets the deadline of Accept, as [net.TCPListener.SetDeadline] does.
// The zero time means none.
func (l *Listener) SetDeadline(t time.Time) error {
	if err := l.queue.SetDeadline(t); err != nil {
		return l.opError("set", err)
	}
	return nil
}

// Close stops accepting, and resets the connections that wait for Accept.
// Accepted connections go on, and this process can listen on the address again at
// once. Another process can a few round trips later, when the clients have moved to a
// private port, or else when the last connection has ended; see
// [Config.DisableMigration]. A blocked Accept returns when Close does.
func (l *Listener) Close() error {
	waiting, ok := l.queue.Close()
	if !ok {
		return l.opError("close", net.ErrClosed)
	}
	defer close(l.closed)
	if l.tcp != nil {
		l.tcp.Close()
	}
	l.server.Close()
	for _, conn := range waiting {
		l.discard(conn)
	}
	l.awaitPort()
	return nil
}

// Shutdown closes the listener, if it is open, and waits until all its CloudBurst
// connections are over: closed and delivered, or failed. The process can then exit
// without losing a byte. It closes no accepted connection itself.
//
// If ctx ends first, Shutdown returns its error, wrapped, and delivery goes on.
func (l *Listener) Shutdown(ctx context.Context) error {
	l.Close()
	select {
	case <-l.server.Done():
	case <-ctx.Done():
	}
	select {
	case <-l.server.Done():
		return nil
	default:
		return l.opError("close", ctx.Err())
	}
}

// discard resets a connection that the application never saw.
func (l *Listener) discard(conn net.Conn) {
	c, ok := conn.(*Conn)
	if !ok {
		accept.ResetTCP(conn)
		return
	}
	c.driver.Lock()
	defer c.driver.Unlock()
	c.engine.Abort()
	c.driver.FlushNow()
	l.queue.Release(addrPort(c.remote))
}

// release hears of a connection's Close.
func (l *Listener) release(c *Conn) {
	l.queue.Release(addrPort(c.remote))
	c.driver.Lock()
	delivered := c.engine.Unacked() == 0
	c.driver.Unlock()
	if delivered {
		l.awaitPort()
	}
}

// awaitPort gives the peers a moment to confirm the last closes, so that the caller
// finds the port free. It does not wait while the listener or a connection is open, nor
// for a peer that has stopped answering.
func (l *Listener) awaitPort() {
	if !l.queue.Unused() || l.server.Stalled() {
		return
	}
	select {
	case <-l.server.Done():
	case <-time.After(releaseWait):
	}
}

// Addr returns the listener's address, as a [*net.TCPAddr] or a [*net.UDPAddr].
func (l *Listener) Addr() net.Addr { return l.addr }

// Lookup returns the open connection with the given addresses. It serves layers
// that show only addresses, such as gRPC's peer.Peer.
func (l *Listener) Lookup(local, remote net.Addr) (*Conn, bool) {
	if c, ok := l.queue.Lookup(addrPort(remote)).(*Conn); ok && addrPort(c.local) == addrPort(local) {
		return c, true
	}
	return nil, false
}

// Stats returns the listener's totals. It takes time in proportion to the open
// connections.
func (l *Listener) Stats() Totals {
	fallbacks, open := l.queue.Fallbacks()
	return newTotals(l.server.Totals(), l.budget, fallbacks, open)
}

func (l *Listener) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: string(l.network), Addr: l.addr, Err: err}
}
