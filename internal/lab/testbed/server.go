package testbed

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strconv"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
	"github.com/cloudburst/cloudburst/internal/lab/testcert"
)

const statusPath = "/status"

// A Server answers every workload on one or more transports.
type Server struct {
	calls     *workload.Server
	caPEM     []byte
	listeners map[transport.Protocol]*transport.Listener
	morePorts []uint16
}

// Status tells a client how to reach a Server, and what it has used so far.
type Status struct {
	Ports     map[transport.Protocol]uint16
	MorePorts []uint16 `json:",omitempty"` // of further listeners for the only protocol
	CAPEM     []byte
	Usage
	Insight *transport.Insight
}

// Serve starts a server for TCP and CloudBurst on a port, and for QUIC on the
// next. Port 0 picks free ones. Clients learn the rest over TCP.
func Serve(ctx context.Context, host string, port uint16) (*Server, error) {
	return serve(ctx, host, port,
		transport.Spec{Protocol: transport.TCP},
		transport.Spec{Protocol: transport.CloudBurst},
		transport.Spec{Protocol: transport.QUIC})
}

// serve starts a listener for each spec. Clients reach the first of each protocol,
// unless they are meant to call many.
func serve(ctx context.Context, host string, port uint16, specs ...transport.Spec) (*Server, error) {
	certs, err := testcert.New()
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	s := &Server{
		calls:     workload.NewServer(certs.ServerConfig(), mux),
		caPEM:     certs.CAPEM,
		listeners: map[transport.Protocol]*transport.Listener{},
	}
	mux.HandleFunc("GET "+statusPath, s.handleStatus)
	var all []*transport.Listener
	for _, spec := range specs {
		port := int(port)
		if spec.Protocol == transport.QUIC && port != 0 {
			port++
		}
		l, err := transport.Listen(ctx, spec, net.JoinHostPort(host, strconv.Itoa(port)), certs.ServerConfig())
		if err != nil {
			for _, l := range all {
				l.Close()
			}
			s.Close()
			return nil, fmt.Errorf("%s: %w", spec.Protocol, err)
		}
		all = append(all, l)
		if s.listeners[spec.Protocol] == nil {
			s.listeners[spec.Protocol] = l
		} else {
			s.morePorts = append(s.morePorts, l.AddrPort().Port())
		}
	}
	for _, l := range all {
		s.calls.Serve(l)
	}
	return s, nil
}

// Addr returns where the server listens for a protocol.
func (s *Server) Addr(p transport.Protocol) netip.AddrPort { return s.listeners[p].AddrPort() }

// Close closes all listeners and connections.
func (s *Server) Close() { s.calls.Close() }

// status counts wire bytes on the interface that has the local address.
func (s *Server) status(local netip.Addr) Status {
	st := Status{Ports: map[transport.Protocol]uint16{}, MorePorts: s.morePorts, CAPEM: s.caPEM, Usage: readUsage(local)}
	for protocol := range s.listeners {
		st.Ports[protocol] = s.Addr(protocol).Port()
	}
	if l := s.listeners[transport.CloudBurst]; l != nil {
		st.Insight = l.Insight()
	}
	return st
}

func (s *Server) handleStatus(w http.ResponseWriter, req *http.Request) {
	var local netip.Addr
	if addr, ok := req.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok {
		local = addr.AddrPort().Addr()
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(s.status(local)) // the client notices a failure
}
