package driver

import (
	"cmp"
	"net/netip"
	"runtime"
	"time"

	clientengine "github.com/cloudburst/cloudburst/internal/engine/client"
)

const (
	// shardServers is how many servers a dialer's shard takes before another is started.
	// Fewer shards are better until there is load: each has its own sockets and
	// goroutines, and shares the host's link only among its own servers.
	shardServers = 64
	// shardConns is how many connections to one server a busy shard takes before they
	// spread to another. A few are better together, where they share a congestion window
	// and packets, and where small calls can overtake a download.
	shardConns = 32
	// idleTime is how long a shard runs on after its last connection has been closed. A
	// caller that dials again at once then finds the sockets and sessions still there.
	idleTime = 10 * time.Millisecond
)

// dialShard is one shard of a Dialer. It outlives the clients that run it, each of which
// stops soon after its last connection. Dialer.mu guards it.
type dialShard struct {
	client *client                // nil while none runs
	memory clientengine.Memory    // belongs to the running client, under that one's lock
	users  map[netip.AddrPort]int // dials and open connections, by server
	idle   *time.Timer            // fires idleTime after the last user has gone
}

// client is a client engine on its driver.
type client struct {
	*ConnSet
	shard  *dialShard
	host   *ClientHost
	engine *clientengine.Client
}

// lockClient returns a running client for addr, with its lock held. Unless it fails,
// the caller must call removeUser in the end.
func (d *Dialer) lockClient(addr netip.AddrPort) (*client, error) {
	for {
		cl, err := d.addUser(addr)
		if err != nil {
			return nil, err
		}
		cl.Lock()
		if !cl.Stopped() {
			cl.Keep(true)
			return cl, nil
		}
		cl.Unlock()
		d.removeUser(cl, addr)
	}
}

func (d *Dialer) addUser(addr netip.AddrPort) (*client, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	sh := d.chooseShard(addr)
	if sh.client == nil {
		if err := d.startClient(sh); err != nil {
			return nil, err
		}
	}
	sh.users[addr]++
	return sh.client, nil
}

// removeUser undoes addUser, and reports whether the shard is now unused. It then has
// stopIfUnused called after idleTime.
func (d *Dialer) removeUser(cl *client, addr netip.AddrPort) (unused bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	sh := cl.shard
	if sh.users[addr]--; sh.users[addr] == 0 {
		delete(sh.users, addr)
	}
	switch {
	case len(sh.users) > 0:
		return false
	case sh.idle == nil:
		sh.idle = time.AfterFunc(idleTime, func() { d.stopIfUnused(sh) })
	default:
		sh.idle.Reset(idleTime)
	}
	return true
}

// endAttempt is removeUser for a dial that leaves no connection. An unused shard then
// frees its sockets at once. It needs the client's lock held.
func (d *Dialer) endAttempt(cl *client, addr netip.AddrPort) {
	cl.Keep(!d.removeUser(cl, addr))
	cl.Flush()
}

// stopIfUnused lets a shard that has no users stop, once it has delivered everything.
func (d *Dialer) stopIfUnused(sh *dialShard) {
	unusedClient := func() *client {
		d.mu.Lock()
		defer d.mu.Unlock()
		if len(sh.users) > 0 {
			return nil
		}
		return sh.client
	}
	cl := unusedClient()
	if cl == nil {
		return
	}
	cl.Lock()
	defer cl.Unlock()
	if cl == unusedClient() { // no dial has come while we took the lock
		cl.Keep(false)
		cl.Flush()
	}
}

func (sh *dialShard) busy() bool { return sh.client != nil && sh.client.host.Busy() }

// chooseShard returns the first of these that exists: a shard that serves addr and has
// room, one with room for a further server, a new one, the one with the fewest
// connections to addr, and the one with the fewest servers.
func (d *Dialer) chooseShard(addr netip.AddrPort) *dialShard {
	var vacant, serving, least *dialShard
	for _, sh := range d.shards {
		switch n := sh.users[addr]; {
		case n > 0 && (n < shardConns || !sh.busy()):
			return sh
		case n > 0:
			if serving == nil || n < serving.users[addr] {
				serving = sh
			}
		case vacant == nil && (len(sh.users) == 0 || len(sh.users) < shardServers && !sh.busy()):
			vacant = sh
		case least == nil || len(sh.users) < len(least.users):
			least = sh
		}
	}
	if vacant == nil && (len(d.shards) == 0 || !d.cfg.OneShard && len(d.shards) < runtime.GOMAXPROCS(0)) {
		vacant = &dialShard{users: make(map[netip.AddrPort]int)}
		d.shards = append(d.shards, vacant)
	}
	return cmp.Or(vacant, serving, least)
}

func (d *Dialer) startClient(sh *dialShard) error {
	driver, err := New(d.cfg.Options)
	if err != nil {
		return err
	}
	cfg, host := d.cfg.Engine(), &ClientHost{Driver: driver}
	driver.poller.Control = d.cfg.Control
	sh.client = &client{NewConnSet(driver, cfg.PeerTimeout, &d.Undelivered), sh, host, clientengine.New(cfg, host, &sh.memory)}
	host.StartClient(sh.client.engine, func() {
		totals, offloads := driver.Totals(), driver.Offloads()
		d.mu.Lock()
		defer d.mu.Unlock()
		sh.client, d.offloads = nil, offloads
		d.past.Add(&totals)
	})
	return nil
}

// running returns the clients that run now.
func (d *Dialer) running() []*client {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.runningLocked()
}

func (d *Dialer) runningLocked() (clients []*client) {
	for _, sh := range d.shards {
		if sh.client != nil {
			clients = append(clients, sh.client)
		}
	}
	return clients
}
