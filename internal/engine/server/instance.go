package server

import (
	"encoding/binary"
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
	conns   quota

	// mu is taken when a session starts or ends, not for its packets.
	mu       sync.Mutex
	rand     *rand.Rand
	sessions int
	clients  sweepmap.Map[netip.Addr, *account]
}

// account is what the sessions from one IP address hold together.
type account struct {
	conns    quota // its budget is a share of the instance's
	sessions int   // guarded by Instance.mu
}

// quota limits the connections that are charged to a budget.
type quota struct {
	budget    *engine.Budget
	limit     int          // 0: none
	admitting atomic.Int64 // connections that the budget may not count yet
}

// enter reports whether another connection fits. Either way, call leave once that
// has been attached or given up.
func (q *quota) enter() bool {
	admitting := int(q.admitting.Add(1))
	return q.limit == 0 || admitting+q.budget.Conns() <= q.limit
}

func (q *quota) leave() { q.admitting.Add(-1) }

// NewInstance returns an instance without servers.
func NewInstance(cfg engine.Config) *Instance {
	cfg = cfg.WithDefaults()
	r := rand.New(rand.NewChaCha8(cfg.Seed))
	return &Instance{
		cfg: cfg, rand: r, name: r.Uint64() | 1, secret: newCookieSecret(r),
		conns: quota{budget: cfg.Budget, limit: cfg.MaxConns},
	}
}

// NewServer adds a server, which may run on a goroutine of its own.
func (in *Instance) NewServer(host Host) *Server {
	cfg := in.cfg
	in.mu.Lock()
	for i := 0; i < len(cfg.Seed); i += 8 {
		binary.BigEndian.PutUint64(cfg.Seed[i:], in.rand.Uint64())
	}
	in.mu.Unlock()
	sv := &Server{instance: in, host: host, sessions: make(map[uint64]*session), cookies: in.secret.newJar()}
	sv.Init(cfg, in.name, host)
	return sv
}

// StopAccepting makes all servers refuse new connections from now on.
func (in *Instance) StopAccepting() { in.closing.Store(true) }

// Closing reports whether StopAccepting has been called.
func (in *Instance) Closing() bool { return in.closing.Load() }

// Drained reports that the instance is closing, and has no connection left.
func (in *Instance) Drained() bool {
	return in.Closing() && in.conns.admitting.Load() == 0 && in.cfg.Budget.Conns() == 0
}

// addSession returns the account of a new session, or nil if a limit forbids one.
func (in *Instance) addSession(client netip.Addr) *account {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.sessions >= in.cfg.MaxConns {
		return nil
	}
	a, limit := in.clients.Get(client), in.cfg.MaxConnsPerClient
	if a == nil {
		a = &account{conns: quota{budget: in.cfg.Budget.Share(), limit: limit}}
		in.clients.Put(client, a, (*account).idle)
	}
	if limit > 0 && a.sessions-spareSessions >= limit {
		return nil
	}
	in.sessions++
	a.sessions++
	return a
}

func (in *Instance) removeSession(a *account) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.sessions--
	a.sessions--
}

// idle reports whether the account can be forgotten. Unread data outlives its session
// and keeps the account, or a client could get a new share by starting another session.
func (a *account) idle() bool { return a.sessions == 0 && a.conns.budget.Used() == 0 }
