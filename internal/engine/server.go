package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// challengeInterval is the least time between cookies for one path's new address.
const challengeInterval = time.Millisecond

// Server is the listening endpoint. It keeps nothing for an address until that
// has returned a cookie, and never answers it with more bytes than it sent.
type Server struct {
	Core
	shared   *Instance
	host     ServerHost
	byID     map[uint64]*serverSession
	cookies  cookieJar
	timeWait timeWaitTable
	private  uint16 // the port that clients are asked to move to; 0: none
}

// NewServer returns the only server of a new instance.
func NewServer(cfg Config, host ServerHost) *Server { return NewInstance(cfg).NewServer(host) }

func newServer(in *Instance, cfg Config, host ServerHost) *Server {
	sv := &Server{shared: in, host: host, byID: make(map[uint64]*serverSession), cookies: in.secret.newJar()}
	sv.init(cfg, in.name, host)
	return sv
}

// StopAccepting makes the whole instance refuse new connections from now on.
func (sv *Server) StopAccepting() { sv.shared.StopAccepting() }

// Knows reports whether the server has, or lately had, a session with that ID.
func (sv *Server) Knows(id uint64) bool { return sv.byID[id] != nil || sv.timeWait.has(id) }

// Starts reports whether a packet has the right to start a session. It changes nothing.
func (sv *Server) Starts(now time.Duration, from Route, packet []byte) bool {
	var h framing.Header
	frames, err := h.Parse(packet)
	if err != nil {
		return false
	}
	join := sv.leadingJoin(frames)
	if join == nil || !join.First {
		return false
	}
	_, ok := sv.cookies.check(now, from.Remote, join.Cookie)
	return ok
}

// Migrate asks the clients to move to a port that the host has bound for this
// instance alone. Call it at most once, after StopAccepting.
func (sv *Server) Migrate(now time.Duration, port uint16) {
	sv.private = port
	for _, s := range sv.sessions {
		if s.conns.Len() > 0 {
			sv.byID[s.id].migrate(now)
		}
	}
}

// Unreachable handles an ICMP error. Anyone can forge one, so it counts only if it
// names a route that a session has now and, if the system passes quotes on, the ID.
func (sv *Server) Unreachable(now time.Duration, e ICMPError) {
	var sessions []*Session
	if id, ok := framing.QuotedID(e.Quote); ok && sv.byID[id] != nil {
		sessions = []*Session{&sv.byID[id].Session}
	} else if e.Unquoted {
		sessions = sv.sessions
	}
	for _, s := range sessions {
		for p := range s.allPaths {
			if p.route.Remote == e.Route.Remote && errors.Is(e.Cause, ErrRefused) && s.markUnreachable(now, p) {
				s.validate(now)
			}
		}
	}
}

// Stalled reports whether a session with connections has no path that works.
func (sv *Server) Stalled() bool {
	return slices.ContainsFunc(sv.sessions, func(s *Session) bool { return s.conns.Len() > 0 && s.AllPathsDown() })
}

// Reaches reports whether each session with connections has a working path on a socket.
func (sv *Server) Reaches(socket SocketID) bool {
	for _, s := range sv.sessions {
		works := func(p *path) bool { return p != nil && p.route.Socket == socket && p.Up() }
		if s.conns.Len() > 0 && !slices.ContainsFunc(s.paths, works) {
			return false
		}
	}
	return true
}

// SocketClosed takes the paths on a socket out of use.
func (sv *Server) SocketClosed(now time.Duration, socket SocketID) {
	for _, s := range sv.sessions {
		for p := range s.allPaths {
			if p.route.Socket == socket {
				p.SetDown(now)
				s.Wake()
			}
		}
	}
}

// Idle implements Endpoint.
func (sv *Server) Idle() bool { return sv.env.Conns == 0 }

// Deadline implements Endpoint.
func (sv *Server) Deadline() time.Duration { return sv.timers.Next() }

// Flush implements Endpoint.
func (sv *Server) Flush(now time.Duration) {
	sv.flushSessions(now)
	sv.out.send()
}

// Shutdown implements Endpoint.
func (sv *Server) Shutdown(now time.Duration) {
	sv.StopAccepting()
	sv.shutdown(now)
}

// Receive implements Endpoint.
func (sv *Server) Receive(now time.Duration, a Arrival, packet []byte) {
	var h framing.Header
	from := a.Route
	frames, err := sv.parse(&h, packet)
	if err != nil {
		if errors.Is(err, framing.ErrVersion) {
			sv.sendBare(from, &framing.Header{Type: framing.TypeVersion, ID: h.ID}, len(packet))
		}
		return
	}
	switch s := sv.byID[h.ID]; {
	case h.Type == framing.TypeSession:
		sv.onSessionPacket(now, s, a, &h, frames)
	case h.Type == framing.TypeHello:
		sv.totals.PacketsReceived++
		sv.answerHello(now, from, h.ID, len(packet))
	case h.Type == framing.TypeReset && s != nil && h.Instance == 0:
		s.end(now, ErrReset)
	case h.Type == framing.TypeReset && sv.timeWait.has(h.ID):
		// A client says goodbye on several paths.
	default:
		sv.totals.Drops.Unknown++
	}
}

