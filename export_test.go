package cloudburst

// BlockShard stops c's shard until unblock is called.
func BlockShard(c *Conn) (unblock func()) {
	c.driver.Lock()
	return c.driver.Unlock
}
