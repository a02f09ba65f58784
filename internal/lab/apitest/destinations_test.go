package apitest

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func TestEachDestinationTakesItsOwnRoutes(t *testing.T) {
	rig.NeedLoopbackRange(t)
	ip, prefix := netip.MustParseAddr, netip.MustParsePrefix
	routes := []cloudburst.Route{
		{For: prefix("127.0.2.1/32"), Local: ip("127.0.1.1")},
		{For: prefix("127.0.2.1/32"), Local: ip("127.0.1.2"), Remote: ip("127.0.3.1")},
		{For: prefix("127.0.4.0/24"), Local: ip("127.0.1.3")},
		{Local: ip("127.0.1.4")},
	}
	l, d := rig.ListenOn(t, cloudburst.Config{}, "tcp4", ":0"), &cloudburst.Dialer{Config: cloudburst.Config{Routes: routes}}
	rig.Echo(l)
	for dialled, want := range map[string][]string{
		"127.0.2.1": {"127.0.1.1 127.0.2.1", "127.0.1.2 127.0.3.1"},
		"127.0.4.9": {"127.0.1.3 127.0.4.9"},
		"127.0.5.1": {"127.0.1.4 127.0.5.1"},
	} {
		c := rig.Dial(t, d, netip.AddrPortFrom(ip(dialled), rig.AddrPort(l.Addr()).Port()).String()).(*cloudburst.Conn)
		rig.Eventually(t, "the routes for "+dialled+" are its paths", func() bool {
			require.NoError(t, rig.Call(c, 100))
			var used []string
			for _, p := range c.Stats().Paths {
				used = append(used, p.Local.Addr().String()+" "+p.Remote.Addr().String())
			}
			return slices.Equal(want, slices.Sorted(slices.Values(used)))
		})
	}
}
