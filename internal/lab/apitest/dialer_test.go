package apitest

import (
	"context"
	"errors"
	"net"
	"net/http/httptrace"
	"os"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func TestDialTriesEachAddressOfAName(t *testing.T) {
	t.Parallel()
	rig.NeedIPv6(t)
	for name, kind := range map[string]rig.MockKind{"refusing": rig.Refusing, "silent": rig.Silent, "other version": rig.OtherVersion} {
		for live, dead := range map[string]string{"127.0.0.1": "::1", "::1": "127.0.0.1"} {
			t.Run(dead+" "+name, func(t *testing.T) {
				l, _ := rig.SamePort(t, func() *cloudburst.Listener {
					return rig.ListenOn(t, cloudburst.Config{}, "tcp", net.JoinHostPort(live, "0"))
				}, dead, kind)
				rig.Echo(l)
				c := rig.Dial(t, new(cloudburst.Dialer), rig.WithPort(rig.BothFamilies, l.Addr()))
				require.Equal(t, l.Addr(), c.RemoteAddr())
				require.NoError(t, rig.Call(c, 1000))
			})
		}
	}
}

func TestNetworkSelectsFamilyAndAddressType(t *testing.T) {
	rig.NeedIPv6(t)
	l := rig.ListenOn(t, cloudburst.Config{}, "tcp", ":0")
	for network, ip := range map[string]string{"tcp4": "127.0.0.1", "udp4": "127.0.0.1", "tcp6": "::1", "udp6": "::1"} {
		for _, host := range []string{rig.BothFamilies, ip, ""} {
			c, err := cloudburst.Dial(network, rig.WithPort(host, l.Addr()))
			require.NoError(t, err, "%s %q", network, host)
			server := rig.Accept(t, l)
			require.NoError(t, rig.Transfer(rig.Keep(t, c), server, 50_000))
			require.Equal(t, network[:3], c.RemoteAddr().Network())
			require.Equal(t, rig.WithPort(ip, l.Addr()), c.RemoteAddr().String())
			require.Equal(t, c.RemoteAddr().String(), server.LocalAddr().String())
			require.Equal(t, c.LocalAddr().String(), server.RemoteAddr().String())
		}
	}
}

func TestDialAddressErrors(t *testing.T) {
	_, err := cloudburst.Dial("tcp", "absent.test.:80")
	var dnsErr *net.DNSError
	rig.RequireOpError(t, err, "dial", nil)
	require.ErrorAs(t, err, &dnsErr)
	require.True(t, dnsErr.IsNotFound)

	_, err = cloudburst.Dial("tcp6", rig.OpenMock(t, rig.Silent).LocalAddr().String())
	rig.RequireOpError(t, err, "dial", nil)
	require.ErrorAs(t, err, new(*net.AddrError))
}

func TestDialFailsAtOnce(t *testing.T) {
	for name, tc := range map[string]struct {
		kind rig.MockKind
		want error
	}{"closed port": {rig.Refusing, syscall.ECONNREFUSED}, "other version": {rig.OtherVersion, cloudburst.ErrVersion}} {
		t.Run(name, func(t *testing.T) {
			address, d := rig.OpenMock(t, tc.kind).LocalAddr().String(), new(cloudburst.Dialer)
			rig.Within(t, 40*time.Millisecond, func() time.Duration {
				start := time.Now()
				c, err := d.DialContext(rig.Context(t), "tcp", address)
				took := time.Since(start)
				require.True(t, c == nil, "the interface itself must be nil")
				rig.RequireOpError(t, err, "dial", tc.want)
				require.ErrorContains(t, err, "dial tcp "+address+": ")
				require.False(t, os.IsTimeout(err))
				return took
			})
			require.Zero(t, d.Stats().Opened)
		})
	}
}

func TestDialToASilentServerTimesOut(t *testing.T) {
	t.Parallel()
	const limit = 100 * time.Millisecond
	address := rig.OpenMock(t, rig.Silent).LocalAddr().String()
	for name, dial := range map[string]func() (net.Conn, error){
		"Timeout": func() (net.Conn, error) { return (&cloudburst.Dialer{Timeout: limit}).Dial("tcp", address) },
		"PeerTimeout": func() (net.Conn, error) {
			return (&cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: limit}}).Dial("tcp", address)
		},
		"context beyond PeerTimeout": func() (net.Conn, error) {
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			return (&cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: limit / 5}}).DialContext(ctx, "tcp", address)
		},
	} {
		t.Run(name, func(t *testing.T) {
			start := time.Now()
			_, err := dial()
			require.GreaterOrEqual(t, time.Since(start), limit)
			rig.RequireOpError(t, err, "dial", context.DeadlineExceeded)
			require.True(t, os.IsTimeout(err))
			require.ErrorContains(t, err, "no answer over UDP")
		})
	}
}

