package cloudburst

import "github.com/cloudburst/cloudburst/internal/engine"

// Shards returns how many shards of d run.
func Shards(d *Dialer) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.running())
}

// SameShard reports whether two connections share a lock and goroutines.
func SameShard(a, b *Conn) bool { return a.driver == b.driver }

// BlockShard stops c's shard until unblock is called.
func BlockShard(c *Conn) (unblock func()) {
	c.driver.Lock()
	return c.driver.Unlock
}

// LoadShard has d's first shard send a flood of packets, on a socket that it lacks.
func LoadShard(d *Dialer) {
	d.mu.Lock()
	cl := d.running()[0]
	d.mu.Unlock()
	cl.Lock()
	defer cl.Unlock()
	for range 2 {
		cl.host.Send([]engine.Batch{{Data: make([]byte, 1<<16), Segment: 1}})
	}
}
