// Package server is the listening endpoint of the protocol engine. It answers hellos with
// cookies, checks the routes of session packets, and admits sessions and connections
// within an [Instance]'s limits. Like package engine, it opens no socket and reads no
// clock. "§" refers to docs/protocol.md.
package server

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// Host is what a Server runs on. Its methods must not call the engine, but for Observe
// and Route on a connection that is being admitted.
type Host interface {
	engine.Sender
	// Admit takes a new connection and gives it a logical port. If it declines,
	// the client asks again later.
	Admit(c *engine.Conn) (port uint16, ok bool)
	// LocalAddr returns our end of a route, after any DNAT, or zero if it is not known.
	LocalAddr(engine.Route) netip.AddrPort
}

// Server is an [engine.Endpoint] that accepts. It keeps nothing for an address until that
// has returned a cookie, and never answers it with more bytes than it sent.
type Server struct {
	engine.Core
	*Instance
	host     Host
	sessions map[uint64]*session
	cookies  cookieJar
	timeWait timeWaitTable
	scanner  framing.Scanner
	private  uint16 // the port that clients are asked to move to; 0: none
}

// Knows reports whether the server has, or lately had, a session with that ID.
func (sv *Server) Knows(id uint64) bool { return sv.sessions[id] != nil || sv.timeWait.has(id) }

// Starts reports whether a packet has the right to start a session. It changes nothing.
func (sv *Server) Starts(now time.Duration, from engine.Route, packet []byte) (ok bool) {
	var h framing.Header
	frames, err := h.Parse(packet)
	if join := sv.leadingJoin(frames); err == nil && join != nil && join.First {
		_, ok = sv.cookies.check(now, from.Remote, join.Cookie)
	}
	return ok
}

// Migrate asks the clients to move to a port that the host has bound for this
// instance alone. Call it at most once, after StopAccepting.
func (sv *Server) Migrate(now time.Duration, port uint16) {
	sv.private = port
	for _, s := range sv.Sessions {
		if s.Conns.Len() > 0 {
			sv.sessions[s.ID].migrate(now)
		}
	}
}

// Reaches reports whether each session with connections has a working path on a socket.
func (sv *Server) Reaches(socket engine.SocketID) bool {
	return !slices.ContainsFunc(sv.Sessions, func(s *engine.Session) bool {
		for p := range s.Paths {
			if p.Route.Socket == socket && p.Up() {
				return false
			}
		}
		return s.Conns.Len() > 0
	})
}

// Stalled reports whether a session with connections has no path that works.
func (sv *Server) Stalled() bool {
	return slices.ContainsFunc(sv.Sessions, func(s *engine.Session) bool { return s.Conns.Len() > 0 && s.PathManager.AllPathsDown() })
}

// SocketClosed takes the paths on a socket out of use.
func (sv *Server) SocketClosed(now time.Duration, socket engine.SocketID) {
	for _, s := range sv.Sessions {
		for p := range s.Paths {
			if p.Route.Socket == socket {
				s.MarkUnreachable(now, p.Slot)
			}
		}
	}
}

// Unreachable handles an ICMP error. Anyone can forge one, so it counts only if it
// names a route that a session has now and, if the system passes quotes on, the ID.
func (sv *Server) Unreachable(now time.Duration, e engine.ICMPError) {
	var sessions []*engine.Session
	if id, ok := framing.QuotedID(e.Quote); ok && sv.sessions[id] != nil {
		sessions = []*engine.Session{&sv.sessions[id].Session}
	} else if e.Unquoted {
		sessions = sv.Sessions
	}
	for _, s := range sessions {
		for p := range s.Paths {
			if p.Route.Remote == e.Route.Remote && errors.Is(e.Cause, engine.ErrRefused) && s.MarkUnreachable(now, p.Slot) {
				s.Validate(now)
			}
		}
	}
}

// Flush implements [engine.Endpoint].
func (sv *Server) Flush(now time.Duration) {
	sv.FlushSessions(now)
	sv.SendQueued()
}