func TestCancelEndsOnlyItsOwnDial(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	accepted := rig.Echo(l)
	r := rig.Relay(t, relay.Config{}, l)
	r.SetAll(relay.Impairment{Dead: true})
	d := new(cloudburst.Dialer)
	var wg sync.WaitGroup
	wg.Go(func() {
		if c, err := d.DialContext(rig.Context(t), "tcp", r.Addr().String()); assert.NoError(t, err) {
			assert.NoError(t, rig.Call(rig.Keep(t, c), 10))
		}
	})
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(20*time.Millisecond, cancel)
	_, err := d.DialContext(ctx, "tcp", r.Addr().String())
	r.SetAll(relay.Impairment{})
	wg.Wait()
	rig.RequireOpError(t, err, "dial", context.Canceled)
	require.False(t, os.IsTimeout(err))
	require.EqualValues(t, 1, accepted.Load())
}

// A Dialer's sockets go with its last connection, which races with the next dial.
func TestDialsWhileTheLastConnectionCloses(t *testing.T) {
	t.Parallel()
	const workers, dials = 3, 100
	l := rig.Listen(t, cloudburst.Config{})
	accepted, d, ctx := rig.Echo(l), new(cloudburst.Dialer), rig.Context(t)
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			for range dials {
				c, err := d.DialContext(ctx, "tcp", l.Addr().String())
				if !assert.NoError(t, err) || !assert.NoError(t, errors.Join(rig.Call(rig.Keep(t, c), 100), c.Close())) {
					return
				}
				runtime.Gosched()
			}
		})
	}
	wg.Wait()
	require.EqualValues(t, workers*dials, accepted.Load())
	require.EqualValues(t, workers*dials, d.Stats().Opened)
}

func TestTraceHooksFireOnceForEachAddress(t *testing.T) {
	rig.NeedIPv6(t)
	l := rig.ListenOn(t, cloudburst.Config{}, "tcp", ":0")
	tcp, _ := tcpOnlyServer(t, rig.Refusing)
	ips, err := net.DefaultResolver.LookupHost(t.Context(), rig.BothFamilies)
	require.NoError(t, err)
	second, _ := rig.SamePort(t, func() *cloudburst.Listener {
		return rig.ListenOn(t, cloudburst.Config{}, "tcp", net.JoinHostPort(ips[1], "0"))
	}, ips[0], rig.Refusing)
	for name, tc := range map[string]struct {
		fallback bool
		address  string
		want     []string
	}{
		"address":        {false, rig.WithPort("127.0.0.1", l.Addr()), []string{"start tcp", "done"}},
		"name":           {false, rig.WithPort(rig.BothFamilies, l.Addr()), []string{"resolve", "resolved", "start tcp", "done"}},
		"refused":        {false, tcp.Addr().String(), []string{"start tcp", "failed"}},
		"second address": {false, rig.WithPort(rig.BothFamilies, second.Addr()), []string{"resolve", "resolved", "start tcp", "failed", "start tcp", "done"}},
		"fallback":       {true, tcp.Addr().String(), []string{"start tcp", "done"}},
	} {
		t.Run(name, func(t *testing.T) {
			var mu sync.Mutex
			var events []string
			note := func(event string) {
				mu.Lock()
				defer mu.Unlock()
				events = append(events, event)
			}
			ctx := httptrace.WithClientTrace(rig.Context(t), &httptrace.ClientTrace{
				DNSStart:     func(httptrace.DNSStartInfo) { note("resolve") },
				DNSDone:      func(httptrace.DNSDoneInfo) { note("resolved") },
				ConnectStart: func(network, _ string) { note("start " + network) },
				ConnectDone:  func(_, _ string, err error) { note(map[bool]string{true: "done", false: "failed"}[err == nil]) },
			})
			d := &cloudburst.Dialer{Config: cloudburst.Config{Fallback: tc.fallback}}
			if c, err := d.DialContext(ctx, "tcp", tc.address); err == nil {
				c.Close()
			}
			require.Equal(t, tc.want, events)
		})
	}
}

// A dialer that took the dialled port as a source would hear silence, and not a refusal.
func TestDialerDoesNotTakeThePortThatItDials(t *testing.T) {
	l := rig.ListenOn(t, cloudburst.Config{}, "tcp", "127.0.0.1:0")
	d := &cloudburst.Dialer{Timeout: 5 * time.Second}
	conn, err := d.Dial("tcp", l.Addr().String())
	require.NoError(t, err)
	source := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(conn.(*cloudburst.Conn).Stats().Paths[0].Local.Port())}
	require.NoError(t, conn.Close())
	require.Eventually(t, func() bool {
		free, err := net.ListenUDP("udp", source)
		return err == nil && free.Close() == nil
	}, 10*time.Second, time.Millisecond)

	_, err = d.Dial("tcp", source.String())
	require.ErrorIs(t, err, syscall.ECONNREFUSED)
}
