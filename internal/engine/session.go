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

// Owner is the part of a session that differs between client and server. It embeds
// the Session, which provides the Wake and Timeout methods.
type Owner interface {
	stream.Session
	// OnAnnounce takes the peer's announcement, once.
	OnAnnounce(now time.Duration, a wire.Announce)
	// OnAddress takes an Address frame, which may be a repeat.
	OnAddress(wire.Address)
	// OnFlush follows each flush that the session outlives.
	OnFlush(now time.Duration)
	// OnEnd forgets the session.
	OnEnd(now time.Duration)
	// Draining reports that this end is a server that has stopped accepting.
	Draining() bool
}

// Session is the state that one client and one server instance share: their paths, and all
// connections between them. It passes events between its parts, which know it only through
// small interfaces. Packages client and server read its exported fields, and never set them.
type Session struct {
	ID          uint64 // names the session in its packets
	Origin      Route  // of the first path; it gives connections their addresses
	Confirmed   bool   // the peer has sent a packet of the session
	Validating  bool   // a path has become unreachable, and the peer has been silent since
	Conns       stream.Mux
	PathManager pathmgr.Manager[stream.Ref]

	ep    *Core
	owner Owner
	log   *slog.Logger
	index int // in ep.Sessions
	timer timer.Timer
	due   time.Duration // of the timer
	awake bool          // it is in ep.awake
	over  bool          // End has been called

	paths           []*Path // by slot; nil where unused
	epoch           uint32  // of a client's latest Join
	validatingSince time.Duration
	peerBad         uint32 // paths that fail in the peer's direction
	symbols         uint64 // bytes of symbols that came or went
	announcement    announcement

	// Sending.
	history    recovery.History[stream.Ref]
	congestion congestion.Controller
	credit     credit.Balance
	risk       schedule.Risk
	delayAcks  bool // the latest symbol allowed the peer a long delay
	policy     schedule.Policy
	limit      congestion.Limit // what held the policy back in the last flush
	limitAt    time.Duration    // the time of that flush
	limitedFor LimitTimes

	// Receiving.
	acks       recovery.AckTracker
	peerCredit peerCredit
	feedback   feedbackState
}

// StartSession readies s, which is part of its owner, for a peer that answered after about rtt.
func (e *Core) StartSession(now time.Duration, s *Session, owner Owner, id uint64, origin Route, rtt time.Duration) {
	*s = Session{
		ep: e, owner: owner, ID: id, Origin: origin, index: len(e.Sessions), due: Never,
		log: e.Config.Logger.With(slog.String("peer", origin.Remote.String())),
	}
	net := &s.history.Measurements
	s.history.Init(s, rtt, e.Config.SeqOrigin)
	s.PathManager.Init(now, &s.history, s, pathmgr.Config{PeerTimeout: e.Config.PeerTimeout, Client: e.instance == 0, Alarm: &e.alarm})
	net.DeliveredAt = now // the handshake has just shown that the network works
	s.congestion.Init(now, net)
	s.risk = schedule.Risk{Net: net, Alarm: &e.alarm, Always: e.Config.AlwaysRepair || e.Config.Burst != nil}
	newPolicy := schedule.NewAdaptive
	if e.pace != nil {
		newPolicy = e.pace.NewBurst
	}
	s.policy = newPolicy(schedule.Link{
		Wire: s, Net: net, Paths: &s.PathManager, Congestion: &s.congestion, Credit: &s.credit, Risk: &s.risk,
		Bundler: &s.Conns.Bundler, Priorities: e.priorities,
		Systematic: e.Config.Code.Systematic(), Overhead: ipOverhead(origin.Remote.Addr()),
	})
	s.Conns.Init(&e.env, owner, s.policy, s.log)
	s.acks.SeqOrigin, s.peerCredit.Owner, s.feedback.since = e.Config.SeqOrigin, s, Never
	s.announcement.sending = e.instance == 0
	e.Sessions = append(e.Sessions, s)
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

// MinRTT returns the round trip without queues.
func (s *Session) MinRTT() time.Duration { return s.history.RTT.Min() }

// Attach gives c the session's addresses, before it is opened or accepted.
func (s *Session) Attach(c *Conn) { c.s, c.route = s, s.Origin }

// IsOpening reports whether c is a connection of the session that is not established yet.
func (s *Session) IsOpening(c *Conn) bool { return c.session() == s && !c.Established() }

// Receive handles a session packet. A server must first deal with any Join.
func (s *Session) Receive(now time.Duration, a Arrival, h *framing.Header, frames []byte) {
	s.ep.env.SetTime(now)
	s.excusePause(now)
	s.Confirmed, s.Validating = true, false
	s.PathManager.OnPacket(now)
	s.Wake()
	if s.Path(int(h.Path)) != nil && h.Counted && !s.acks.Received(a.At, h, a.ECN) {
		return // a duplicate
	}
	sc, hasSymbol := &s.ep.scanner, false
	s.ep.marks = s.ep.marks[:0]
	for sc.Reset(frames); sc.ScanAll(); {
		switch sc.Kind {
		case framing.KindFeedback:
			s.onFeedback(now, a.At, &sc.Feedback)
		case framing.KindStop:
			s.Conns.OnStop(&sc.Stop)
		case framing.KindGone:
			s.Conns.OnGone(sc.Gone)
		case framing.KindSymbol:
			hasSymbol = true
			s.onSymbol(now, &sc.Symbol, framing.HeaderSize+len(frames))
		default:
			if !s.onOptional(now, sc.Kind, sc.Optional) {
				s.ep.Counters.Drops.Malformed++
			}
		}
	}
	if !hasSymbol { // a packet with a symbol counts for its connection
		s.ep.Counters.PacketsReceived++
	}
	if sc.Err() != nil {
		s.ep.Counters.Drops.Malformed++
	}
}

// onSymbol handles the symbol in a packet of the given size.
func (s *Session) onSymbol(now time.Duration, symbol *framing.Symbol, packetSize int) {
	f := &s.feedback
	s.symbols += uint64(len(symbol.Data))
	f.incomplete = s.Conns.OnSymbol(symbol)
	s.PathManager.OnData(now, f.incomplete)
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
		if bytes, ok = wire.ParseBacklog(body); ok && s.peerHas(wire.Credits) && s.ep.grants.OnBacklog(now, &s.peerCredit.Sender, bytes, s.Timeout()) {
			s.peerCredit.granted = true // the peer asks again, so our answer may have been lost
		}
	case wire.KindAnnounce:
		var a wire.Announce
		if ok = a.Parse(body); ok && !s.announcement.heard {
			s.onAnnounce(now, a)
		}
	case wire.KindAddress:
		var a wire.Address
		if ok = a.Parse(body); ok && !s.ep.Config.DisableMigration {
			s.owner.OnAddress(a)
		}
	default:
		return true // a later version may add kinds
	}
	return ok
}

