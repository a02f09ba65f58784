package testbed

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

const (
	statusTimeout = 5 * time.Second
	maxStatusSize = 1 << 20
)

// Remote runs the client in this process, against a Server elsewhere.
type Remote struct {
	server netip.AddrPort
	local  netip.Addr // from which the server is reached
	status Status
}

// DialRemote finds the server at address. The name is resolved once, so that all
// transports reach the same machine and no call waits for DNS.
func DialRemote(ctx context.Context, address string) (*Remote, error) {
	dialer := net.Dialer{Timeout: statusTimeout}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; is `cloudburst bench serve` running there?", err)
	}
	conn.Close()
	server := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	local := conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr()
	r := &Remote{server: netip.AddrPortFrom(server.Addr().Unmap(), server.Port()), local: local.Unmap()}
	if r.status, err = r.fetchStatus(ctx); err != nil {
		return nil, fmt.Errorf("%s does not answer as `cloudburst bench serve` does: %w", address, err)
	}
	return r, nil
}

func (r *Remote) fetchStatus(ctx context.Context) (status Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	target := url.URL{Scheme: "http", Host: r.server.String(), Path: statusPath}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return status, err
	}
	// A bare Transport uses no proxy and follows no redirect.
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return status, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return status, fmt.Errorf("HTTP status %s", resp.Status)
	}
	if err = json.NewDecoder(io.LimitReader(resp.Body, maxStatusSize)).Decode(&status); err == nil && len(status.Ports) == 0 {
		err = errors.New("it names no port")
	}
	return status, err
}

// Measure implements Network.
func (r *Remote) Measure(ctx context.Context, _ Scenario, job Job) (Measurement, error) {
	if r.status.Ports[job.Spec.Protocol] == 0 {
		return Measurement{}, fmt.Errorf("the server does not offer %s", job.Spec.Name)
	}
	job.Client = r.local
	job.aim(r.server.Addr(), r.status)
	if job.Spec.Protocol == transport.TCP {
		job.Servers[0] = r.server
	}
	c, err := warmUp(ctx, job)
	if err != nil {
		if job.Spec.Protocol != transport.TCP {
			err = fmt.Errorf("%w; is UDP port %d open?", err, job.Servers[0].Port())
		}
		return Measurement{}, err
	}
	defer c.close()
	return measure(func() (Status, error) { return r.fetchStatus(ctx) }, c.run)
}

// RemoteScenarios returns one scenario for each workload, for a network that we
// know nothing about.
func RemoteScenarios() []Scenario {
	titles := map[string]string{
		"raw": "Calls on pooled connections", "grpc": "gRPC calls", "http": "HTTP requests", "yamux": "yamux streams",
		"dial": "Calls on new connections", "incast": "Many responses at once", "bulk": "Large responses",
	}
	var all []Scenario
	for _, name := range workload.Names() {
		load, _ := workload.Named(name) // it knows its own names
		s := Scenario{Name: name, Title: titles[name], Load: load, Verdict: true,
			Transports: []string{"cloudburst", "tcp", "cloudburst-tls", "tcp-tls", "quic"}}
		if load.Kind == workload.GRPC { // it has TLS on every transport
			s.Transports = []string{"cloudburst", "tcp", "quic"}
		}
		all = append(all, s)
	}
	return group("all", all)
}
