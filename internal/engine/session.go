package engine

import (
	"context"
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// Packets for a peer that may have vanished are marked, so that the host can keep them from
// filling a send buffer that other peers share. See Batch.
const (
	// suspectAfter is how long such a peer has owed an answer.
	suspectAfter = 50 * time.Millisecond
	// quietAfter is the silence after which a peer may have left the host's neighbour table.
	quietAfter = 500 * time.Millisecond
)

// Session is all that two endpoints share. It passes events between its parts, none of which
// knows the session.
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

	conns stream.Mux

	// Sending.
	history    recovery.History[stream.Ref]
	pathmgr    pathmgr.Manager[stream.Ref]
	congestion congestion.Controller
	credit     credit.Balance
	risk       schedule.Risk
	policy     schedule.Policy
	limit      congestion.Limit // what held the policy back in the last flush
	limitAt    time.Duration    // the time of that flush
	limitedFor LimitTimes

	// Receiving.
	acks       recovery.AckTracker
	peerCredit peerCredit
	feedback   feedbackState
}

// addSession readies s, which is part of its side, for a peer that answered after about rtt.
func (e *Core) addSession(now time.Duration, s *Session, side side, id uint64, origin Route, rtt time.Duration) {
	*s = Session{
		ep: e, side: side, id: id, origin: origin, index: len(e.sessions), due: Never,
		log: e.cfg.Logger.With(slog.String("peer", origin.Remote.String())),
	}
	net := &s.history.Measurements
	s.history.Init(s, rtt, e.cfg.SeqOrigin)
	s.pathmgr.Init(now, &s.history, s, pathmgr.Config{PeerTimeout: e.cfg.PeerTimeout, Client: e.instance == 0, Alarm: &e.alarm})
	s.congestion.Init(now, net)
	s.risk = schedule.Risk{Net: net, Alarm: &e.alarm, Always: e.cfg.AlwaysRepair || e.cfg.Burst != nil}
	s.policy = e.mode.newPolicy(schedule.Link{
		Wire: s, Net: net, Paths: &s.pathmgr, Congestion: &s.congestion, Credit: &s.credit, Risk: &s.risk,
		Bundler: &s.conns.Bundler, Priorities: e.priorities.sizes,
		Systematic: e.cfg.Code.Systematic(), Overhead: ipOverhead(origin.Remote.Addr()),
	})
	s.conns.Init(&e.env, s, s.policy, s.log)
	s.acks.SeqOrigin, s.peerCredit.Owner, s.feedback.since = e.cfg.SeqOrigin, s, Never
	s.initPeer()
	e.sessions = append(e.sessions, s)
	s.Wake()
}

// Wake has the next Flush visit the session.
func (s *Session) Wake() {
	if !s.awake {
		s.awake = true
		s.ep.awake.Push(s)
	}
}

// Timeout returns how long an answer from the peer may take.
func (s *Session) Timeout() time.Duration { return s.history.RTT.Timeout() }

// OnUnknownConn implements stream.Session.
func (s *Session) OnUnknownConn(stop *framing.Stop) *stream.Conn { return s.side.stranger(stop) }

// OnOpenFailed implements stream.Session.
func (s *Session) OnOpenFailed(c *stream.Conn, err error) bool { return s.side.unopened(c, err) }

// receive handles a session packet. The caller has dealt with any Join.
func (s *Session) receive(now time.Duration, a Arrival, h *framing.Header, frames []byte) {
	s.excusePause(now)
	s.heardPeer()
	s.pathmgr.OnPacket(now)
	s.Wake()
	if s.path(int(h.Path)) != nil && h.Counted && !s.acks.Received(a.At, h, a.ECN) {
		return // a duplicate
	}
	sc, hasSymbol := &s.ep.scanner, false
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
			hasSymbol = true
			s.onSymbol(now, &sc.Symbol, framing.HeaderSize+len(frames))
		default:
			if !s.onOptional(now, sc.Kind, sc.Optional) {
				s.ep.totals.Drops.Malformed++
			}
		}
	}
	if !hasSymbol { // a packet with a symbol counts for its connection
		s.ep.totals.PacketsReceived++
		s.feedback.hurried = s.feedback.hurried || h.Counted
	}
	if sc.Err() != nil {
		s.ep.totals.Drops.Malformed++
	}
}

