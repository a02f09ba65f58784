package driver

import (
	"cmp"
	"crypto/rand"
	"net/netip"
	"runtime"
	"slices"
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

// lockClient returns a running client for addr, with its lock held. Unless it fails,
// the caller must call removeUser in the end.
func (d *Dialer) lockClient(addr netip.AddrPort) (*client, error) {
	for {
		cl, err := d.addUser(addr)
		if err != nil {
			return nil, err
		}
		if cl.Lock(); !cl.Stopped() {
			cl.Keep(true)
			return cl, nil
		}
		cl.Unlock()
	}
}

func (d *Dialer) addUser(addr netip.AddrPort) (cl *client, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if cl = d.chooseClient(addr); cl == nil {
		if cl, err = d.startClient(); err != nil {
			return nil, err
		}
	}
	cl.users[addr]++
	return cl, nil
}

// removeUser undoes addUser, and reports whether the client is now unused. It then has
// stopIfUnused called after idleTime.
func (d *Dialer) removeUser(cl *client, addr netip.AddrPort) (unused bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if cl.users[addr]--; cl.users[addr] == 0 {
		delete(cl.users, addr)
	}
	if unused = len(cl.users) == 0; unused {
		cl.idle.Reset(idleTime)
	}
	return unused
}

// endAttempt is removeUser for a dial that leaves no connection. An unused shard then
// frees its sockets at once. It needs the client's lock held.
func (d *Dialer) endAttempt(cl *client, addr netip.AddrPort) {
	cl.Keep(!d.removeUser(cl, addr))
	cl.Flush()
}

// stopIfUnused lets a client that has no users stop, once it has delivered everything.
func (d *Dialer) stopIfUnused(cl *client) {
	cl.Lock()
	defer cl.Unlock()
	d.mu.Lock()
	unused := len(cl.users) == 0
	d.mu.Unlock()
	if unused && !cl.Stopped() {
		cl.Keep(false)
		cl.Flush()
	}
}

// chooseClient returns the first of these that exists: a client that serves addr and has
// room, one with room for a further server, nil if another may be started, the one with
// the fewest connections to addr, and the one with the fewest servers.
func (d *Dialer) chooseClient(addr netip.AddrPort) *client {
	var vacant, serving, least *client
	for _, cl := range d.clients {
		switch n := cl.users[addr]; {
		case n > 0 && (n < shardConns || !cl.busy()):
			return cl
		case n > 0:
			if serving == nil || n < serving.users[addr] {
				serving = cl
			}
		case vacant == nil && (len(cl.users) == 0 || len(cl.users) < shardServers && !cl.busy()):
			vacant = cl
		case least == nil || len(cl.users) < len(least.users):
			least = cl
		}
	}
	// Burst's pace is for the host's link, so it allows one client only.
	if d.cfg.Burst == nil && len(d.clients) < runtime.GOMAXPROCS(0) {
		return vacant
	}
	return cmp.Or(vacant, serving, least)
}

// startClient adds a client, which takes over what the last one to stop had learnt. It needs mu held.
func (d *Dialer) startClient() (*client, error) {
	driver, err := newDriver(&d.cfg, d.control)
	if err != nil {
		return nil, err
	}
	cfg, memory := d.cfg, new(clientengine.Memory)
	rand.Read(cfg.Seed[:])
	if n := len(d.memories) - 1; n >= 0 {
		memory, d.memories = d.memories[n], d.memories[:n]
	}
	cl := &client{Driver: driver, users: make(map[netip.AddrPort]int)}
	cl.engine, cl.onError = clientengine.New(cfg, cl, memory), cl.hearError
	cl.idle = time.AfterFunc(idleTime, func() { d.stopIfUnused(cl) })
	d.clients = append(d.clients, cl)
	cl.Start(cl.engine, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.past.shards = 0 // keep the offloads of the last one only
		d.past.add(cl.engine.Totals(), driver, 0)
		d.clients = slices.DeleteFunc(d.clients, func(o *client) bool { return o == cl })
		d.memories = append(d.memories, memory)
	})
	return cl, nil
}

// running returns the clients that run now.
func (d *Dialer) running() []*client {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.clients)
}