func (sv *Server) cookie(now time.Duration, to Route, id uint64) framing.Header {
	return framing.Header{
		Type: framing.TypeCookie, ID: id, Instance: sv.instance,
		Closing: sv.shared.Closing(), Cookie: sv.cookies.issue(now, to.Remote),
	}
}

func (sv *Server) sendCookie(now time.Duration, to Route, id uint64, most int) {
	h := sv.cookie(now, to, id)
	sv.sendBare(to, &h, most)
}

// answerHello pads the cookie to the hello's size, so that a client can learn
// whether full packets pass in both directions.
func (sv *Server) answerHello(now time.Duration, to Route, id uint64, size int) {
	h := sv.cookie(now, to, id)
	sv.sendPadded(to, &h, min(size, BasePacketSize))
}

// leadingJoin returns the Join that frames start with, or nil. It is valid until
// the scanner's next use.
func (sv *Server) leadingJoin(frames []byte) *framing.Join {
	if len(frames) > 0 && framing.Kind(frames[0]) == framing.KindJoin {
		if sv.scanner.Reset(frames); sv.scanner.Scan() {
			return &sv.scanner.Join
		}
	}
	return nil
}

// onSessionPacket checks the route of a packet for session s, which may be nil.
func (sv *Server) onSessionPacket(now time.Duration, s *serverSession, a Arrival, h *framing.Header, frames []byte) {
	from, join := a.Route, sv.leadingJoin(frames)
	size := framing.HeaderSize + len(frames)
	if s == nil {
		if s = sv.startSession(now, from, h.ID, join, size); s == nil {
			return
		}
	}
	p := s.path(int(h.Path))
	if join != nil && (p == nil || join.Epoch > p.epoch) {
		if _, ok := sv.cookies.check(now, from.Remote, join.Cookie); ok {
			if p == nil || p.route != from {
				p = s.route(now, int(h.Path), from)
				p.SetUp() // the cookie came this way
			}
			p.epoch = join.Epoch
		}
	}
	// The ID vouches for what the packet says, but we send nothing more to its
	// source until that has shown that it receives.
	switch {
	case p == nil:
		sv.sendCookie(now, from, h.ID, size)
	case p.route != from && now >= p.challenged && size >= framing.HelloSize:
		p.challenged = now + challengeInterval
		sv.sendCookie(now, from, h.ID, size)
	}
	s.receive(now, a, h, frames)
}

// startSession answers a packet of an unknown session, and returns the session
// if the packet may start it.
func (sv *Server) startSession(now time.Duration, from Route, id uint64, join *framing.Join, size int) *serverSession {
	if join == nil || !join.First || sv.timeWait.has(id) {
		sv.totals.Drops.Unknown++
		sv.sendBare(from, &framing.Header{Type: framing.TypeReset, ID: id, Instance: sv.instance}, size)
		return nil
	}
	issued, ok := sv.cookies.check(now, from.Remote, join.Cookie)
	if !ok || sv.timeWait.tooOld(issued) {
		sv.totals.Drops.Unknown++
		sv.sendCookie(now, from, id, size)
		return nil
	}
	account := sv.shared.addSession(from.Remote.Addr())
	if account == nil {
		sv.totals.Drops.Limit++
		return nil
	}
	s := &serverSession{sv: sv, account: account}
	sv.addSession(now, &s.Session, s, id, from, min(now-issued, timer.MaxBackoff))
	// A live client pings first, after 3/20 of the timeout. Ours follows soon enough
	// that, by default, validation ends within 5 s of an idle client's death.
	s.LimitKeepAlive(sv.cfg.PeerTimeout / 13 * 2)
	sv.byID[id] = s
	return s
}

// serverSession is a session on a server.
type serverSession struct {
	Session
	sv       *Server
	account  *account
	admitted idWindow
}

func (s *serverSession) stranger(stop *framing.Stop) *stream.Conn {
	id := stop.Conn
	switch {
	case s.admitted.used(id):
	case stop.Flags&framing.FlagOpen == 0 || stop.Flags&framing.FlagAbort != 0 || s.sv.shared.Closing():
		s.admitted.use(id)
	default:
		return s.admit(id)
	}
	s.conns.Refuse(id)
	return nil
}

// admit offers a connection to the host. As with a full TCP backlog, a client
// that is turned away hears nothing and asks again.
func (s *serverSession) admit(id uint64) *stream.Conn {
	sv := s.sv
	all, own := &sv.shared.conns, &s.account.conns
	allFit, ownFit := all.enter(), own.enter()
	defer all.leave()
	defer own.leave()
	if allFit && ownFit {
		c := sv.newConn()
		c.ChargeTo(own.budget)
		c.s, c.route = &s.Session, s.origin
		if port, ok := sv.host.Admit(c); ok {
			s.admitted.use(id)
			s.conns.Accept(&c.Conn, id, port)
			return &c.Conn
		}
	}
	sv.totals.Drops.Limit++
	return nil
}

func (*serverSession) unopened(*stream.Conn, error) bool { return false }

func (s *serverSession) ended(now time.Duration) {
	delete(s.sv.byID, s.id)
	s.sv.shared.removeSession(s.account)
	s.sv.timeWait.add(now, s.id)
}
