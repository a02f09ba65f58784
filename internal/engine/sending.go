package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// sending is the state that the senders of all an endpoint's sessions share.
type sending struct {
	mode       mode
	priorities priorities
	limiter    recovery.ProbeLimiter
	grants     congestion.GrantScheduler[*Session]
	grantTimer timer.Timer // in timers, without a session
	liveness   recovery.Liveness

	// Scratch space.
	feedback framing.Feedback
	marks    []wire.Mark
	frames   []byte
	coded    [][]byte
	unsealed [][]byte
}

func (e *Core) initSending() {
	e.mode, e.priorities = newMode(e.cfg.Burst), newPriorities(&e.cfg)
	e.out.class = e.priorities.classes[0]
	if e.liveness = recovery.ServerLiveness(e.cfg.PeerTimeout); e.instance == 0 {
		e.liveness = recovery.ClientLiveness(e.cfg.PeerTimeout)
	}
}

func (e *Core) flushSessions(now time.Duration) {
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