// excusePause takes the time by which the session's timer is overdue off the peer's silence.
// This process did not run meanwhile, so it could neither ask nor hear.
func (s *Session) excusePause(now time.Duration) {
	if pause := now - s.due; pause > 0 {
		s.due = Never
		s.validatingSince += pause
		s.PathManager.OnPause(now, pause)
	}
}

// flush runs the session's timers, sends what may leave, and sets the next deadline.
func (s *Session) flush(now time.Duration) {
	s.excusePause(now)
	if now >= s.expiry() {
		cause := ErrTimeout
		if s.Validating {
			cause = ErrReset
		}
		s.End(now, cause)
		return
	}
	if s.PathManager.MTUTooSmall(now) {
		s.leave(now, pathmgr.ErrMTU)
		return
	}
	out := &s.ep.out
	out.suspect = now-s.PathManager.SilentSince > max(suspectAfter, 2*s.Timeout())
	out.quiet = now-s.PathManager.Heard > quietAfter

	lossAt := s.updateSender(now)
	s.Conns.RunTimers(now)
	limit, sendAt := s.policy.Send(now)
	s.setLimit(now, limit)
	s.history.RTT.AckDelay = s.ackDelay(s.delayAcks)
	feedbackAt := s.flushFeedback(now)
	probeAt := s.PathManager.Probe(now)
	if s.PathManager.JustWentIdle(now) {
		s.history.Trim()
		s.Conns.Trim()
	}

	out.suspect, out.quiet = false, false
	s.due = max(now, min(lossAt, sendAt, feedbackAt, probeAt, s.Conns.Deadline(), s.expiry()))
	s.ep.timers.Reset(&s.timer, s, s.due)
	s.owner.OnFlush(now)
}

// updateSender detects loss, and passes what has been measured on to congestion control. It
// returns when loss detection is next needed.
func (s *Session) updateSender(now time.Duration) time.Duration {
	h := &s.history
	h.Backlogged = s.congestion.Backlogged()
	next := h.DetectLoss(now)
	if round, ok := h.EndRound(now); ok {
		s.congestion.OnRound(now, &round)
	}
	if size := s.PathManager.CheckMTU(now); size != 0 {
		s.log.LogAttrs(context.Background(), slog.LevelInfo, "path MTU fell", slog.Int("lost_size", size))
		s.congestion.Init(now, &h.Measurements) // those losses were not congestion
		s.Conns.Recut(BasePacketSize)
	}
	s.congestion.Update(now)
	return next
}
