package client

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// A target is a pair of addresses between which ports can be opened.
type target struct {
	local  netip.Addr // zero: the host chooses
	remote netip.AddrPort
	direct *directAddress // nil if it stands for the dialled address
	picked int            // how often it was chosen for a port
	start  int            // the place in the socket ring where it began
	tried  int            // how many places it has tried from there
}

// targetSet is where the ports for a dialled address lead.
//
// Explicit routes that do not mention that address may belong to another server. They are
// checked in two steps: we ask the dialled address for its instance, and then ask over the
// routes. If another instance answers there, we go back to the dialled address.
type targetSet struct {
	list     []*target
	explicit bool      // the list comes from Config.Routes
	other    []*target // during the check, the list that is not in use; otherwise nil
	instance uint64    // that answered in the first step
}

func newTargetSet(cfg *engine.Config, addr netip.AddrPort) targetSet {
	routes := engine.RoutesFor(cfg.Routes, addr.Addr())
	if slices.ContainsFunc(routes, func(r engine.AddrPair) bool { return r.For.IsValid() || cmp.Or(r.Remote, addr.Addr()) == addr.Addr() }) {
		return targetSet{list: expand(cfg, addr, routes), explicit: true}
	}
	return targetSet{list: expand(cfg, addr, []engine.AddrPair{{}}), other: expand(cfg, addr, routes)}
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

// onAnswer advances the check of the routes, and reports whether the list has changed.
func (ts *targetSet) onAnswer(instance uint64) (changed bool) {
	switch {
	case ts.other == nil || ts.explicit && instance == ts.instance:
		ts.other = nil
		return false
	case ts.explicit:
		*ts = targetSet{list: ts.other}
	default:
		*ts = targetSet{list: ts.other, other: ts.list, explicit: true, instance: instance}
	}
	return true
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
