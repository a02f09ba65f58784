package server

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/sweepmap"
)

// spareSessions is how many more sessions than connections a limited client may
// have. A dialer keeps one for each of its shards, and ended ones may linger.
const spareSessions = 64

// Instance is one run of one listener (§1): the name, the cookie key and the limits
// that its servers have in common, so that clients see them as one. Each session
// must reach one server only. It is safe for concurrent use.
type Instance struct {
	cfg     engine.Config
	name    uint64
	secret  cookieSecret
	closing atomic.Bool
	total   account

	// mu is taken when a session starts or ends, not for its packets.
	mu      sync.Mutex
	clients sweepmap.Map[netip.Addr, *account]
}

// account counts what an instance holds in all, or for one client IP address.
type account struct {
	budget    *engine.Budget // counts bytes and connections; a client's is a share of the instance's
	maxConns  int            // 0: no limit
	admitting atomic.Int64   // connections that the budget may not count yet
	sessions  int            // guarded by Instance.mu
}

// enter reports whether another connection fits. Either way, call leave once that
// has been attached or given up.
func (a *account) enter() bool {
	admitting := int(a.admitting.Add(1))
	return a.maxConns == 0 || admitting+a.budget.Conns() <= a.maxConns
}

func (a *account) leave() { a.admitting.Add(-1) }

// NewInstance returns an instance without servers.
func NewInstance(cfg engine.Config) *Instance {
	cfg = cfg.WithDefaults()
	r := rand.NewChaCha8(cfg.Seed)
	in := &Instance{cfg: cfg, name: r.Uint64() | 1, total: account{budget: cfg.Budget, maxConns: cfg.MaxConns}}
	_, _ = r.Read(in.secret[:]) // it never fails
	return in
}

// NewServer adds a server, which may run on a goroutine of its own.
func (in *Instance) NewServer(host Host) *Server {
	sv := &Server{Instance: in, host: host, sessions: make(map[uint64]*session), cookies: in.secret.newJar()}
	sv.Init(in.cfg, in.name, host)
	return sv
}

// StopAccepting makes all servers refuse new connections from now on.
func (in *Instance) StopAccepting() { in.closing.Store(true) }

// Closing reports whether StopAccepting has been called.
func (in *Instance) Closing() bool { return in.closing.Load() }

// Drained reports that the instance is closing, and has no connection left.
func (in *Instance) Drained() bool {
	return in.Closing() && in.total.admitting.Load() == 0 && in.cfg.Budget.Conns() == 0
}

// addSession returns the account of a new session, or nil if a limit forbids one.
func (in *Instance) addSession(client netip.Addr) *account {
	in.mu.Lock()
	defer in.mu.Unlock()
	a := in.clients.Get(client)
	if in.total.sessions >= in.cfg.MaxConns || a != nil && a.maxConns > 0 && a.sessions-spareSessions >= a.maxConns {
		return nil
	}
	if a == nil {
		a = &account{budget: in.cfg.Budget.Share(), maxConns: in.cfg.MaxConnsPerClient}
		// Unread data outlives its session and keeps the account. Otherwise a client could
		// get a new share of the budget by starting another session.
		in.clients.Put(client, a, func(a *account) bool { return a.sessions == 0 && a.budget.Used() == 0 })
	}
	in.total.sessions++
	a.sessions++
	return a
}

func (in *Instance) removeSession(a *account) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.total.sessions--
	a.sessions--
}
