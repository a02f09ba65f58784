// Package rig sets up listeners, connections and relays on real sockets for the
// tests of the public API. What it opens is closed when the test ends.
package rig

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

// Patience is how long a test waits for what must happen. It only turns a hang
// into a failure, so it is far above what a loaded machine needs.
const Patience = 20 * time.Second

// Context returns a context that ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits until what is described holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		require.Less(t, time.Since(start), Patience, "still waiting until %s", what)
	}
}

// Within checks a promised bound on time. A loaded machine can stall any one
// attempt, so the best of several counts.
func Within(t testing.TB, bound time.Duration, attempt func() time.Duration) {
	t.Helper()
	var took []time.Duration
	for range 5 {
		if took = append(took, attempt()); took[len(took)-1] < bound {
			t.Logf("took %v; the bound is %v", took, bound)
			return
		}
	}
	t.Fatalf("took %v; the bound is %v", took, bound)
}

// Listen listens on a free port of the IPv4 loopback address.
func Listen(t testing.TB, cfg cloudburst.Config) *cloudburst.Listener {
	t.Helper()
	return ListenOnHost(t, cfg, "127.0.0.1")
}

// ListenOnHost listens on a free port of the host. No client is given that port, so a
// test can close the listener and listen there again.
func ListenOnHost(t testing.TB, cfg cloudburst.Config, host string) *cloudburst.Listener {
	t.Helper()
	lc := cloudburst.ListenConfig{Config: cfg}
	var l net.Listener
	var err error
	// The error for a port in use differs between systems, so any error leads to the next port.
	for range 100 {
		if l, err = lc.Listen(t.Context(), "tcp", nextServerAddress(host)); err == nil {
			break
		}
	}
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l.(*cloudburst.Listener)
}

// ListenOn listens on the given address.
func ListenOn(t testing.TB, cfg cloudburst.Config, network, address string) *cloudburst.Listener {
	t.Helper()
	l, err := (&cloudburst.ListenConfig{Config: cfg}).Listen(t.Context(), network, address)
	require.NoError(t, err)
	t.Cleanup(func() { l.Close() })
	return l.(*cloudburst.Listener)
}

// Dial returns a connection whose deadline is Patience away.
func Dial(t testing.TB, d *cloudburst.Dialer, address string) net.Conn {
	t.Helper()
	c, err := d.DialContext(Context(t), "tcp", address)
	require.NoError(t, err)
	return Keep(t, c)
}

// Accept returns the next connection, with a deadline like Dial's.
func Accept(t testing.TB, l net.Listener) net.Conn {
	t.Helper()
	defer time.AfterFunc(Patience, func() { l.Close() }).Stop()
	c, err := l.Accept()
	require.NoError(t, err)
	return Keep(t, c)
}

// Keep gives c a deadline, and closes it when the test ends.
func Keep(t testing.TB, c net.Conn) net.Conn {
	t.Cleanup(func() { c.Close() })
	require.NoError(t, c.SetDeadline(time.Now().Add(Patience)))
	return c
}

// Relay starts a relay in front of the listeners.
func Relay(t testing.TB, cfg relay.Config, backends ...net.Listener) *relay.Relay {
	t.Helper()
	for _, l := range backends {
		cfg.Backends = append(cfg.Backends, AddrPort(l.Addr()))
	}
	r, err := relay.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

// AddrPort returns the value of a TCP or UDP address.
func AddrPort(addr net.Addr) netip.AddrPort { return netip.MustParseAddrPort(addr.String()) }

// Link is one connection and all that it runs on.
type Link struct {
	Dialer         *cloudburst.Dialer
	Listener       *cloudburst.Listener
	Relay          *relay.Relay // nil for a direct link
	Client, Server *cloudburst.Conn
}

// Direct connects two ends of the same configuration over loopback.
func Direct(t testing.TB, cfg cloudburst.Config) *Link {
	t.Helper()
	k := &Link{Dialer: &cloudburst.Dialer{Config: cfg}, Listener: Listen(t, cfg)}
	k.connect(t, k.Listener.Addr().String())
	return k
}

// Relayed is Direct through a relay, which is healed before the ends are closed.
func Relayed(t testing.TB, cfg cloudburst.Config) *Link {
	t.Helper()
	k := &Link{Dialer: &cloudburst.Dialer{Config: cfg}, Listener: Listen(t, cfg)}
	k.Relay = Relay(t, relay.Config{}, k.Listener)
	k.connect(t, k.Relay.Addr().String())
	t.Cleanup(func() { k.Relay.SetAll(relay.Impairment{}) })
	return k
}

func (k *Link) connect(t testing.TB, address string) {
	t.Helper()
	k.Client = Dial(t, k.Dialer, address).(*cloudburst.Conn)
	k.Server = Accept(t, k.Listener).(*cloudburst.Conn)
}