// Shutdown implements [engine.Endpoint].
func (sv *Server) Shutdown(now time.Duration) {
	sv.StopAccepting()
	sv.Core.Shutdown(now)
}

// Receive implements [engine.Endpoint].
func (sv *Server) Receive(now time.Duration, a engine.Arrival, packet []byte) {
	var h framing.Header
	frames, err := sv.Parse(&h, packet)
	if err != nil {
		if errors.Is(err, framing.ErrVersion) {
			sv.SendBare(a.Route, &framing.Header{Type: framing.TypeVersion, ID: h.ID}, len(packet))
		}
		return
	}
	switch s := sv.sessions[h.ID]; {
	case s == nil && sv.timeWait.has(h.ID) && (h.Type == framing.TypeReset || len(frames) > 0 && framing.Kind(frames[0]) == framing.KindGone):
		// A client that leaves sends its last Gone frames and its Reset on several paths.
	case h.Type == framing.TypeSession:
		join := sv.leadingJoin(frames)
		if s == nil {
			s = sv.startSession(now, a.Route, h.ID, join, len(packet))
		}
		if s != nil {
			s.checkRoute(now, int(h.Path), a.Route, join, len(packet))
			s.Receive(now, a, &h, frames)
		}
	case h.Type == framing.TypeHello:
		// The cookie is as long as the hello, so that a client can learn whether full packets pass.
		sv.Counters.PacketsReceived++
		cookie := sv.cookie(now, a.Route, h.ID)
		sv.SendPadded(a.Route, &cookie, min(len(packet), engine.BasePacketSize), false)
	case h.Type == framing.TypeReset && s != nil && h.Instance == 0:
		s.End(now, engine.ErrReset)
	default:
		sv.Counters.Drops.Unknown++
	}
}

func (sv *Server) cookie(now time.Duration, to engine.Route, id uint64) framing.Header {
	return framing.Header{
		Type: framing.TypeCookie, ID: id, Instance: sv.name,
		Closing: sv.Closing(), Cookie: sv.cookies.issue(now, to.Remote),
	}
}

// sendCookie sends nothing if the cookie is longer than most bytes.
func (sv *Server) sendCookie(now time.Duration, to engine.Route, id uint64, most int) {
	h := sv.cookie(now, to, id)
	sv.SendBare(to, &h, most)
}

// leadingJoin returns the Join that frames start with, or nil. It is valid until the next call.
func (sv *Server) leadingJoin(frames []byte) *framing.Join {
	if sv.scanner.Reset(frames); len(frames) > 0 && framing.Kind(frames[0]) == framing.KindJoin && sv.scanner.Scan() {
		return &sv.scanner.Join
	}
	return nil
}

// startSession answers a packet of an unknown session, and returns the session
// if the packet may start it.
func (sv *Server) startSession(now time.Duration, from engine.Route, id uint64, join *framing.Join, size int) *session {
	if join == nil || !join.First || sv.timeWait.has(id) {
		sv.Counters.Drops.Unknown++
		sv.SendBare(from, &framing.Header{Type: framing.TypeReset, ID: id, Instance: sv.name}, size)
		return nil
	}
	issued, ok := sv.cookies.check(now, from.Remote, join.Cookie)
	if !ok || sv.timeWait.tooOld(issued) {
		sv.Counters.Drops.Unknown++
		sv.sendCookie(now, from, id, size)
		return nil
	}
	account := sv.addSession(from.Remote.Addr())
	if account == nil {
		sv.Counters.Drops.Limit++
		return nil
	}
	s := &session{server: sv, account: account}
	sv.StartSession(now, &s.Session, s, id, from, min(now-issued, timer.MaxBackoff))
	// A live client pings after 3/20 of the timeout, and we ping just after that. If the client
	// has died, our ping brings an ICMP error, and by default the session ends within 5 s.
	s.PathManager.LimitKeepAlive(sv.Config.PeerTimeout / 13 * 2)
	sv.sessions[id] = s
	return s
}
