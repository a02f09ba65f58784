package engine

import (
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// suspectAfter is the silence after which a peer's packets yield to those of others.
	suspectAfter = 50 * time.Millisecond
	// quietAfter is the silence after which a peer may have left the neighbour table.
	quietAfter = 500 * time.Millisecond
)

// Session is all that two endpoints share. It has routes of its own, and
// otherwise only passes events between its parts.
type Session struct {
	ep     *Core
	side   side
	log    *slog.Logger
	id     uint64
	origin Route // of the first path; it gives connections their addresses
	index  int   // in ep.sessions
	timer  timer.Timer
	due    time.Duration // of the timer
	awake  bool
	over   bool

	peer
	peerBad uint32 // paths that fail in the peer's direction
	symbols uint64 // bytes of symbols that came or went

	conns      stream.Mux
	history    recovery.History[stream.Ref]
	acks       recovery.AckTracker
	congestion congestion.Controller
	inflow     inflow
	policy     schedule.Policy
	feedback   feedbackTimer
}

// addSession readies s, which is part of its side, for a peer that answered after about rtt.
func (e *Core) addSession(now time.Duration, s *Session, side side, id uint64, origin Route, rtt time.Duration) {
	*s = Session{
		ep: e, side: side, id: id, origin: origin, index: len(e.sessions), due: Never,
		log:        e.cfg.Logger.With(slog.String("peer", origin.Remote.String())),
		congestion: congestion.NewController(), feedback: feedbackTimer{due: Never},
	}
	s.policy = e.mode.newPolicy(schedule.Link{
		Wire: s, History: &s.history, Congestion: &s.congestion, Bundler: &s.conns.Bundler, Priorities: e.priorities.priorities,
		Systematic: e.cfg.Code.Systematic(), Overhead: ipOverhead(origin.Remote.Addr()),
	})
	s.history.Init(now, rtt, s, recovery.Config{Liveness: e.liveness, ProbeLimiter: &e.limiter, SeqOrigin: e.cfg.SeqOrigin, Log: s.log})
	s.acks.SeqOrigin = e.cfg.SeqOrigin
	s.initPeer()
	s.conns.Init(&e.env, s, s.policy, s.log)
	s.inflow.Owner = s
	e.sessions = append(e.sessions, s)
	s.Wake()
}

// Wake has the next Flush visit the session. With the three methods that follow,
// it implements stream.Carrier.
func (s *Session) Wake() {
	if !s.awake {
		s.awake = true
		s.ep.awake.Push(s)
	}
}

func (s *Session) Timeout() time.Duration                   { return s.history.RTT().Timeout() }
func (s *Session) Stranger(stop *framing.Stop) *stream.Conn { return s.side.stranger(stop) }
func (s *Session) Unopened(c *stream.Conn, err error) bool  { return s.side.unopened(c, err) }

// receive handles a session packet. The caller has dealt with any Join.
func (s *Session) receive(now time.Duration, a Arrival, h *framing.Header, frames []byte) {
	s.excusePause(now)
	s.heardPeer()
	s.history.OnPacket(now)
	s.Wake()
	if s.path(int(h.Path)) != nil && h.Counted {
		s.ep.grants.Missing(now, s.acks.Gap(h))
		if !s.acks.Arrived(a.At, h, a.ECN) {
			return // a duplicate
		}
	}
	sc, symbol := &s.ep.scanner, false
	s.ep.marks = s.ep.marks[:0]
	for sc.Reset(frames); sc.ScanAll(); {
		switch sc.Kind {
		case framing.KindFeedback:
			s.onFeedback(now, a.At, &sc.Feedback)
		case framing.KindStop:
			s.conns.OnStop(&sc.Stop)
		case framing.KindGone:
			s.conns.OnGone(sc.Gone)
		case framing.KindSymbol:
			symbol = true
			s.history.OnPayload(now)
			s.symbols += uint64(len(sc.Symbol.Data))
			if incomplete := s.conns.OnSymbol(&sc.Symbol); s.peerHas(wire.Credits) {
				s.ep.grants.Arrived(now, &s.inflow.Sender, framing.HeaderSize+len(frames), incomplete, s.Timeout())
				s.inflow.renew = true
			}
		default:
			if !s.onOptional(now, sc.Kind, sc.Optional) {
				s.ep.totals.Drops.Malformed++
			}
		}
	}
	if !symbol {
		s.ep.totals.PacketsReceived++
	}
	if sc.Err() != nil {
		s.ep.totals.Drops.Malformed++
	}
}

// onOptional handles an optional frame, and reports false if it is not valid.
func (s *Session) onOptional(now time.Duration, kind framing.Kind, body []byte) (ok bool) {
	switch kind {
	case wire.KindMarks:
		s.ep.marks, ok = wire.ParseMarks(s.ep.marks[:0], body)
	case wire.KindCredit:
		var a wire.Credit
		if ok = a.Parse(body); ok {
			s.congestion.Allow(now, a)
		}
	case wire.KindBacklog:
		var bytes int
		if bytes, ok = wire.ParseBacklog(body); ok {
			s.onBacklog(now, bytes)
		}
	default:
		return s.onPeerFrame(now, kind, body)
	}
	return ok
}

// excusePause takes the time by which the timer is overdue off the peer's
// silence: we did not run, so we could neither ask nor hear.
func (s *Session) excusePause(now time.Duration) {
	if pause := now - s.due; pause > 0 {
		s.due = Never
		s.peer.excusePause(pause)
		s.history.Excuse(now, pause)
	}
}

// flush runs the session's timers, sends, and sets its next deadline.
func (s *Session) flush(now time.Duration) {
	s.excusePause(now)
	s.history.RTT().SetSlack(s.ep.limiter.Slack(now))
	if now >= s.expiry() {
		s.expire(now)
		return
	}
	s.ep.out.suspect = now-s.history.Asked() > max(suspectAfter, 2*s.Timeout())
	s.ep.out.quiet = now-s.history.Heard() > quietAfter
	next := s.history.DetectLoss(now)
	s.updateCongestion(now)
	if s.history.CheckMTU(now) {
		s.congestion.Acquit()
		s.conns.Recut(recovery.BasePacketSize)
	}
	s.conns.RunTimers(now)
	next = min(next, s.policy.Send(now))
	next = min(next, s.history.SearchMTU(now))
	s.flushFeedback(now)
	next = min(next, s.history.Probe(now))
	if s.history.Resting(now) {
		s.history.Trim()
		s.conns.Trim()
	}
	s.ep.out.suspect, s.ep.out.quiet = false, false
	s.due = max(now, min(next, s.feedback.due, s.conns.Deadline(), s.expiry()))
	s.ep.timers.Reset(&s.timer, s, s.due)
	s.side.flushed(now)
}
