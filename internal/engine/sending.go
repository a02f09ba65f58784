package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// sending is the state that the senders of all an endpoint's sessions share.
type sending struct {
	mode       mode
	priorities priorities
	alarm      pathmgr.Alarm
	grants     credit.Scheduler[*Session]
	grantTimer timer.Timer // in timers, without a session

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
}

// flushSessions flushes the sessions that have been woken, or whose timer is due.
func (e *Core) flushSessions(now time.Duration) {
	for e.timers.Next() <= now {
		if s := e.timers.Pop(); s != nil {
			s.Wake()
		}
	}
	e.grantCredit(now)
	// The credit on each of a client's requests depends on all that leave with it.
	for i := 0; e.instance == 0 && i < e.awake.Len(); i++ {
		if s := *e.awake.At(i); !s.over && s.conns.HasNewData() {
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
