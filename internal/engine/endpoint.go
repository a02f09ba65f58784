package engine

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// Core is what the endpoints in packages client and server have in common: their
// sessions, and the packets that wait to be sent.
type Core struct {
	cfg Config
	sending
	env      stream.Env
	rand     *rand.Rand
	instance uint64 // a server's random name; 0 for a client
	out      output
	totals   Totals // without what env and the connections count

	sessions []*Session
	timers   timer.Heap[*Session]
	awake    ring.Queue[*Session] // those that the next Flush visits

	// Scratch space, shared by all sessions.
	scanner framing.Scanner
}

// Init readies a zero Core. The instance is a server's name, and 0 for a client.
func (e *Core) Init(cfg Config, instance uint64, host interface{ Send([]Batch) }) {
	cfg = cfg.WithDefaults()
	e.cfg, e.instance, e.out.host = cfg, instance, host
	e.env = stream.Env{Window: cfg.Window, Budget: cfg.Budget}
	e.initSending()
	e.rand = rand.New(rand.NewChaCha8(cfg.Seed))
}

// Config returns the settings, with defaults. The caller must not change them.
func (e *Core) Config() *Config { return &e.cfg }

// Rand returns the endpoint's source of randomness.
func (e *Core) Rand() *rand.Rand { return e.rand }

// Counters returns the totals to which the endpoint adds the packets that it handles itself.
func (e *Core) Counters() *Totals { return &e.totals }

// Sessions returns all sessions. The result is valid until one starts or ends.
func (e *Core) Sessions() []*Session { return e.sessions }

// NewConn returns a connection that has no session yet.
func (e *Core) NewConn() *Conn { return e.newConn() }

// StartSession readies s, which is part of its owner, for a peer that answered after about rtt.
func (e *Core) StartSession(now time.Duration, s *Session, owner Owner, id uint64, origin Route, rtt time.Duration) {
	e.addSession(now, s, side{owner}, id, origin, rtt)
}

// Parse checks a packet, and counts it if it must be dropped.
func (e *Core) Parse(h *framing.Header, packet []byte) (frames []byte, err error) {
	frames, err = h.Parse(packet)
	switch {
	case err == nil:
	case errors.Is(err, framing.ErrVersion):
		e.totals.Drops.Version++
	default:
		e.totals.Drops.Malformed++
	}
	return frames, err
}

// Idle reports that no session has a connection.
func (e *Core) Idle() bool { return e.env.Conns == 0 }

// Deadline returns when the sessions next need a flush.
func (e *Core) Deadline() time.Duration { return e.timers.Next() }

// FlushSessions runs the sessions' timers, and queues what they can send.
func (e *Core) FlushSessions(now time.Duration) { e.flushSessions(now) }

// SendQueued hands all queued packets to the host.
func (e *Core) SendQueued() { e.out.send() }

// Shutdown sends what is pending and leaves every session.
func (e *Core) Shutdown(now time.Duration) {
	e.flushSessions(now)
	for _, s := range slices.Clone(e.sessions) {
		s.Leave(now)
	}
	e.out.send()
}
