package server

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// challengeInterval is the least time between cookies for one path's new address.
const challengeInterval = time.Millisecond

// A session is the server's side of an [engine.Session], and its [engine.Owner].
type session struct {
	engine.Session
	server   *Server
	account  *account
	admitted idWindow
	slots    [framing.MaxPaths]slotState
}

type slotState struct {
	epoch       uint32        // of the latest Join
	challengeAt time.Duration // no other address is sent a cookie before this
}

// checkRoute handles the source of a packet of so many bytes, and its Join, which may be
// nil. We believe a packet that has the session's ID, but its source address may be forged.
// So a new address is sent nothing but cookies until it has returned one.
func (s *session) checkRoute(now time.Duration, slot int, from engine.Route, join *framing.Join, size int) {
	state := &s.slots[slot]
	p := s.Path(slot)
	moved := p == nil || p.Route != from
	if join != nil && (p == nil || join.Epoch > state.epoch) {
		if _, ok := s.server.cookies.check(now, from.Remote, join.Cookie); ok {
			if state.epoch = join.Epoch; moved {
				s.SetRoute(now, slot, from, true) // it is up, since the cookie came this way
			}
			return
		}
	}
	if moved && (p == nil || now >= state.challengeAt) && size >= framing.HelloSize {
		state.challengeAt = now + challengeInterval
		s.server.sendCookie(now, from, s.ID, size)
	}
}

// OnAnnounce answers the client's announcement with ours.
func (s *session) OnAnnounce(now time.Duration, _ wire.Announce) {
	var own wire.Address
	if !s.server.Config.Direct.IsValid() {
		own.Addr = s.server.host.LocalAddr(s.Origin)
	}
	s.Announce(now, own)
	s.migrate(now)
}

// migrate asks the client to move to the server's private port, if there is one.
func (s *session) migrate(now time.Duration) {
	ip := s.server.Config.Direct.Addr()
	if !ip.IsValid() {
		ip = s.server.host.LocalAddr(s.Origin).Addr()
	}
	if s.server.private != 0 {
		s.Announce(now, wire.Address{Addr: netip.AddrPortFrom(ip, s.server.private), Closing: true})
	}
}

// OnUnknownConn admits a connection that the client opens for the first time, and refuses any other.
func (s *session) OnUnknownConn(stop *framing.Stop) *stream.Conn {
	id := stop.Conn
	switch {
	case s.admitted.used(id):
	case stop.Flags&framing.FlagOpen == 0 || stop.Flags&framing.FlagAbort != 0 || s.Draining():
		s.admitted.use(id)
	default:
		return s.admit(id)
	}
	s.Conns.SendGone(id)
	return nil
}

// admit offers a connection to the host. As with a full TCP backlog, a client
// that is turned away hears nothing and asks again.
func (s *session) admit(id uint64) *stream.Conn {
	sv := s.server
	all, own := &sv.total, s.account
	allFit, ownFit := all.enter(), own.enter()
	defer all.leave()
	defer own.leave()
	if allFit && ownFit {
		c := sv.NewConn()
		c.ChargeTo(own.budget)
		s.Attach(c)
		if port, ok := sv.host.Admit(c); ok {
			s.admitted.use(id)
			s.Conns.Accept(&c.Conn, id, port)
			return &c.Conn
		}
	}
	sv.Counters.Drops.Limit++
	return nil
}

// OnEnd moves the session to the TIME_WAIT table.
func (s *session) OnEnd(now time.Duration) {
	delete(s.server.sessions, s.ID)
	s.server.removeSession(s.account)
	s.server.timeWait.add(now, s.ID)
}

func (s *session) Draining() bool                      { return s.server.Closing() }
func (*session) OnOpenFailed(*stream.Conn, error) bool { return false }
func (*session) OnAddress(wire.Address)                {}
func (*session) OnFlush(time.Duration)                 {}
