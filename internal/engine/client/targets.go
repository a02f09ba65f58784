package client

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// A target is a pair of addresses between which ports can be opened.
type target struct {
	local  netip.Addr // zero: the host chooses
	remote netip.AddrPort
	picked int // times
	tried  int // places of the socket ring
	start  int // the first of them
}

// nextPlace walks through the ring, so that successive ports take different routes.
func (t *target) nextPlace(ring *socketRing) int {
	if t.tried++; t.tried == 1 {
		t.start = ring.leastUsed()
	}
	return (t.start + t.tried - 1) % ringSize
}

// routeCheck is how far a targetSet has got in finding out whether its explicit routes
// lead to the server that was dialled.
type routeCheck uint8

const (
	checked       routeCheck = iota // or there is no need
	askingDialled                   // which instance answers at the dialled address?
	askingRoutes                    // does the same one answer on the routes?
)

// targetSet is where the ports for a dialled address lead.
type targetSet struct {
	list     []*target
	explicit bool // the list comes from Config.Routes
	check    routeCheck
	instance uint64    // of the dialled address, while askingRoutes
	other    []*target // during the check, the list that is not in use
}

func newTargetSet(cfg *engine.Config, addr netip.AddrPort) targetSet {
	plain := expand(cfg, addr, []engine.AddrPair{{}})
	routes := engine.RoutesFor(cfg.Routes, addr.Addr())
	if len(routes) == 0 {
		return targetSet{list: plain}
	}
	// Routes that neither name the dialled address nor are meant for it may belong to another server.
	if !slices.ContainsFunc(routes, func(r engine.AddrPair) bool { return r.For.IsValid() || cmp.Or(r.Remote, addr.Addr()) == addr.Addr() }) {
		return targetSet{list: plain, other: expand(cfg, addr, routes), check: askingDialled}
	}
	return targetSet{list: expand(cfg, addr, routes), explicit: true}
}

// expand returns a target for each route and server port.
func expand(cfg *engine.Config, addr netip.AddrPort, routes []engine.AddrPair) (targets []*target) {
	for _, number := range append([]uint16{addr.Port()}, remove(slices.Clone(cfg.ServerPorts), addr.Port())...) {
		for _, r := range routes {
			targets = append(targets, &target{local: cmp.Or(r.Local, cfg.Local), remote: netip.AddrPortFrom(cmp.Or(r.Remote, addr.Addr()), number)})
		}
	}
	return targets
}

// onAnswer advances the check, and reports whether the list has changed.
func (ts *targetSet) onAnswer(instance uint64) (changed bool) {
	switch {
	case ts.check == askingDialled:
		*ts = targetSet{list: ts.other, other: ts.list, explicit: true, check: askingRoutes, instance: instance}
		return true
	case ts.check == askingRoutes && instance != ts.instance:
		*ts = targetSet{list: ts.other}
		return true
	}
	ts.check = checked
	return false
}

// width returns how many paths a session should have, given what it would like.
func (ts *targetSet) width(cfg *engine.Config, wanted int) int {
	if ts.explicit {
		wanted = min(len(ts.list), framing.MaxPaths)
	}
	return cmp.Or(cfg.Paths, wanted)
}

// pick returns the target with the least load, and counts one more there. Targets take
// turns when their loads are equal.
func (ts *targetSet) pick(load map[*target]int) *target {
	t := slices.MinFunc(ts.list, func(a, b *target) int { return cmp.Or(load[a]-load[b], a.picked-b.picked) })
	load[t]++
	t.picked++
	return t
}

// checkRoute returns nil if the host can send to any target.
func (ts *targetSet) checkRoute(host Host) (err error) {
	for _, t := range ts.list {
		if err = host.CheckRoute(t.local, t.remote); err == nil {
			break
		}
	}
	return err
}
