package sim

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/server"
)

// A Server is a server.Server that runs on a Host.
type Server struct {
	*endpoint
	Engine *server.Server
	Addr   netip.AddrPort

	// BacklogFull makes the server turn new connections away for now.
	BacklogFull bool

	// Admitted counts connections, and gives each its logical port.
	Admitted int

	accept  func(*Conn)
	private *socket // nil before Migrate
}

// Listen starts a server on port and on cfg.ServerPorts, at all the host's
// addresses, and passes each new connection to accept. A zero cfg.Seed is drawn
// from the clock. Listen panics if a port is taken.
func (h *Host) Listen(cfg engine.Config, port uint16, accept func(*Conn)) *Server {
	s := &Server{endpoint: h.newEndpoint(&cfg), Addr: netip.AddrPortFrom(h.Addr, port), accept: accept}
	for _, p := range append([]uint16{port}, cfg.ServerPorts...) {
		if h.ports[p] != nil {
			panic(fmt.Sprintf("sim: port %d of %v is in use", p, h.Addr))
		}
		h.bind(s.endpoint, netip.AddrPortFrom(h.Addr, p), netip.AddrPort{})
	}
	s.Engine = server.NewInstance(cfg).NewServer(serverHost{s})
	s.engine, s.unreachable = s.Engine, s.Engine.Unreachable
	return s
}

// StopAccepting refuses new connections and keeps the others.
func (s *Server) StopAccepting() {
	s.Engine.StopAccepting()
	s.Wake()
}

// Migrate stops accepting, and has the clients move to a fresh port.
func (s *Server) Migrate() {
	s.StopAccepting()
	if port, err := s.host.freePort(0); err == nil {
		s.private = s.host.bind(s.endpoint, netip.AddrPortFrom(s.host.Addr, port), netip.AddrPort{})
		s.Engine.Migrate(s.host.clock.now, port)
	}
}

// Vacate closes the ports from before Migrate if every client has moved, and reports
// whether it did.
func (s *Server) Vacate() bool {
	if s.private == nil || !s.Engine.Reaches(s.private.id) {
		return false
	}
	for _, id := range slices.Sorted(maps.Keys(s.sockets)) {
		if id != s.private.id {
			s.host.unbind(s.sockets[id])
			s.Engine.SocketClosed(s.host.clock.now, id)
		}
	}
	s.Wake()
	return true
}

// Shutdown tells all peers that their sessions are over, and closes the ports.
func (s *Server) Shutdown() {
	s.Engine.Shutdown(s.host.clock.now)
	s.Engine.Flush(s.host.clock.now)
	s.Kill()
}

// serverHost implements server.Host.
type serverHost struct{ *Server }

func (s serverHost) Send(batches []engine.Batch, block []byte) { s.send(batches, block) }

func (s serverHost) LocalAddr(r engine.Route) netip.AddrPort {
	if socket := s.sockets[r.Socket]; socket != nil {
		return netip.AddrPortFrom(r.Local, socket.local.Port())
	}
	return netip.AddrPort{}
}

func (s serverHost) Admit(ec *engine.Conn) (port uint16, ok bool) {
	if s.BacklogFull {
		return 0, false
	}
	c := s.newConn(ec)
	c.OnChange(func(engine.Event) {
		c.onChange = nil
		s.accept(c)
	})
	s.Admitted++
	return uint16(firstEphemeral + s.Admitted%ephemeralPorts), true
}
