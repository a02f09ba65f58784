package cloudburst_test

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

func TestBadConfigNamesItsField(t *testing.T) {
	v4, v6 := netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()
	address := rig.OpenMock(t, rig.Silent).LocalAddr().String()
	for field, configs := range map[string][]cloudburst.Config{
		"Code": {{Code: fec.LT(0)}, {Code: fec.LT(-1)}, {Code: fec.LT(fec.MaxDegree + 1)}, {Code: fec.LT(256)}},
		"Burst.LinkRate": {
			{Burst: &cloudburst.Burst{}},
			{Burst: &cloudburst.Burst{LinkRate: -1, Ratio: 1}},
			{Burst: &cloudburst.Burst{LinkRate: 10, Ratio: 1}},
		},
		"Burst.Ratio": {
			{Burst: &cloudburst.Burst{LinkRate: 1e9}},
			{Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: 1.1}},
			{Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: math.NaN()}},
		},
		"DSCP": {{DSCP: -1}, {DSCP: 64}, {DSCP: 1, Priorities: []cloudburst.Priority{{DSCP: 2}}}},
		"Priorities": {
			{Priorities: []cloudburst.Priority{{DSCP: 64}}},
			{Priorities: []cloudburst.Priority{{MaxSize: 9}, {MaxSize: 9}, {}}},
			{Priorities: make([]cloudburst.Priority, 9)},
		},
		"Paths": {{Paths: -1}, {Paths: 33}, {Paths: 1, Routes: make([]cloudburst.Route, 2)}},
		"Routes": {
			{Routes: make([]cloudburst.Route, 33)},
			{Routes: []cloudburst.Route{{For: netip.PrefixFrom(v4, 33)}}},
			{Routes: []cloudburst.Route{{For: netip.MustParsePrefix("::ffff:10.0.0.0/104")}}},
			{Routes: []cloudburst.Route{{Local: v4, Remote: v6}}},
			{Routes: []cloudburst.Route{{Remote: netip.IPv4Unspecified()}}},
		},
		"ServerPorts":       {{ServerPorts: []int{0}}, {ServerPorts: []int{65536}}, {ServerPorts: slices.Repeat([]int{-1}, 33)}},
		"PeerTimeout":       {{PeerTimeout: -time.Second}, {PeerTimeout: 25}},
		"Window":            {{Window: -1}, {Window: 4<<10 - 1}, {Window: 1<<30 + 1}},
		"MaxBuffered":       {{MaxBuffered: -1}},
		"MaxConns":          {{MaxConns: -1}},
		"MaxConnsPerClient": {{MaxConnsPerClient: -1}},
		"DirectAddress": {
			{DirectAddress: netip.MustParseAddrPort("224.0.0.1:1")},
			{DirectAddress: netip.MustParseAddrPort("[fe80::1%1]:1")},
			{DirectAddress: netip.AddrPortFrom(netip.Addr{}, 1)},
		},
		"Backlog": {{Backlog: -1}},
	} {
		t.Run(field, func(t *testing.T) {
			for _, cfg := range configs {
				_, err := (&cloudburst.Dialer{Config: cfg, Timeout: time.Second}).Dial("tcp", address)
				rig.RequireOpError(t, err, "dial", nil)
				require.ErrorContains(t, err, "Config."+field+" must")
				_, err = (&cloudburst.ListenConfig{Config: cfg}).Listen(t.Context(), "tcp", "127.0.0.1:0")
				rig.RequireOpError(t, err, "listen", nil)
				require.ErrorContains(t, err, "Config."+field+" must")
			}
		})
	}
}

// Each configuration stands at one end only, since the ends need not agree.
func TestConfigsAtTheirBoundsCarryData(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]cloudburst.Config{
		"LT of degree 1": {Code: fec.LT(1)},
		"densest LT":     {Code: fec.LT(fec.MaxDegree)},
		"paper":          {Code: fec.LT(5), Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: 0.5}},
		"fastest burst":  {Burst: &cloudburst.Burst{LinkRate: math.MaxInt64, Ratio: 1}},
		"least": {
			Paths: 1, Window: 4 << 10, MaxBuffered: 1, MaxConns: 1, Backlog: 1,
		},
		"most": {
			DSCP: 63, Paths: 32, PeerTimeout: math.MaxInt64, Window: 1 << 30,
			MaxBuffered: math.MaxInt64, MaxConns: math.MaxInt, Backlog: math.MaxInt,
		},
	} {
		t.Run(name, func(t *testing.T) {
			for _, ends := range [][2]cloudburst.Config{{cfg, {}}, {{}, cfg}} {
				l := rig.Listen(t, ends[0])
				rig.Echo(l)
				require.NoError(t, rig.Call(rig.Dial(t, &cloudburst.Dialer{Config: ends[1]}, l.Addr().String()), 300_000))
			}
		})
	}
}

func TestListenerKeepsNoReferenceToItsConfig(t *testing.T) {
	lc := &cloudburst.ListenConfig{Config: cloudburst.Config{Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: 1}}}
	l, err := lc.Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	require.Equal(t, cloudburst.Config{Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: 1}}, lc.Config)
	lc.Burst.LinkRate = 1
	rig.Echo(l)
	require.NoError(t, rig.Call(rig.Dial(t, new(cloudburst.Dialer), l.Addr().String()), 100_000))
}
