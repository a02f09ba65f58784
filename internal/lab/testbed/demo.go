package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// Relayed runs both ends in this process, with a four-path relay on loopback
// between them. A scenario's spines are the relay's paths, counted from the one
// that carried most in the warm-up, so that no transport escapes a fault by luck.
type Relayed struct{}

// Measure implements Network. It counts UDP payload as wire bytes, and no CPU.
func (Relayed) Measure(ctx context.Context, s Scenario, job Job) (Measurement, error) {
	server, err := serve(ctx, "127.0.0.1", 0, job.Spec)
	if err != nil {
		return Measurement{}, err
	}
	defer server.Close()
	r, err := relay.New(relay.Config{Backends: []netip.AddrPort{server.Addr(job.Spec.Protocol)}, Paths: len(s.Loss), Seed: job.Seed})
	if err != nil {
		return Measurement{}, err
	}
	defer r.Close()
	defer server.Close() // before the relay, so that its goodbyes are answered

	job.Servers, job.CAPEM = []netip.AddrPort{r.Addr()}, server.caPEM
	c, err := warmUp(ctx, job)
	if err != nil {
		return Measurement{}, err
	}
	defer c.close()

	busiest := r.Busiest()
	for i, percent := range s.Loss {
		r.SetPath((busiest+i)%r.Paths(), relay.Impairment{Loss: percent / 100})
	}
	defer r.SetAll(relay.Impairment{})
	m, err := measure(func() (Status, error) { return Status{Usage: Usage{WireBytes: r.Stats().ToClient.Bytes}}, nil }, c.run)
	m.client.Usage = Usage{}
	return m, err
}

// DemoTimeout is when a call of the demo fails. It bounds how far a run overshoots.
const DemoTimeout = 500 * time.Millisecond

// DemoScenarios returns gRPC and HTTP on a healthy, a lossy and a broken network.
func DemoScenarios() []Scenario {
	var all []Scenario
	for _, phase := range []Scenario{
		{Group: "healthy"},
		{Group: "lossy", Loss: spineLoss{2, 2, 2, 2}},
		{Group: "one path dead", Loss: spineLoss{100}},
	} {
		for _, kind := range []workload.Kind{workload.GRPC, workload.HTTP} {
			s := phase
			s.Name = fmt.Sprintf("%s, %s", kind, phase.Group)
			s.Load = workload.Default(kind)
			s.Load.Timeout = DemoTimeout
			s.Transports = []string{"cloudburst", "quic"}
			all = append(all, s)
		}
	}
	return all
}
