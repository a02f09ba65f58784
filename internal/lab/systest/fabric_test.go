//go:build linux

package systest

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// callUntil makes calls on c until its statistics show what is described.
func callUntil(t *testing.T, c net.Conn, what string, holds func(cloudburst.Stats) bool) {
	t.Helper()
	rig.Eventually(t, what, func() bool {
		require.NoError(t, rig.Call(c, 50_000))
		return holds(c.(*cloudburst.Conn).Stats())
	})
}

func requireNoFragments(t *testing.T, f *fabric.Fabric) {
	for _, h := range []fabric.Host{fabric.A1, fabric.B1} {
		lines := strings.Split(on(t, f, h, "cat", "/proc/net/snmp"), "\n")
		names, values := strings.Fields(lines[0]), strings.Fields(lines[1])
		require.Equal(t, "0", values[slices.Index(names, "ReasmReqds")], "fragments that reached %s", h)
	}
}

// longestCall makes calls on c until stop is set, and one more.
func longestCall(c net.Conn, size int, stop *atomic.Bool) (longest time.Duration, err error) {
	for last := false; !last && err == nil; {
		last = stop.Load()
		start := time.Now()
		err = rig.Call(c, size)
		longest = max(longest, time.Since(start))
	}
	return longest, err
}

func TestMTUFallsMidTransfer(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		from int
		icmp bool
	}{{1500, true}, {1500, false}, {9000, false}} {
		t.Run(fmt.Sprintf("from %d icmp %t", tc.from, tc.icmp), func(t *testing.T) {
			onFabric(t, fabric.Config{MTU: tc.from}, func(f *fabric.Fabric) {
				address := echoOnB1(t, f)
				rig.Within(t, time.Second, func() time.Duration {
					require.NoError(t, f.SetMTU(tc.from, true))
					for _, h := range []fabric.Host{fabric.A1, fabric.B1} {
						on(t, f, h, "ip", "route", "flush", "cache") // of the MTU that an earlier attempt left
					}
					c := rig.Dial(t, new(cloudburst.Dialer), address)
					require.LessOrEqual(t, c.(*cloudburst.Conn).Stats().MTU, 1280, "it must start safe")
					callUntil(t, c, "the MTU is found", func(s cloudburst.Stats) bool { return s.MTU > tc.from*95/100 })

					var fallen atomic.Bool
					changed := make(chan error, 1)
					go func() {
						changed <- f.SetMTU(1280, tc.icmp)
						fallen.Store(true)
					}()
					longest, err := longestCall(c, 200_000, &fallen)
					require.NoError(t, <-changed)
					require.NoError(t, err)
					require.LessOrEqual(t, c.(*cloudburst.Conn).Stats().MTU, 1280)
					return longest
				})
				requireNoFragments(t, f)
			})
		})
	}
}

func TestJumboHostsBehindAnOrdinaryNetwork(t *testing.T) {
	t.Parallel()
	onFabric(t, fabric.Config{MTU: 9000}, func(f *fabric.Fabric) {
		require.NoError(t, f.SetMTU(1500, true))
		c := rig.Dial(t, new(cloudburst.Dialer), echoOnB1(t, f))
		callUntil(t, c, "the MTU is found", func(s cloudburst.Stats) bool { return s.MTU > 1450 })
		require.NoError(t, rig.Call(c, 2<<20))
		require.LessOrEqual(t, c.(*cloudburst.Conn).Stats().MTU, 1500)
		requireNoFragments(t, f)
	})
}

func TestRoutesOverEachSpineWithOneFailing(t *testing.T) {
	t.Parallel()
	for name, burst := range map[string]*cloudburst.Burst{"adaptive": nil, "burst": {LinkRate: 400e6, Ratio: 0.5}} {
		t.Run(name, func(t *testing.T) {
			onFabric(t, fabric.Config{}, func(f *fabric.Fabric) {
				locals, err := f.PinAddresses(fabric.A1)
				require.NoError(t, err)
				remotes, err := f.PinAddresses(fabric.B1)
				require.NoError(t, err)
				cfg := cloudburst.Config{Burst: burst}
				for i := range fabric.Spines {
					cfg.Routes = append(cfg.Routes, cloudburst.Route{Local: locals[i], Remote: remotes[i]})
				}
				address := echoOnB1(t, f)
				c := rig.Dial(t, &cloudburst.Dialer{Config: cfg}, address)
				callUntil(t, c, "each spine has a path", upTo(remotes))

				require.NoError(t, f.Drop(1, 100))
				callUntil(t, c, "only the first is down", upTo(remotes[1:]))
				late := rig.Dial(t, &cloudburst.Dialer{Config: cfg}, address)
				callUntil(t, late, "a new dialer has the other three", upTo(remotes[1:]))

				require.NoError(t, f.Drop(1, 0))
				callUntil(t, c, "the first is back", upTo(remotes))
				callUntil(t, late, "the new dialer has it too", upTo(remotes))
			})
		})
	}
}

// upTo returns a check that the paths which are up lead to just those addresses.
func upTo(remotes []netip.Addr) func(cloudburst.Stats) bool {
	return func(s cloudburst.Stats) bool {
		var up []netip.Addr
		for _, p := range s.Paths {
			if p.State == cloudburst.PathUp {
				up = append(up, p.Remote.Addr())
			}
		}
		slices.SortFunc(up, netip.Addr.Compare)
		return slices.Equal(remotes, slices.Compact(up))
	}
}
