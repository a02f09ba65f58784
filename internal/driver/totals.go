package driver

import "github.com/cloudburst/cloudburst/internal/engine"

// Totals sums up the shards of a listener or a dialer.
type Totals struct {
	engine.Totals
	Offloads Offloads // those that are in use on every shard
	shards   int
}

// add counts an endpoint that runs on d. The earlierDrops are the packets that d had failed
// to send before that endpoint started, which do not count for it.
func (t *Totals) add(endpoint engine.Totals, d *Driver, earlierDrops uint64) {
	endpoint.Drops.Send = d.sendDrops - earlierDrops
	t.Add(&endpoint)
	own, first := d.Offloads(), t.shards == 0
	t.Offloads = Offloads{GSO: own.GSO && (first || t.Offloads.GSO), GRO: own.GRO && (first || t.Offloads.GRO)}
	t.shards++
}
