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
	f.conns.Sweep(isGone)
	return f.total, f.conns.Len()
}

// fallbacks is a dialer's record of its TCP connections.
type fallbacks struct {
	mu    sync.Mutex
	total uint64
	until sweepmap.Map[netip.AddrPort, time.Time] // when each address stops being tried by TCP first
	// Callers get the *net.TCPConn itself, so nothing tells us when one is closed. The
	// pointers are weak so that the garbage collector still closes one that is dropped.
	conns sweepmap.Map[uint64, weak.Pointer[net.TCPConn]] // by serial number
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
	f.total++
	f.conns.Put(f.total, weak.Make(conn), isGone)
}

func isGone(p weak.Pointer[net.TCPConn]) bool {
	c := p.Value()
	return c == nil || IsClosed(c)
}

// IsClosed reports whether Close has been called on c.
func IsClosed(c *net.TCPConn) bool {
	raw, err := c.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}
