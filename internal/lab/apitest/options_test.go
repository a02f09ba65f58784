package apitest

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func ipOf(addr net.Addr) string { return rig.AddrPort(addr).Addr().String() }

func TestLocalAddrKeepsAllPaths(t *testing.T) {
	rig.NeedLoopbackRange(t)
	k := &rig.Link{
		Listener: rig.Listen(t, cloudburst.Config{}),
		Dialer:   &cloudburst.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 1, 1)}},
	}
	k.Client = rig.Dial(t, k.Dialer, k.Listener.Addr().String()).(*cloudburst.Conn)
	k.Server = rig.Accept(t, k.Listener).(*cloudburst.Conn)
	driveUntil(t, k, "eight paths are up", func() bool { return k.Dialer.Stats().PathsUp >= 8 })
	for _, p := range k.Client.Stats().Paths {
		require.Equal(t, "127.0.1.1", p.Local.Addr().String())
	}
	require.Equal(t, "127.0.1.1", ipOf(k.Server.RemoteAddr()))
}

func TestLocalAddrThatCannotBeUsed(t *testing.T) {
	address := rig.Listen(t, cloudburst.Config{}).Addr().String()
	for want, local := range map[string]net.Addr{
		"with port 0":         &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 4000},
		"TCP or UDP address":  &net.UnixAddr{Name: "socket"},
		"no suitable address": &net.TCPAddr{IP: net.IPv6loopback},
	} {
		_, err := (&cloudburst.Dialer{LocalAddr: local}).DialContext(rig.Context(t), "tcp", address)
		require.ErrorContains(t, err, want)
	}
	rig.Dial(t, &cloudburst.Dialer{LocalAddr: &net.UDPAddr{IP: net.IPv6unspecified}}, address)
}

func TestResolverIsAskedAndLocalAddrSelectsTheFamily(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	d := &cloudburst.Dialer{
		Resolver:  rig.Resolver(t, "own.test.", netip.IPv6Loopback(), netip.MustParseAddr("127.0.0.1")),
		LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)},
	}
	require.Equal(t, l.Addr(), rig.Dial(t, d, rig.WithPort("own.test.", l.Addr())).RemoteAddr())
}

func TestFallbackLeavesFromTheChosenAddress(t *testing.T) {
	rig.NeedLoopbackRange(t)
	ip, prefix := netip.MustParseAddr, netip.MustParsePrefix
	for want, routes := range map[string][]cloudburst.Route{
		"127.0.1.1": nil,
		"127.0.1.2": {{Local: ip("127.0.1.2")}},
		"127.0.1.3": {{Local: ip("127.0.1.2")}, {Local: ip("127.0.1.3"), For: prefix("127.0.0.1/32")}},
		"127.0.1.4": {{Local: ip("203.0.113.1")}, {Local: ip("127.0.1.4")}}, // the first is only ever bound, in vain
		"127.0.1.5": {{Local: ip("127.0.1.2"), Remote: ip("127.0.2.1")}, {Local: ip("127.0.1.5")}},
	} {
		l, _ := tcpOnlyServer(t, rig.Silent)
		d := &cloudburst.Dialer{Config: cloudburst.Config{Fallback: true, Routes: routes}, LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 1, 1)}}
		require.False(t, isCloudBurst(rig.Dial(t, d, l.Addr().String())))
		require.Equal(t, want, ipOf(rig.Accept(t, l).RemoteAddr()))
	}
}

func TestSetTCPOnlyAndBack(t *testing.T) {
	l := rig.Listen(t, fallback)
	rig.Echo(l)
	for _, cfg := range []cloudburst.Config{{}, fallback} {
		d := &cloudburst.Dialer{Config: cfg}
		before := rig.Dial(t, d, l.Addr().String())
		d.SetTCPOnly(true)
		during := rig.Dial(t, d, l.Addr().String())
		require.IsType(t, new(net.TCPConn), during)
		require.Equal(t, 1, d.Stats().FallbackConns)
		require.NoError(t, rig.Call(before, 1000))
		d.SetTCPOnly(false)
		require.True(t, isCloudBurst(rig.Dial(t, d, l.Addr().String())))
		require.NoError(t, rig.Call(during, 1000))
	}
}

func TestTCPOnlySendsNoUDPAndReportsTCPsError(t *testing.T) {
	l, udp := tcpOnlyServer(t, rig.Silent)
	stopListening(t, l)
	d := &cloudburst.Dialer{Config: fallback}
	d.SetTCPOnly(true)
	_, err := d.DialContext(rig.Context(t), "tcp", l.Addr().String())
	rig.RequireOpError(t, err, "dial", syscall.ECONNREFUSED)
	require.Zero(t, udp.Received.Load())
}

func TestControlThatMisbehavesFailsOnlyItsOwnCall(t *testing.T) {
	for want, misbehave := range map[string]func(context.Context) error{
		"no such device":           func(context.Context) error { return errors.New("no such device") },
		"too many open files":      func(context.Context) error { return syscall.EMFILE },
		"panic in Control: broken": func(context.Context) error { panic("broken") },
		"panic in Control: <nil>":  func(context.Context) error { runtime.Goexit(); return nil },
		"has not returned":         func(ctx context.Context) error { <-ctx.Done(); return nil },
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			ctx, unblock := context.WithCancel(t.Context())
			defer unblock()
			var broken atomic.Bool
			control := func(string, string, syscall.RawConn) error {
				if broken.Load() {
					return misbehave(ctx)
				}
				return nil
			}
			first, second := rig.Listen(t, fallback), rig.Listen(t, fallback)
			rig.Echo(first)
			d := &cloudburst.Dialer{Config: fallback, Control: control}
			open := rig.Dial(t, d, first.Addr().String())

			broken.Store(true)
			_, err := d.DialContext(rig.Context(t), "tcp", second.Addr().String())
			require.ErrorContains(t, err, want)
			_, err = (&cloudburst.ListenConfig{Config: fallback, Control: control}).Listen(t.Context(), "tcp", "127.0.0.1:0")
			require.ErrorContains(t, err, want)
			require.NoError(t, rig.Call(open, 100_000))

			broken.Store(false)
			unblock()
			rig.Eventually(t, "a dial works again", func() bool {
				c, err := d.DialContext(rig.Context(t), "tcp", second.Addr().String())
				return err == nil && isCloudBurst(rig.Keep(t, c))
			})
		})
	}
}

func TestControlErrorIsNotHiddenByAClosedListenersPort(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{DisableMigration: true})
	require.NoError(t, k.Listener.Close())
	lc := cloudburst.ListenConfig{Control: func(string, string, syscall.RawConn) error { return syscall.EPERM }}
	_, err := lc.Listen(t.Context(), "tcp", k.Listener.Addr().String())
	rig.RequireOpError(t, err, "listen", syscall.EPERM)
}

func TestListenDoesNotRetryAfterControlsError(t *testing.T) {
	var networks []string
	lc := cloudburst.ListenConfig{Config: fallback, Control: func(network, _ string, _ syscall.RawConn) error {
		if networks = append(networks, network); network == "tcp4" {
			return syscall.EPERM
		}
		return nil
	}}
	_, err := lc.Listen(t.Context(), "tcp", "127.0.0.1:0")
	rig.RequireOpError(t, err, "listen", syscall.EPERM)
	require.Equal(t, []string{"udp4", "tcp4"}, slices.Compact(networks)) // package net tries MPTCP first
}
