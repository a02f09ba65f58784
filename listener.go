package cloudburst

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// bindTries bounds the search for a port number that is free for UDP and TCP.
const bindTries = 16

// acceptRetry is the pause after a failed TCP accept, such as for lack of descriptors.
const acceptRetry = 50 * time.Millisecond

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
	backlog int
	tcp     *net.TCPListener // nil without Fallback
	started chan struct{}    // closed once server is set
	left    chan struct{}    // closed when the first Close returns

	// mu guards the rest. Take it after a driver's lock.
	mu        sync.Mutex
	queue     ring.Queue[net.Conn]
	accepts   driver.Gate // for a connection in the queue
	room      driver.Gate // for space in it
	peers     peerTable
	fallbacks uint64
	closed    bool
}

func newListener(cfg Config, n network, addr netip.AddrPort) (*Listener, error) {
	cfg.Logger = driver.GuardLogger(cfg.Logger)
	l := &Listener{
		network: n, budget: engine.NewBudget(cfg.MaxBuffered),
		backlog: cmp.Or(cfg.Backlog, defaultBacklog), started: make(chan struct{}), left: make(chan struct{}),
	}
	l.accepts.Init(&l.mu)
	l.room.Init(&l.mu)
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
		go l.acceptTCP(cfg.Logger)
	}
	return l, nil
}

// listenerHost keeps the driver's callbacks out of Listener's exported methods.
type listenerHost struct {
	listener *Listener
	cfg      Config
	ip       netip.Addr // as asked for
	closing  closeState // shared by all shards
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
	return serverHost{newServerShard(d, &h.cfg, &h.closing), h.listener}
}

func (h *listenerHost) Failed() {
	<-h.listener.started
	h.listener.Close()
}

// serverHost admits the connections of one shard.
type serverHost struct {
	*shard
	listener *Listener
}

func (h serverHost) Admit(ec *engine.Conn) (port uint16, ok bool) {
	l := h.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || l.queue.Len() >= l.backlog {
		return 0, false
	}
	// The port on the wire would come back with the client's very next connection.
	remote, ok := l.peers.free(withRandomPort(ec.Route().Remote.Addr()))
	if !ok {
		return 0, false
	}
	c := newConn(h.shard, l.network, ec)
	local := netip.AddrPortFrom(h.localIP(ec.Route()), addrPort(l.addr).Port())
	c.local, c.remote, c.release, c.accepted = l.network.addr(local), l.network.addr(remote), l.release, true
	l.peers.add(remote, c)
	l.queue.Push(c)
	l.accepts.Open()
	return remote.Port(), true
}

// localIP returns the address that a route leads to, even if its socket is closed.
func (h serverHost) localIP(r engine.Route) netip.Addr {
	return cmp.Or(r.Local, addrPort(h.listener.addr).Addr())
}

// Accept waits for the next connection. It is a [*Conn], or with
// [Config.Fallback] a plain TCP connection.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.next()
		if errors.Is(err, net.ErrClosed) {
			<-l.left // the caller may listen again next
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

// next waits for a connection in the queue, and takes it.
func (l *Listener) next() (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		switch {
		case l.closed:
			return nil, net.ErrClosed
		case l.accepts.Expired():
			return nil, os.ErrDeadlineExceeded
		case l.queue.Len() > 0:
			l.room.Open()
			return l.queue.Pop(), nil
		}
		l.accepts.Wait()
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
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return l.opError("set", net.ErrClosed)
	}
	l.accepts.SetDeadline(t)
	return nil
}

// Close stops accepting, and resets the connections that wait for Accept.
// Accepted connections go on, and this process can listen on the address again at
// once. Another process can a few round trips later, when the clients have moved to a
// private port, or else when the last connection has ended; see
// [Config.DisableMigration]. A blocked Accept returns when Close does.
func (l *Listener) Close() error {
	waiting, ok := l.shut()
	if !ok {
		return l.opError("close", net.ErrClosed)
	}
	defer close(l.left)
	l.server.Close()
	for _, conn := range waiting {
		l.discard(conn)
	}
	if l.unused() {
		l.awaitPort()
	}
	return nil
}

// shut marks the listener closed, if it is not, and empties its queue.
func (l *Listener) shut() (waiting []net.Conn, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, false
	}
	l.closed = true
	if l.tcp != nil {
		l.tcp.Close()
	}
	for l.queue.Len() > 0 {
		waiting = append(waiting, l.queue.Pop())
	}
	l.accepts.Open()
	l.room.Open()
	return waiting, true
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
	switch c := conn.(type) {
	case *Conn:
		c.driver.Lock()
		defer c.driver.Unlock()
		c.engine.Abort()
		c.driver.FlushNow()
		l.forget(c)
	case interface{ SetLinger(int) error }:
		_ = c.SetLinger(0) // it fails only if the peer is gone already
		conn.Close()
	}
}

func (l *Listener) forget(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.peers.remove(c)
}

// unused reports that the application has closed the listener and every connection.
func (l *Listener) unused() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.closed && len(l.peers.conns) == 0
}

// release hears of a connection's Close. It may let go of the driver's lock for a while.
func (l *Listener) release(c *Conn) {
	if l.forget(c); l.unused() && c.engine.Unacked() == 0 {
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
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.peers.conns[addrPort(remote)]; c != nil && addrPort(c.local) == addrPort(local) {
		return c, true
	}
	return nil, false
}

// Stats returns the listener's totals. It takes time in proportion to the open
// connections.
func (l *Listener) Stats() Totals {
	totals, offloads := l.server.Totals()
	l.mu.Lock()
	defer l.mu.Unlock()
	return newTotals(totals, l.budget, Offloads(offloads), l.fallbacks)
}

func (l *Listener) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: string(l.network), Addr: l.addr, Err: err}
}

// acceptTCP moves TCP connections into the accept queue until the listener closes.
func (l *Listener) acceptTCP(logger *slog.Logger) {
	var warned time.Time
	for {
		tcp, err := l.tcp.AcceptTCP()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if logger != nil && time.Since(warned) >= driver.WarnInterval {
				warned = time.Now()
				logger.Warn("cannot accept a TCP connection", slog.String("error", err.Error()))
			}
			time.Sleep(acceptRetry)
		case !l.queueTCP(tcp):
			l.discard(tcp)
		}
	}
}

// queueTCP waits for room in the queue, and reports whether it added the connection.
func (l *Listener) queueTCP(tcp *net.TCPConn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.closed && l.queue.Len() >= l.backlog {
		l.room.Wait()
	}
	conn, ok := l.peers.addTCP(tcp)
	if !ok || l.closed {
		return false
	}
	l.fallbacks++
	l.queue.Push(conn)
	l.accepts.Open()
	return true
}
