package cloudburst_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// A client's sockets are connected, so they drop answers from any other address.
func TestWildcardAnswersFromTheDialledAddress(t *testing.T) {
	rig.NeedLoopbackRange(t)
	for _, tc := range [][2]string{{"tcp", ""}, {"tcp", "0.0.0.0:0"}, {"tcp4", ":0"}, {"udp", "[::]:0"}} {
		l := rig.ListenOn(t, cloudburst.Config{}, tc[0], tc[1])
		for _, ip := range []string{"127.0.0.1", "127.0.0.2", "127.3.4.5"} {
			client := rig.Dial(t, new(cloudburst.Dialer), rig.WithPort(ip, l.Addr()))
			server := rig.Accept(t, l)
			require.NoError(t, rig.Transfer(server, client, 100_000))
			require.Equal(t, rig.WithPort(ip, l.Addr()), server.LocalAddr().String())
		}
	}
}

func TestWildcardAddrCanBeDialled(t *testing.T) {
	for _, network := range []string{"tcp", "tcp4", "tcp6"} {
		t.Run(network, func(t *testing.T) {
			if network == "tcp6" {
				rig.NeedIPv6(t)
			}
			l := rig.ListenOn(t, cloudburst.Config{}, network, ":0")
			require.True(t, rig.AddrPort(l.Addr()).Addr().IsUnspecified())
			rig.Echo(l)
			c, err := cloudburst.Dial(network, l.Addr().String())
			require.NoError(t, err)
			require.NoError(t, rig.Call(rig.Keep(t, c), 10))
		})
	}
}

func TestListenOnANamePrefersIPv4(t *testing.T) {
	rig.NeedIPv6(t)
	for network, ip := range map[string]string{"tcp": "127.0.0.1", "tcp6": "::1"} {
		l := rig.ListenOn(t, cloudburst.Config{}, network, rig.BothFamilies+":0")
		require.Equal(t, ip, rig.AddrPort(l.Addr()).Addr().String())
	}
}

func TestListenErrorNamesThePortThatIsTaken(t *testing.T) {
	taken := rig.OpenMock(t, rig.Silent).LocalAddr()
	_, err := cloudburst.Listen("tcp", taken.String())
	rig.RequireOpError(t, err, "listen", syscall.EADDRINUSE)
	require.EqualError(t, err,
		"listen tcp "+taken.String()+": bind: "+errors.Unwrap(errors.Unwrap(err)).Error())

	lc := cloudburst.ListenConfig{Config: cloudburst.Config{ServerPorts: []int{int(rig.AddrPort(taken).Port())}}}
	_, err = lc.Listen(t.Context(), "tcp", "127.0.0.1:0")
	rig.RequireOpError(t, err, "listen", syscall.EADDRINUSE)
	require.ErrorContains(t, err, strconv.Itoa(lc.ServerPorts[0]))
}

