package dial

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
	"weak"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/sweepmap"
)

// preferTCPFor is how long an address is tried by TCP first after a fallback.
const preferTCPFor = 30 * time.Second

var errNoAnswer = errors.New("no answer")

// dialTCP connects from the first local address that works, among those that CloudBurst
// would use for addr.
func (d *Dialer) dialTCP(ctx context.Context, addr netip.AddrPort) (conn net.Conn, err error) {
	var locals []netip.Addr
	for _, r := range engine.RoutesFor(d.opts.Routes, addr.Addr()) {
		local, meant := cmp.Or(r.Local, d.opts.Local), r.For.IsValid() || cmp.Or(r.Remote, addr.Addr()) == addr.Addr()
		if meant && canReach(local, addr) && !slices.Contains(locals, local) {
			locals = append(locals, local)
		}
	}
	if locals == nil {
		locals = append(locals, d.opts.Local)
	}
	for _, local := range locals {
		dialer := net.Dialer{Control: d.opts.Control}
		if local.IsValid() {
			dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))
		}
		if conn, err = dialer.DialContext(ctx, "tcp", addr.String()); err == nil {
			break
		}
	}
	return conn, errno.WithoutOp(err)
}

// fallBack returns the connection to use now that TCP has connected to c.
//
// If a try of c has failed before, the server may have been down and have only just
// started. A listener binds UDP before TCP, so CloudBurst gets one more try then.
// Otherwise every restart would leave pools with TCP connections, which they keep.
func (r *race) fallBack(ctx context.Context, c *candidate, tcp net.Conn) net.Conn {
	r.stopAll()
	if r.both && (c.tcp.failed || c.udp.failed && !errors.Is(c.udp.err, engine.ErrVersion)) {
		if conn := r.retryUDP(ctx, c.addr); conn != nil {
			tcp.Close()
			r.fallbacks.forget(c.addr)
			return conn
		}
	}
	r.noteFallback(ctx, c, tcp)
	return tcp
}

// retryUDP returns a CloudBurst connection if the server answers soon, or else nil.
func (r *race) retryUDP(ctx context.Context, addr netip.AddrPort) net.Conn {
	soon, cancel := context.WithTimeout(ctx, protocolDelay)
	defer cancel()
	release, err := r.transport.Reach(soon, addr)
	if err != nil {
		return nil
	}
	defer release()
	conn, _ := r.transport.Open(ctx, r.network, addr, protocolDelay) // on an error the caller has TCP
	return conn
}

// noteFallback counts a TCP connection that is handed out, and logs the first to its address.
func (r *race) noteFallback(ctx context.Context, c *candidate, tcp net.Conn) {
	r.fallbacks.add(tcp.(*net.TCPConn))
	if !r.tcpOnly && r.fallbacks.prefer(c.addr) && r.opts.Logger != nil {
		r.opts.Logger.LogAttrs(ctx, slog.LevelInfo, "falling back to TCP",
			slog.String("peer", c.addr.String()), slog.String("cause", cmp.Or(c.udp.err, errNoAnswer).Error()))
	}
}

// Fallbacks returns how many TCP connections the dialer has handed out, and how many of
// them are open. It takes time in proportion to the latter.
func (d *Dialer) Fallbacks() (total uint64, open int) {
	f := &d.fallbacks
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.conns.Count()
}

// fallbacks is a dialer's record of its TCP connections.
type fallbacks struct {
	mu    sync.Mutex
	until sweepmap.Map[netip.AddrPort, time.Time] // when each address stops being tried by TCP first
	conns TCPConns[uint64]                        // by serial number
}

func (f *fallbacks) prefersTCP(addr netip.AddrPort) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return time.Now().Before(f.until.Get(addr))
}

func (f *fallbacks) forget(addr netip.AddrPort) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.until.Delete(addr)
}

// prefer has addr tried by TCP first, and reports whether that is new. Using TCP does not
// renew the preference, so CloudBurst is tried again in time.
func (f *fallbacks) prefer(addr netip.AddrPort) (first bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if first = !now.Before(f.until.Get(addr)); first {
		f.until.Put(addr, now.Add(preferTCPFor), now.After)
	}
	return first
}

func (f *fallbacks) add(conn *net.TCPConn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.conns.Add(f.conns.total, conn)
}

// TCPConns records the TCP connections that a dialer or a listener has handed out. The zero
// value is empty.
//
// Callers get the *net.TCPConn itself, so nothing tells us when one is closed. The pointers
// are weak so that the garbage collector still closes one that is dropped.
type TCPConns[K comparable] struct {
	total uint64
	conns sweepmap.Map[K, weak.Pointer[net.TCPConn]]
}

// Add records a connection under a key.
func (t *TCPConns[K]) Add(key K, conn *net.TCPConn) {
	t.total++
	t.conns.Put(key, weak.Make(conn), isClosed)
}

// Has reports whether a connection with that key is open.
func (t *TCPConns[K]) Has(key K) bool { return !isClosed(t.conns.Get(key)) }

// Count returns how many were ever added, and how many are open.
func (t *TCPConns[K]) Count() (total uint64, open int) {
	t.conns.Sweep(isClosed)
	return t.total, t.conns.Len()
}

func isClosed(p weak.Pointer[net.TCPConn]) bool {
	c := p.Value()
	if c == nil {
		return true
	}
	raw, err := c.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}