// onSymbol handles the symbol in a packet of the given size.
func (s *Session) onSymbol(now time.Duration, symbol *framing.Symbol, packetSize int) {
	f := &s.feedback
	s.symbols += uint64(len(symbol.Data))
	// A sender adds repairs when it expects loss, and then wants to hear of it soon.
	f.hurried = f.hurried || symbol.Index >= uint32(framing.Symbols(symbol.Size, len(symbol.Data)))
	f.incomplete = s.conns.OnSymbol(symbol)
	s.pathmgr.OnData(now, f.incomplete)
	if s.peerHas(wire.Credits) {
		s.ep.grants.OnData(now, &s.peerCredit.Sender, packetSize, f.incomplete, s.Timeout())
		s.peerCredit.changed = true
	}
}

// onOptional handles an optional frame, and reports whether it is valid.
func (s *Session) onOptional(now time.Duration, kind framing.Kind, body []byte) (ok bool) {
	switch kind {
	case wire.KindMarks:
		s.ep.marks, ok = wire.ParseMarks(s.ep.marks[:0], body)
	case wire.KindCredit:
		var c wire.Credit
		if ok = c.Parse(body); ok {
			s.credit.OnCredit(now, c, s.history.InFlight, s.Timeout())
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

// excusePause takes the time by which the session's timer is overdue off the peer's silence.
// This process did not run meanwhile, so it could neither ask nor hear.
func (s *Session) excusePause(now time.Duration) {
	if pause := now - s.due; pause > 0 {
		s.due = Never
		s.peer.excusePause(pause)
		s.pathmgr.OnPause(now, pause)
	}
}

// flush runs the session's timers, sends what may leave, and sets the next deadline.
func (s *Session) flush(now time.Duration) {
	s.excusePause(now)
	if now >= s.expiry() {
		s.expire(now)
		return
	}
	out := &s.ep.out
	out.suspect = now-s.pathmgr.SilentSince() > max(suspectAfter, 2*s.Timeout())
	out.quiet = now-s.pathmgr.Heard() > quietAfter

	lossAt := s.updateSender(now)
	s.conns.RunTimers(now)
	limit, sendAt := s.policy.Send(now)
	s.setLimit(now, limit)
	feedbackAt := s.flushFeedback(now)
	probeAt := s.pathmgr.Probe(now)
	if s.pathmgr.JustWentIdle(now) {
		s.history.Trim()
		s.conns.Trim()
	}

	out.suspect, out.quiet = false, false
	s.due = max(now, min(lossAt, sendAt, feedbackAt, probeAt, s.conns.Deadline(), s.expiry()))
	s.ep.timers.Reset(&s.timer, s, s.due)
	s.side.flushed(now)
}

// updateSender detects loss, and passes what has been measured on to congestion control. It
// returns when loss detection is next needed.
func (s *Session) updateSender(now time.Duration) time.Duration {
	h := &s.history
	h.Backlogged = s.congestion.Backlogged()
	next := h.DetectLoss(now)
	h.RTT.AckDelay = s.ackDelay(s.risk.Loss(now) == 0)
	if round, ok := h.EndRound(now); ok {
		s.congestion.OnRound(now, &round)
	}
	if size := s.pathmgr.CheckMTU(now); size != 0 {
		s.log.LogAttrs(context.Background(), slog.LevelInfo, "path MTU fell", slog.Int("lost_size", size))
		s.congestion.Init(now, &h.Measurements) // those losses were not congestion
		s.conns.Recut(BasePacketSize)
	}
	s.congestion.Update(now)
	return next
}
