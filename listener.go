package cloudburst

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cloudburst/cloudburst/internal/accept"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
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
}

// Listen is like the function [Listen]. The context only bounds name resolution.
func (lc *ListenConfig) Listen(ctx context.Context, network, address string) (net.Listener, error) {
	fail := func(addr net.Addr, err error) (net.Listener, error) {
		return nil, &net.OpError{Op: "listen", Net: network, Addr: addr, Err: err}
	}
	n, err := parseNetwork(network)
	if err = cmp.Or(err, lc.validate()); err != nil {
		return fail(nil, err)
	}
	addrs, err := n.resolve(ctx, cmp.Or(address, ":0"))
	if err != nil {
		return fail(nil, err)
	}
	// Like package net, prefer a name's IPv4 address.
	addr := addrs[max(0, slices.IndexFunc(addrs, func(a netip.AddrPort) bool { return a.Addr().Is4() }))]
	for try := 1; ; try++ {
		l, err := newListener(lc.Config, n, addr)
		if err == nil {
			return l, nil
		}
		if addr.Port() != 0 || !lc.Fallback || try == bindTries {
			return fail(n.addr(addr), err)
		}
	}
}

// Listener is a CloudBurst [net.Listener]. It is safe for concurrent use.
type Listener struct {
	server  *driver.Listener
	budget  *engine.Budget
	network network
	addr    net.Addr
	queue   *accept.Queue
	tcp     *net.TCPListener // nil without Fallback
	started chan struct{}    // closed once server is set
	closed  chan struct{}    // closed when the first Close returns

	undelivered atomic.Uint64 // for [Totals.Undelivered]
}

func newListener(cfg Config, n network, addr netip.AddrPort) (*Listener, error) {
	cfg.Logger = driver.GuardLogger(cfg.Logger)
	l := &Listener{
		network: n, budget: engine.NewBudget(cfg.MaxBuffered), queue: accept.NewQueue(cmp.Or(cfg.Backlog, defaultBacklog)),
		started: make(chan struct{}), closed: make(chan struct{}),
	}
	listen := driver.ListenConfig{
		Options: driver.Options{DSCP: cfg.DSCP, Logger: cfg.Logger},
		Network: n.as("udp"), Addr: addr, Ports: cfg.otherPorts(addr.Port()), Engine: cfg.forEngine(l.budget),
	}
	var err error
	if l.server, err = driver.Listen(listen, &listenerHost{listener: l, cfg: cfg, ip: addr.Addr()}); err != nil {
		return nil, err
	}
	close(l.started)
	if l.tcp != nil {
		go l.queue.ServeTCP(l.tcp, cfg.Logger)
	}
	return l, nil
}

// listenerHost keeps the driver's callbacks out of Listener's exported methods.
type listenerHost struct {
	listener *Listener
	cfg      Config
	ip       netip.Addr // as asked for
}

func (h *listenerHost) Bound(addr netip.AddrPort) (err error) {
	l := h.listener
	l.addr = l.network.addr(addr)
	if h.cfg.Fallback {
		l.tcp, err = net.ListenTCP(l.network.as("tcp"), net.TCPAddrFromAddrPort(netip.AddrPortFrom(h.ip, addr.Port())))
	}
	return withoutOp(err)
}

func (h *listenerHost) Shard(d *driver.Driver) server.Host {
	return serverHost{driver.NewConnSet(d, h.cfg.peerTimeout(), &h.listener.undelivered), h.listener}
}

func (h *listenerHost) Failed() {
	<-h.listener.started
	h.listener.Close()
}

// serverHost admits the connections of one shard.
type serverHost struct {
	*driver.ConnSet
	listener *Listener
}

func (h serverHost) Admit(ec *engine.Conn) (port uint16, ok bool) {
	l, route := h.listener, ec.Route()
	return l.queue.Add(route.Remote.Addr(), func(remote netip.AddrPort) net.Conn {
		c, bound := wrapConn(h.NewConn(ec), l.network), addrPort(l.addr)
		local := netip.AddrPortFrom(cmp.Or(route.Local, bound.Addr()), bound.Port())
		c.local, c.remote, c.release, c.accepted = l.network.addr(local), l.network.addr(remote), l.release, true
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
	if l.queue.Unused() {
		l.awaitPort()
	}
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

// release hears of a connection's Close. It may let go of the driver's lock for a while.
func (l *Listener) release(c *Conn) {
	if l.queue.Release(addrPort(c.remote)); l.queue.Unused() && c.engine.Unacked() == 0 {
		c.driver.Unlock()
		defer c.driver.Lock()
		l.awaitPort()
	}
}

// awaitPort gives the peers a moment to confirm the last closes, so that the caller
// finds the port free. It does not wait for a peer that has stopped answering.
func (l *Listener) awaitPort() {
	if l.server.Stalled() {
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
	sum, offloads := l.server.Totals()
	fallbacks, open := l.queue.Fallbacks()
	totals := newTotals(sum, l.budget, Offloads(offloads), fallbacks)
	totals.FallbackConns, totals.Undelivered = open, l.undelivered.Load()
	return totals
}

func (l *Listener) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: string(l.network), Addr: l.addr, Err: err}
}
