//go:build linux

package systest

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

var serviceAddr = netip.AddrPortFrom(lanAddr(200).v4, 80)

// setService does what kube-proxy does when the pods of a Service change: it replaces
// the rule, and deletes the UDP conntrack entries. Without a pod, the rule rejects.
func setService(t *testing.T, f *fabric.Fabric, pod netip.AddrPort) {
	nat, filter := fmt.Sprintf("ip daddr %v meta l4proto { tcp, udp } th dport 80 dnat to %v", serviceAddr.Addr(), pod), ""
	if !pod.IsValid() { // the first rule keeps NAT in use for the control
		nat, filter = "ip daddr 192.0.2.1 dnat to 192.0.2.2", fmt.Sprintf("ip daddr %v reject", serviceAddr.Addr())
	}
	on(t, f, fabric.A1, "nft", fmt.Sprintf("flush ruleset; table ip test { chain nat { type nat hook output priority -100;\n%s\n}\n"+
		"chain filter { type filter hook output priority 0;\n%s\n}\n}", nat, filter))
	_ = f.Command(t.Context(), fabric.A1, "conntrack", "-D", "-p", "udp", "--orig-dst", serviceAddr.Addr().String()).Run() // it fails if there are none
}

func TestBrieflyUnreadyPodResetsNothing(t *testing.T) {
	need.Tool(t, "conntrack")
	onLAN(t, func(f *fabric.Fabric) {
		pod := netip.AddrPortFrom(lanAddr(2).v4, 7000)
		listenOnB1(t, f, withFallback, ":7000")
		setService(t, f, pod)
		control, err := net.Dial("tcp", serviceAddr.String())
		require.NoError(t, err)
		conns := []net.Conn{rig.Keep(t, control)}
		for range 10 {
			conns = append(conns, rig.Dial(t, new(cloudburst.Dialer), serviceAddr.String()))
		}
		callEach(t, conns, 100)
		require.Empty(t, strings.TrimSpace(on(t, f, fabric.A1, "sh", "-c", "conntrack -L -p udp --orig-dst "+pod.Addr().String()+" 2>/dev/null")),
			"a healthy session sends nothing to the pod's address")

		setService(t, f, netip.AddrPort{})
		for start := time.Now(); time.Since(start) < 2*time.Second; time.Sleep(50 * time.Millisecond) {
			callEach(t, conns[:6], 100) // the others stay idle
		}
		setService(t, f, pod)
		callEach(t, append(conns, rig.Dial(t, new(cloudburst.Dialer), serviceAddr.String())), 1<<20)
	})
}

func TestRollingUpdateBehindAService(t *testing.T) {
	need.Tool(t, "conntrack")
	onLAN(t, func(f *fabric.Fabric) {
		service := serviceAddr
		serve := func(pod netip.AddrPort) { setService(t, f, pod) }
		for i, mode := range []string{"default", "direct", "off"} {
			var pods [2]netip.AddrPort
			var listeners [2]*cloudburst.Listener
			for j := range pods {
				pods[j] = netip.AddrPortFrom(lanAddr(2+2*i+j).v4, 7000)
				cfg := withFallback // for the control
				if cfg.DisableMigration = mode == "off"; mode == "direct" {
					cfg.DirectAddress = pods[j]
				}
				listeners[j] = listenOnB1(t, f, cfg, pods[j].String())
			}
			serve(pods[0])
			d := new(cloudburst.Dialer)
			control, err := net.Dial("tcp", service.String())
			require.NoError(t, err)
			busy, idle := rig.Dial(t, d, service.String()), rig.Dial(t, d, service.String())
			require.NoError(t, rig.Call(rig.Keep(t, control), 100))
			if mode == "off" {
				serve(pods[1])
				require.ErrorIs(t, rig.Call(busy, 100), syscall.ECONNRESET, "the test must show the fault")
				require.NoError(t, rig.Call(control, 100))
				continue
			}

			var wg sync.WaitGroup
			var rolled atomic.Bool
			for _, c := range []net.Conn{control, busy} {
				wg.Go(func() {
					for ok := true; ok && !rolled.Load(); {
						ok = assert.NoError(t, rig.Call(c, 1<<20))
					}
				})
			}
			serve(pods[1])
			fresh := rig.Dial(t, d, service.String())
			require.NoError(t, listeners[0].Close())
			rolled.Store(true)
			wg.Wait()
			callEach(t, []net.Conn{control, busy, idle, fresh, rig.Dial(t, d, service.String())}, 1<<20)
			require.Positive(t, listeners[1].Stats().Opened)
			require.True(t, slices.ContainsFunc(busy.(*cloudburst.Conn).Stats().Paths, func(p cloudburst.PathStats) bool { return p.Remote.Addr() == pods[0].Addr() }))
		}
	})
}
