package driver

import (
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// RunningShards returns how many shards of d run.
func RunningShards(d *Dialer) int { return len(d.running()) }

// LoadFirstShard has d's first shard send a flood of packets, on a socket that it lacks.
func LoadFirstShard(d *Dialer) {
	cl := d.running()[0]
	cl.Lock()
	defer cl.Unlock()
	for range 2 {
		cl.Send([]engine.Batch{{Data: make([]byte, 1<<16), Segment: 1}}, nil)
	}
}

// PlanDelivery returns whether Close would wait, and whether c then ranks behind other connections.
func PlanDelivery(c *Conn) (wait, last bool) {
	c.driver.Lock()
	defer c.driver.Unlock()
	return c.planDelivery(), (*stream.Source)(&c.engine.Conn).Long()
}
