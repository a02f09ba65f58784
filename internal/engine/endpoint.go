package engine

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// endpoint is what Client and Server have in common.
type endpoint struct {
	cfg        Config
	mode       mode
	priorities priorities
	limiter    recovery.ProbeLimiter
	grants     congestion.GrantScheduler[*session]
	grantTimer timer.Timer // in timers, without a session
	liveness   recovery.Liveness
	env        stream.Env
	rand       *rand.Rand
	instance   uint64 // a server's random name; 0 for a client
	out        output
	totals     Totals // without what env and the connections count

	sessions []*session
	timers   timer.Heap[*session]
	awake    ring.Queue[*session] // those that the next Flush visits

	// Scratch space, shared by all sessions.
	scanner  framing.Scanner
	feedback framing.Feedback
	marks    []wire.Mark
	frames   []byte
	coded    [][]byte
	unsealed [][]byte
}

func (e *endpoint) init(cfg Config, liveness func(timeout time.Duration) recovery.Liveness, host interface{ Send([]Batch) }) {
	cfg = cfg.withDefaults()
	e.cfg, e.mode, e.liveness, e.out.host = cfg, newMode(cfg.Burst), liveness(cfg.PeerTimeout), host
	e.env = stream.Env{Window: cfg.Window, Budget: cfg.Budget}
	e.priorities = newPriorities(&cfg)
	e.out.class = e.priorities.classes[0]
	e.rand = rand.New(rand.NewChaCha8(cfg.Seed))
}

// parse checks a packet, and counts it if it must be dropped.
func (e *endpoint) parse(h *framing.Header, packet []byte) (frames []byte, err error) {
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

func (e *endpoint) flushSessions(now time.Duration) {
	for e.timers.Next() <= now {
		if s := e.timers.Pop(); s != nil {
			s.Wake()
		}
	}
	e.grant(now)
	e.limiter.Share(len(e.sessions), e.cfg.PeerTimeout)
	for i := 0; e.instance == 0 && i < e.awake.Len(); i++ {
		// Each request should know of all the others that leave with it.
		if s := *e.awake.At(i); !s.over && s.conns.Written() {
			s.expectReply(now)
		}
	}
	for e.awake.Len() > 0 {
		s := e.awake.Pop()
		if !s.over {
			s.flush(now)
		}
		s.awake = false
	}
	if at := e.grants.Deadline(); at != Never {
		e.timers.Reset(&e.grantTimer, nil, max(at, now+1))
	} else {
		e.timers.Stop(&e.grantTimer)
	}
}

// shutdown sends what is pending and leaves every session.
func (e *endpoint) shutdown(now time.Duration) {
	e.flushSessions(now)
	for _, s := range slices.Clone(e.sessions) {
		s.leave(now)
	}
	e.out.send()
}