func TestListenContextOnlyBoundsResolution(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	l, err := new(cloudburst.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	cancel()
	require.NoError(t, err)
	defer l.Close()
	rig.Echo(l)
	require.NoError(t, rig.Call(rig.Dial(t, new(cloudburst.Dialer), l.Addr().String()), 10))
}

func TestCloseWithoutConnectionsFreesThePortAtOnce(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	require.NoError(t, l.Close())
	rig.RequireFreePort(t, l.Addr().String())
}

func TestClosedListenerRefusesDialsAndServesItsConnections(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	address := k.Listener.Addr().String()
	require.NoError(t, k.Listener.Close())
	for _, d := range []*cloudburst.Dialer{k.Dialer, new(cloudburst.Dialer)} {
		_, err := d.DialContext(rig.Context(t), "tcp", address)
		rig.RequireOpError(t, err, "dial", syscall.ECONNREFUSED)
	}
	require.NoError(t, rig.Transfer(k.Server, k.Client, 500_000))

	require.NoError(t, k.Client.Close())
	_, err := k.Server.Read(make([]byte, 1))
	require.Equal(t, io.EOF, err)
	require.NoError(t, k.Server.Close())
	rig.RequireFreePort(t, address)
}

// The client still has the old instance's session, and a connection in it.
func TestDialReachesANewListenerOnTheSamePort(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	address := k.Listener.Addr().String()
	require.NoError(t, k.Listener.Close())
	require.NoError(t, k.Server.Close())
	var again net.Listener
	rig.Eventually(t, "the port is free", func() bool {
		again, _ = cloudburst.Listen("tcp", address)
		return again != nil
	})
	defer again.Close()
	accepted := rig.Echo(again)
	require.NoError(t, rig.Call(rig.Dial(t, k.Dialer, address), 1000))
	require.EqualValues(t, 1, accepted.Load())
	_, err := k.Client.Read(make([]byte, 1))
	require.Equal(t, io.EOF, err)
}

func TestAcceptDeadlineIsLikeTCPs(t *testing.T) {
	type deadlineListener interface {
		net.Listener
		SetDeadline(time.Time) error
	}
	for name, listen := range map[string]func(string, string) (net.Listener, error){"tcp": net.Listen, "cloudburst": cloudburst.Listen} {
		t.Run(name, func(t *testing.T) {
			ln, err := listen("tcp", "127.0.0.1:0")
			require.NoError(t, err)
			l := ln.(deadlineListener)
			defer l.Close()
			requireTimeout := func() {
				_, err := l.Accept()
				rig.RequireOpError(t, err, "accept", os.ErrDeadlineExceeded)
				require.True(t, os.IsTimeout(err))
			}
			require.NoError(t, l.SetDeadline(time.Now().Add(10*time.Millisecond)))
			requireTimeout()
			require.NoError(t, l.SetDeadline(time.Time{}))
			time.AfterFunc(10*time.Millisecond, func() { assert.NoError(t, l.SetDeadline(time.Unix(1, 0))) })
			requireTimeout()

			dial := map[string]func(string, string) (net.Conn, error){"tcp": net.Dial, "cloudburst": cloudburst.Dial}[name]
			c, err := dial("tcp", l.Addr().String())
			require.NoError(t, err)
			rig.Keep(t, c)
			requireTimeout() // though a connection waits
			require.NoError(t, l.SetDeadline(time.Time{}))
			rig.Accept(t, l)
			require.NoError(t, l.Close())
			require.ErrorIs(t, l.SetDeadline(time.Time{}), net.ErrClosed)
		})
	}
}

func TestListenerShutdownWaitsForDelivery(t *testing.T) {
	k := rig.Relayed(t, cloudburst.Config{DisableMigration: true}) // or the client would leave the relay
	requireBusy := func() {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		rig.RequireOpError(t, k.Listener.Shutdown(ctx), "close", context.DeadlineExceeded)
	}
	requireBusy() // a connection is open
	k.Relay.SetAll(relay.Impairment{Dead: true})
	_, err := k.Server.Write([]byte("last words"))
	require.NoError(t, err)
	require.NoError(t, k.Server.Close())
	requireBusy()

	k.Relay.SetAll(relay.Impairment{})
	require.NoError(t, k.Listener.Shutdown(rig.Context(t)))
	rig.RequireFreePort(t, k.Listener.Addr().String())
	got, err := io.ReadAll(k.Client)
	require.NoError(t, err)
	require.Equal(t, "last words", string(got))
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.NoError(t, k.Listener.Shutdown(ended), "nothing is left to wait for")
}

func TestListenAgainWhileConnectionsLive(t *testing.T) {
	rig.NeedLoopbackRange(t)
	for _, host := range []string{"127.0.0.1", ""} {
		l := rig.ListenOnHost(t, cloudburst.Config{}, host)
		address, dialled := rig.WithPort(host, l.Addr()), rig.WithPort("127.0.0.1", l.Addr())
		regular := new(cloudburst.Dialer)
		var listeners []*cloudburst.Listener
		var conns []net.Conn
		for generation := range 3 {
			rig.Echo(l)
			listeners = append(listeners, l)
			conns = append(conns, rig.Dial(t, regular, dialled), rig.Dial(t, new(cloudburst.Dialer), dialled))
			for _, c := range conns {
				require.NoError(t, rig.Call(c, 200_000))
			}
			_, err := cloudburst.Listen("tcp", address)
			require.True(t, errno.Is(err, syscall.EADDRINUSE), "an open listener keeps its port, but got %v", err)
			require.NoError(t, l.Close())
			l = rig.ListenOn(t, cloudburst.Config{Window: 64 << 10 << generation, Fallback: generation == 1}, "tcp", address)
		}
		require.NoError(t, l.Close())
		_, err := regular.DialContext(rig.Context(t), "tcp", dialled)
		require.ErrorIs(t, err, syscall.ECONNREFUSED)
		for i, old := range listeners {
			require.EqualValues(t, 2, old.Stats().Opened)
			for _, c := range conns[2*i:][:2] {
				require.NoError(t, rig.Call(c, 1000))
				require.NoError(t, c.Close())
			}
			require.NoError(t, old.Shutdown(rig.Context(t)))
			require.EqualValues(t, 2, old.Stats().Opened)
		}
		rig.RequireFreePort(t, address)
	}
}

// A server that restarts takes the end of its Accept loop as the sign to listen again.
func TestListenAgainAsSoonAsAcceptFails(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	listened := make(chan error, 1)
	go func() {
		_, err := k.Listener.Accept()
		assert.ErrorIs(t, err, net.ErrClosed)
		again, err := cloudburst.Listen("tcp", k.Listener.Addr().String())
		if err == nil {
			again.Close()
		}
		listened <- err
	}()
	// Close is held up by a Stats that waits for a busy shard.
	unblock := cloudburst.BlockShard(k.Server)
	go k.Listener.Stats()
	time.Sleep(20 * time.Millisecond)
	go k.Listener.Close()
	time.Sleep(20 * time.Millisecond)
	unblock()
	require.NoError(t, <-listened)
}

// The runtime lowers GOMAXPROCS by itself when a container's CPU limit falls.
func TestListenAgainWithFewerProcessors(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	k := rig.Direct(t, cloudburst.Config{})
	address := k.Listener.Addr().String()
	require.NoError(t, k.Listener.Close())
	runtime.GOMAXPROCS(1)
	rig.Echo(rig.ListenOn(t, cloudburst.Config{}, "tcp", address))
	require.NoError(t, rig.Call(rig.Dial(t, k.Dialer, address), 1000))
	require.NoError(t, rig.Transfer(k.Server, k.Client, 1000))
}

func TestListenAgainWithOtherPorts(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	address, taken := k.Listener.Addr().String(), rig.OpenMock(t, rig.Silent)
	cfg := cloudburst.Config{ServerPorts: []int{int(rig.AddrPort(taken.LocalAddr()).Port())}}
	require.NoError(t, k.Listener.Close())
	_, err := (&cloudburst.ListenConfig{Config: cfg}).Listen(t.Context(), "tcp", address)
	require.True(t, errno.Is(err, syscall.EADDRINUSE), "got %v", err)
	require.NoError(t, rig.Transfer(k.Server, k.Client, 1000), "a failed Listen harms nobody")

	taken.Close()
	l := rig.ListenOn(t, cfg, "tcp", address)
	c := rig.Dial(t, new(cloudburst.Dialer), taken.LocalAddr().String())
	rig.Accept(t, l).Close()
	c.Close()
	require.NoError(t, l.Shutdown(rig.Context(t)))
	rig.RequireFreePort(t, taken.LocalAddr().String())
	require.NoError(t, rig.Transfer(k.Server, k.Client, 1000))
}

func TestClosedListenerKeepsItsPortForClientsThatCannotMove(t *testing.T) {
	// Nothing listens at the direct address, as if a firewall hid it.
	rig.NeedLoopbackRange(t)
	k := rig.Direct(t, cloudburst.Config{DirectAddress: netip.MustParseAddrPort("127.0.0.2:0")})
	require.NoError(t, k.Listener.Close())
	_, err := net.ListenPacket("udp", k.Listener.Addr().String())
	require.True(t, errno.Is(err, syscall.EADDRINUSE), "got %v", err)
	require.NoError(t, rig.Transfer(k.Server, k.Client, 500_000))
}

func TestPortThatTheNextListenerLacksRefuses(t *testing.T) {
	dropped := rig.OpenMock(t, rig.Silent)
	dropped.Close()
	k := rig.Direct(t, cloudburst.Config{ServerPorts: rig.PortsOf(dropped), DisableMigration: true})
	require.NoError(t, k.Listener.Close())
	rig.Echo(rig.ListenOn(t, cloudburst.Config{}, "tcp", k.Listener.Addr().String()))
	_, err := new(cloudburst.Dialer).DialContext(rig.Context(t), "tcp", dropped.LocalAddr().String())
	require.ErrorIs(t, err, syscall.ECONNREFUSED)
	require.NoError(t, rig.Call(rig.Dial(t, new(cloudburst.Dialer), k.Listener.Addr().String()), 100))
	require.NoError(t, rig.Transfer(k.Server, k.Client, 100_000))
}

// A client may still hold a connection that its server has closed, and net/http
// reports StateClosed only after Close. Neither expects the address back so soon.
func TestSuccessiveConnectionsDifferInAddress(t *testing.T) {
	const conns = 8
	l, d := rig.Listen(t, cloudburst.Config{}), new(cloudburst.Dialer)
	var clients []net.Conn
	remotes := make(map[string]bool)
	for range conns {
		clients = append(clients, rig.Dial(t, d, l.Addr().String()))
		server := rig.Accept(t, l)
		remotes[server.RemoteAddr().String()] = true
		require.NoError(t, server.Close())
	}
	found := 0
	for _, c := range clients {
		if own, _ := d.Lookup(c.LocalAddr(), c.RemoteAddr()); own == c {
			found++
		}
	}
	// Ports are drawn at random, so two may be equal.
	assert.GreaterOrEqual(t, len(remotes), conns-1)
	assert.GreaterOrEqual(t, found, conns-1)
}

func TestOneClientCannotTakeAllConnections(t *testing.T) {
	rig.NeedLoopbackRange(t)
	l := rig.Listen(t, cloudburst.Config{MaxConnsPerClient: 2})
	address := l.Addr().String()
	rig.Echo(l)
	first := rig.Dial(t, new(cloudburst.Dialer), address)
	rig.Dial(t, new(cloudburst.Dialer), address)
	other := &cloudburst.Dialer{Config: cloudburst.Config{Routes: []cloudburst.Route{{Local: netip.MustParseAddr("127.0.0.2")}}}}
	rig.RequireDialWaits(t, new(cloudburst.Dialer), l, func() {
		require.NoError(t, rig.Call(rig.Dial(t, other, address), 100))
		require.NoError(t, first.Close())
	})
}
