package sim

import (
	"fmt"
	"net/netip"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// A Server is an engine.Server that runs on a Host.
type Server struct {
	*endpoint
	Engine *engine.Server
	Addr   netip.AddrPort

	// BacklogFull makes the server turn new connections away for now.
	BacklogFull bool

	// Admitted counts connections, and gives each its logical port.
	Admitted int

	accept func(*Conn)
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
	s.Engine = engine.NewServer(cfg, serverHost{s})
	s.engine = s.Engine
	return s
}

// StopAccepting refuses new connections and keeps the others.
func (s *Server) StopAccepting() {
	s.Engine.StopAccepting()
	s.Wake()
}

// Shutdown tells all peers that their sessions are over, and closes the ports.
func (s *Server) Shutdown() {
	s.Engine.Shutdown(s.host.clock.now)
	s.Engine.Flush(s.host.clock.now)
	s.Kill()
}

// serverHost implements engine.ServerHost.
type serverHost struct{ *Server }

func (s serverHost) Send(batches []engine.Batch) { s.send(batches) }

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
