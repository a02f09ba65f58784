//go:build linux

package systest

import (
	"log/slog"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// setRouteMTU sets the MTU of the routes between A1 and B1 on the LAN. Their devices keep 1500.
func setRouteMTU(t *testing.T, f *fabric.Fabric, mtu int) {
	for h, peer := range map[fabric.Host]int{fabric.A1: 2, fabric.B1: 1} {
		on(t, f, h, "ip", "route", "replace", lanAddr(peer).v4.String(), "dev", "lan", "mtu", strconv.Itoa(mtu))
		on(t, f, h, "ip", "route", "replace", lanAddr(peer).v6.String(), "dev", "lan", "mtu", strconv.Itoa(max(mtu, 1280)))
	}
}

// awaitMTU makes calls until both ends send packets of more than least bytes, and then
// checks that further calls take neither end above most.
func awaitMTU(t *testing.T, client, server net.Conn, least, most int) {
	t.Helper()
	exchange := func() (int, int) {
		require.NoError(t, rig.Transfer(client, server, 50_000))
		require.NoError(t, rig.Transfer(server, client, 50_000))
		return client.(*cloudburst.Conn).Stats().MTU, server.(*cloudburst.Conn).Stats().MTU
	}
	rig.Eventually(t, "the MTU is found", func() bool { return min(exchange()) > least })
	for range 20 {
		require.LessOrEqual(t, max(exchange()), most)
	}
}

func TestRouteMTUIsRespected(t *testing.T) {
	onLAN(t, func(f *fabric.Fabric) {
		var l *cloudburst.Listener
		require.NoError(t, f.Do(fabric.B1, func() error {
			l = rig.ListenOn(t, cloudburst.Config{}, "tcp", ":7000")
			return nil
		}))
		for _, host := range []string{lanAddr(2).v4.String(), lanAddr(2).v6.String()} {
			connect := func() (client, server net.Conn) {
				return rig.Dial(t, new(cloudburst.Dialer), rig.WithPort(host, l.Addr())), rig.Accept(t, l)
			}
			setRouteMTU(t, f, 1450)
			client, server := connect()
			awaitMTU(t, client, server, 1400, 1450)

			setRouteMTU(t, f, 1500)
			client, server = connect()
			awaitMTU(t, client, server, 1450, 1500)

			setRouteMTU(t, f, 1450) // now under a session that has found more
			awaitMTU(t, client, server, 1400, 1450)
		}
		requireNoFragments(t, f)
	})
}

func TestRouteMTUBelowTheBaseSize(t *testing.T) {
	needSharedSockets(t) // the portable ones send no fragments
	onLAN(t, func(f *fabric.Fabric) {
		var log rig.Log
		setRouteMTU(t, f, 1200)
		listenOnB1(t, f, cloudburst.Config{}, ":7000")
		d := &cloudburst.Dialer{Config: cloudburst.Config{Logger: log.Logger(slog.LevelWarn)}}
		c := rig.Dial(t, d, lanAddr(2).v4.String()+":7000")
		require.NoError(t, rig.Call(c, 8000))
		require.Len(t, log.Lines("MTU"), 1)
		require.True(t, d.Stats().Offloads.GSO)

		setRouteMTU(t, f, 1500)
		callUntil(t, c, "the MTU is found", func(s cloudburst.Stats) bool { return s.MTU > 1450 })
	})
}

func TestPathMTUBelowTheBaseSize(t *testing.T) {
	t.Parallel()
	needNftables(t)
	onFabric(t, fabric.Config{}, func(f *fabric.Fabric) {
		address := echoOnB1(t, f)
		d := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: 3 * time.Second}}
		require.NoError(t, f.SetMTU(1200, false))
		c := rig.Dial(t, d, address)
		require.NoError(t, rig.Call(c, 100))
		require.ErrorContains(t, rig.Call(c, 8000), "MTU")

		require.NoError(t, f.SetMTU(1500, false))
		require.NoError(t, rig.Call(rig.Dial(t, d, address), 8000))
	})
}
