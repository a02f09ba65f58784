package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// Core is what the endpoints in packages client and server have in common: their sessions,
// the state that those share, and the packets that wait to be sent.
type Core struct {
	Config   Config     // with defaults; it never changes
	Counters Totals     // all but what env and the connections count
	Sessions []*Session // in no order; only this package changes it

	instance uint64 // a server's random name; 0 for a client
	env      stream.Env
	out      output

	timers timer.Heap[*Session]
	awake  ring.Queue[*Session] // those that the next Flush visits

	pace       *schedule.Pace      // shared by all sessions in burst mode, and otherwise nil
	classes    []uint8             // the IP traffic class of each priority
	priorities schedule.Priorities // the message sizes that separate the priorities
	alarm      pathmgr.Alarm
	grants     credit.Scheduler[*Session]

	// Scratch space, shared by all sessions.
	scanner  framing.Scanner
	feedback framing.Feedback
	marks    []wire.Mark
	frames   []byte
	coded    [][]byte
	unsealed [][]byte
}

// Init readies a zero Core. The instance is a server's name, and 0 for a client.
func (e *Core) Init(cfg Config, instance uint64, host Sender) {
	cfg = cfg.WithDefaults()
	e.Config, e.instance = cfg, instance
	e.env = stream.Env{Window: cfg.Window, PeerTimeout: cfg.PeerTimeout, Budget: cfg.Budget}
	if cfg.Burst != nil {
		e.pace = &schedule.Pace{Rate: cfg.Burst.Ratio * float64(cfg.Burst.LinkRate)}
	}
	if len(cfg.Priorities) == 0 {
		cfg.Priorities = []Priority{{DSCP: cfg.DSCP}}
	}
	for _, p := range cfg.Priorities {
		e.classes, e.priorities = append(e.classes, p.DSCP<<2), append(e.priorities, p.MaxSize)
	}
	e.priorities = e.priorities[:len(e.priorities)-1] // the last priority takes any size
	e.out = output{host: host, class: e.classes[0]}
}

// Parse checks a packet, and counts it if it must be dropped.
func (e *Core) Parse(h *framing.Header, packet []byte) (frames []byte, err error) {
	if frames, err = h.Parse(packet); errors.Is(err, framing.ErrVersion) {
		e.Counters.Drops.Version++
	} else if err != nil {
		e.Counters.Drops.Malformed++
	}
	return frames, err
}

// Idle reports that no session has a connection.
func (e *Core) Idle() bool { return e.env.Conns == 0 }

// Deadline returns when the sessions next need a flush.
func (e *Core) Deadline() time.Duration { return min(e.timers.Next(), e.grants.Deadline()) }

// FlushSessions runs the timers that are due, and queues what the sessions can send.
func (e *Core) FlushSessions(now time.Duration) {
	e.env.SetTime(now)
	for e.timers.Next() <= now {
		e.timers.Pop().Wake()
	}
	e.grantCredit(now)
	// The credit for a reply depends on how many requests leave together, so a client
	// counts all of them before it sends the first.
	for i := 0; e.instance == 0 && i < e.awake.Len(); i++ {
		if s := *e.awake.At(i); !s.over && s.Conns.HasNewData() && s.peerHas(wire.Credits) {
			e.grants.OnRequest(now, &s.peerCredit.Sender)
			s.peerCredit.changed = true
		}
	}
	for e.awake.Len() > 0 {
		s := e.awake.Pop()
		if !s.over {
			s.flush(now)
		}
		s.awake = false
	}
}

// SendQueued hands all queued packets to the host.
func (e *Core) SendQueued() { e.out.send() }

// Shutdown sends what is pending and leaves every session.
func (e *Core) Shutdown(now time.Duration) {
	e.FlushSessions(now)
	for _, s := range slices.Clone(e.Sessions) {
		s.Leave(now)
	}
	e.out.send()
}
