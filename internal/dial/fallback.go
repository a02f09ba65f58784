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
	"github.com/cloudburst/cloudburst/internal/sweepmap"
)

const (
	// preferTCPFor is how long an address is tried by TCP first after a fallback.
	preferTCPFor = 30 * time.Second
	// minSweep is the fewest connections that are added between two sweeps.
	minSweep = 64
)

var errNoAnswer = errors.New("no answer")

// fallBack returns the connection to use now that TCP has connected to c.
//
// If a try of c has failed before, the server may have been down and have only just
// started. A listener binds UDP before TCP, so CloudBurst gets one more try then.
// Otherwise every restart would leave pools with TCP connections, which they keep.
func (r *race) fallBack(ctx context.Context, c *candidate, tcp net.Conn) net.Conn {
	r.stopAll()
	if c.tcp.failed || c.udp.failed && !errors.Is(c.udp.err, engine.ErrVersion) {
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
	if first := r.fallbacks.add(c.addr, tcp); first && r.opts.Logger != nil {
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
	f.sweep()
	return f.total, len(f.conns)
}

// fallbacks is a dialer's record of its TCP connections.
type fallbacks struct {
	mu    sync.Mutex
	total uint64
	until sweepmap.Map[netip.AddrPort, time.Time] // when each address stops being tried by TCP first
	// Callers get the *net.TCPConn itself, so nothing tells us when one is closed. The
	// pointers are weak so that the garbage collector still closes one that is dropped.
	conns   []weak.Pointer[net.TCPConn]
	sweepAt int // the length of conns at which to sweep next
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

// add records a connection, and reports whether its address has only now fallen back.
// Using TCP does not renew the preference, so CloudBurst is tried again in time.
func (f *fallbacks) add(addr netip.AddrPort, conn net.Conn) (first bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.total++; len(f.conns) >= f.sweepAt {
		f.sweep()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		f.conns = append(f.conns, weak.Make(tcp))
	}
	now := time.Now()
	if first = !now.Before(f.until.Get(addr)); first {
		f.until.Put(addr, now.Add(preferTCPFor), now.After)
	}
	return first
}

// sweep drops the connections that are closed.
func (f *fallbacks) sweep() {
	f.conns = slices.DeleteFunc(f.conns, func(p weak.Pointer[net.TCPConn]) bool {
		c := p.Value()
		return c == nil || IsClosed(c)
	})
	f.sweepAt = 2*len(f.conns) + minSweep
}

// IsClosed reports whether Close has been called on c.
func IsClosed(c *net.TCPConn) bool {
	raw, err := c.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}
