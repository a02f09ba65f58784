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

// Core is what Client and Server have in common.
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

func (e *Core) init(cfg Config, instance uint64, host interface{ Send([]Batch) }) {
	cfg = cfg.withDefaults()
	e.cfg, e.instance, e.out.host = cfg, instance, host
	e.env = stream.Env{Window: cfg.Window, Budget: cfg.Budget}
	e.initSending()
	e.rand = rand.New(rand.NewChaCha8(cfg.Seed))
}

// parse checks a packet, and counts it if it must be dropped.
func (e *Core) parse(h *framing.Header, packet []byte) (frames []byte, err error) {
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

// shutdown sends what is pending and leaves every session.
func (e *Core) shutdown(now time.Duration) {
	e.flushSessions(now)
	for _, s := range slices.Clone(e.sessions) {
		s.leave(now)
	}
	e.out.send()
}
