package apitest

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// remotePorts returns the server ports that c has a working path to.
func remotePorts(c *cloudburst.Conn) (ports []int) {
	for _, p := range c.Stats().Paths {
		if p.State == cloudburst.PathUp {
			ports = append(ports, int(p.Remote.Port()))
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

func TestServerPortsAreAllUsedAndFreed(t *testing.T) {
	a, b := rig.OpenMock(t, rig.Silent), rig.OpenMock(t, rig.Silent)
	a.Close()
	b.Close()
	k := rig.Direct(t, cloudburst.Config{ServerPorts: rig.PortsOf(a, b, a)})
	want := append(rig.PortsOf(a, b), int(rig.AddrPort(k.Listener.Addr()).Port()))
	slices.Sort(want)
	driveUntil(t, k, "every port carries a path", func() bool { return slices.Equal(want, remotePorts(k.Client)) })
	require.NoError(t, rig.Transfer(k.Server, k.Client, 500_000))
	require.Equal(t, k.Listener.Addr(), k.Server.LocalAddr())
	require.Equal(t, k.Listener.Addr(), k.Client.RemoteAddr())

	k.Client.Close()
	k.Server.Close()
	rig.Eventually(t, "the connection is over", func() bool { return k.Listener.Stats().Conns == 0 })
	k.Listener.Close()
	rig.RequireFreePort(t, a.LocalAddr().String())
	rig.RequireFreePort(t, b.LocalAddr().String())
}

func TestDialerCopesWithServerPortsThatAreNotServed(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	rig.Echo(l)
	ports := rig.PortsOf(rig.OpenMock(t, rig.Refusing), rig.OpenMock(t, rig.Silent))
	for range 20 {
		c := rig.Dial(t, &cloudburst.Dialer{Config: cloudburst.Config{ServerPorts: ports}}, l.Addr().String())
		require.NoError(t, rig.Call(c, 50_000))
		require.Equal(t, []int{int(rig.AddrPort(l.Addr()).Port())}, remotePorts(c.(*cloudburst.Conn)))
	}
}

func TestRoutesAreThePaths(t *testing.T) {
	rig.NeedLoopbackRange(t)
	rig.NeedIPv6(t)
	ip := netip.MustParseAddr
	routes := []cloudburst.Route{
		{Local: ip("127.0.1.1"), Remote: ip("127.0.2.1")},
		{Local: ip("127.0.1.2"), Remote: ip("127.0.2.2")},
		{Local: ip("::1"), Remote: ip("::1")},
	}
	k := &rig.Link{
		Listener: rig.ListenOn(t, cloudburst.Config{}, "tcp", ":0"),
		Dialer:   &cloudburst.Dialer{Config: cloudburst.Config{Routes: routes}},
	}
	k.Client = rig.Dial(t, k.Dialer, rig.WithPort("127.0.0.1", k.Listener.Addr())).(*cloudburst.Conn)
	k.Server = rig.Accept(t, k.Listener).(*cloudburst.Conn)
	driveUntil(t, k, "all paths are up", func() bool { return k.Dialer.Stats().PathsUp == len(routes) })
	require.NoError(t, rig.Transfer(k.Server, k.Client, 1<<20))
	var used []cloudburst.Route
	for _, p := range k.Client.Stats().Paths {
		used = append(used, cloudburst.Route{Local: p.Local.Addr(), Remote: p.Remote.Addr()})
	}
	require.ElementsMatch(t, routes, used)
	require.Equal(t, k.Client.LocalAddr().String(), k.Server.RemoteAddr().String())
}

func TestRouteFromAnAddressThatIsNotOurs(t *testing.T) {
	l := rig.Listen(t, cloudburst.Config{})
	rig.Echo(l)
	foreign := cloudburst.Route{Local: netip.MustParseAddr("203.0.113.1")} // only ever bound, in vain
	d := &cloudburst.Dialer{Config: cloudburst.Config{Routes: []cloudburst.Route{foreign}}}
	_, err := d.DialContext(rig.Context(t), "tcp", l.Addr().String())
	rig.RequireOpError(t, err, "dial", syscall.EADDRNOTAVAIL)

	d = &cloudburst.Dialer{Config: cloudburst.Config{Routes: []cloudburst.Route{foreign, {}}}}
	require.NoError(t, rig.Call(rig.Dial(t, d, l.Addr().String()), 100_000), "one good route is enough")
}
