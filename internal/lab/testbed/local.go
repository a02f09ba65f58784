package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// runGrace is how much longer than planned a run may take before it counts as hung.
const runGrace = time.Minute

// Local runs each end as a process on this machine: on the scenario's fabric, or
// on loopback if it has none. Every run gets new processes and new namespaces,
// so that none inherits what the kernel learned in another.
type Local struct {
	// Agent is a command line that calls RunAgent.
	Agent []string
	// HostLoopback uses the machine's own loopback, which needs no privilege
	// but has an MTU far above 1500.
	HostLoopback bool
	// ProfileDir, if set, receives a CPU profile of both ends of every run.
	ProfileDir string
	// SyscallPass, if set, is the length of a pass after each run that counts
	// system calls. Scenarios with any other traffic have none.
	SyscallPass time.Duration
}

// A stage is the namespaces and processes of one run.
type stage struct {
	Local
	fabric    *fabric.Fabric // nil on the machine's own loopback
	processes []*process
	spinners  []*process // some of processes
}

// A pair is a server and a warm client.
type pair struct{ server, client *process }

// Measure implements Network.
func (l Local) Measure(ctx context.Context, s Scenario, job Job) (m Measurement, err error) {
	planned := job.Warmup + job.Duration + l.SyscallPass + 3*s.Load.Timeout + runGrace
	ctx, cancel := context.WithTimeoutCause(ctx, planned, fmt.Errorf("the run was not over after %v", planned))
	defer cancel()
	st := &stage{Local: l}
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		err = errors.Join(err, st.close())
	}()
	if s.Fabric != nil {
		return st.onFabric(ctx, s, job)
	}
	return st.onLoopback(ctx, s, job)
}

func (st *stage) onLoopback(ctx context.Context, s Scenario, job Job) (m Measurement, err error) {
	if !st.HostLoopback {
		if st.fabric, err = fabric.UpLoopback(ctx); err != nil {
			return m, err
		}
	} else if s.Addresses > 0 {
		return m, errors.New("a listener on all addresses needs a namespace of its own, and so root on Linux")
	}
	service := Service{Spec: job.Spec, Host: netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	if s.Addresses > 0 {
		service.Host, job.Footprint = netip.IPv4Unspecified(), true
	}
	ends, err := st.startPair(ctx, fabric.A1, fabric.A1, service, s.Addresses, job)
	if err != nil {
		return m, err
	}
	return st.measure(ends, s, job)
}

func (st *stage) onFabric(ctx context.Context, s Scenario, job Job) (m Measurement, err error) {
	network, addr := s.network(), fabric.Host.Addr
	if job.Spec.Reroute && s.link() == nil { // a Link leaves no other path
		network.FlowLabels, addr = true, fabric.Host.Addr6
	}
	if st.fabric, err = fabric.Up(ctx, network); err != nil {
		return m, err
	}
	// The bulk of the traffic flows from rack b to rack a, unless it is uploaded.
	client, server := fabric.A1, fabric.B1
	if s.Load.Kind == workload.Messages {
		client, server = server, client
	}
	if err := st.tuneHosts(job.Spec, client, server); err != nil {
		return m, err
	}
	background, err := st.startNeighbour(ctx, s, s.Background, job)
	if err != nil {
		return m, fmt.Errorf("background: %w", err)
	}
	bystander, err := st.startNeighbour(ctx, s, s.Bystander, job)
	if err != nil {
		return m, fmt.Errorf("bystander: %w", err)
	}
	for range s.Spinners {
		p, err := st.start(ctx, fabric.A2)
		if err != nil {
			return m, err
		}
		st.spinners = append(st.spinners, p)
	}
	job.Client = addr(client)
	ends, err := st.startPair(ctx, client, server, Service{Spec: job.Spec, Host: addr(server), Listeners: s.Listeners}, 0, job)
	if err != nil {
		return m, err
	}
	if err := st.startFaults(s); err != nil {
		return m, err
	}

	awaitBackground, awaitBystander := background.runAside(), bystander.runAside()
	if m, err = st.measure(ends, s, job); err != nil {
		return m, err
	}
	if m.background, err = awaitBackground(); err != nil {
		return m, fmt.Errorf("background: %w", err)
	}
	if m.bystander, err = awaitBystander(); err != nil {
		return m, fmt.Errorf("bystander: %w", err)
	}
	return m, nil
}

// runAside starts the client, if there is one, and returns a function that waits for it.
func (p pair) runAside() func() (workload.Result, error) {
	var outcome Outcome
	var g errgroup.Group
	if p.client != nil {
		g.Go(func() (err error) {
			outcome, err = p.client.run()
			return err
		})
	}
	return func() (workload.Result, error) {
		err := g.Wait()
		return outcome.Result, err
	}
}

func (st *stage) tuneHosts(spec transport.Spec, client, server fabric.Host) error {
	if spec.Protocol == transport.MPTCP {
		if err := st.fabric.EnableMPTCP(client, server, transport.Subflows); err != nil {
			return err
		}
	}
	if spec.CC != "" {
		if err := st.fabric.SetCC(spec.CC, client, server); err != nil {
			return err
		}
	}
	if spec.Tuned {
		return st.fabric.TuneTCP(client, server)
	}
	return nil
}

// startNeighbour prepares TCP between the other two hosts, whatever the transport
// under test is. It is tuned, except across a Link, which is no datacenter.
func (st *stage) startNeighbour(ctx context.Context, s Scenario, load *workload.Load, main Job) (pair, error) {
	if load == nil {
		return pair{}, nil
	}
	job := Job{Spec: transport.Spec{Protocol: transport.TCP, Tuned: s.link() == nil}, Load: *load, Duration: main.Duration}
	if err := st.tuneHosts(job.Spec, fabric.A2, fabric.B2); err != nil {
		return pair{}, err
	}
	return st.startPair(ctx, fabric.A2, fabric.B2, Service{Spec: job.Spec, Host: fabric.B2.Addr()}, 0, job)
}

// startFaults starts all faults together, so that connections do not sit idle
// for longer in one scenario than in another.
func (st *stage) startFaults(s Scenario) error {
	var g errgroup.Group
	for i, percent := range s.Loss {
		if percent > 0 {
			g.Go(func() error { return st.fabric.Drop(i+1, percent) })
		}
	}
	for _, p := range st.spinners {
		g.Go(p.spin)
	}
	return g.Wait()
}

// startPair starts a server and warms a client up. If addresses is set, the client
// knows the server by that many loopback addresses, and so as that many servers.
func (st *stage) startPair(ctx context.Context, client, server fabric.Host, service Service, addresses int, job Job) (p pair, err error) {
	if p.server, err = st.start(ctx, server); err != nil {
		return p, err
	}
	if p.client, err = st.start(ctx, client); err != nil {
		return p, err
	}
	status, err := p.server.serve(service)
	if err != nil {
		return p, err
	}
	job.aim(service.Host, status)
	if addresses > 0 {
		job.Servers = loopbackServers(addresses, job.Servers[0].Port())
	}
	return p, p.client.warmUp(job)
}

func loopbackServers(n int, port uint16) []netip.AddrPort {
	servers := make([]netip.AddrPort, n)
	addr := netip.AddrFrom4([4]byte{127, 1, 0, 0})
	for i := range servers {
		addr = addr.Next()
		servers[i] = netip.AddrPortFrom(addr, port)
	}
	return servers
}

func (st *stage) start(ctx context.Context, host fabric.Host) (*process, error) {
	cmd := exec.CommandContext(ctx, st.Agent[0], st.Agent[1:]...)
	if st.fabric != nil {
		cmd = st.fabric.Command(ctx, host, st.Agent[0], st.Agent[1:]...)
	}
	p, err := startProcess(cmd)
	if err == nil {
		st.processes = append(st.processes, p)
	}
	return p, err
}

func (st *stage) measure(ends pair, s Scenario, job Job) (Measurement, error) {
	m, err := st.timeCalls(ends, s, job)
	if err == nil && st.SyscallPass > 0 && s.Downloads == nil && s.Background == nil && s.link() == nil {
		m.syscalls, err = ends.countSyscalls(st.SyscallPass)
	}
	return m, err
}

// timeCalls makes the timed run, under the profiler if that is asked for.
func (st *stage) timeCalls(ends pair, s Scenario, job Job) (Measurement, error) {
	if st.ProfileDir == "" {
		return ends.measure()
	}
	prefix := filepath.Join(st.ProfileDir, fmt.Sprintf("%s-%s-%d", s.Name, job.Spec.Name, job.Seed))
	if err := errors.Join(ends.server.startProfile(prefix+"-server.pprof"), ends.client.startProfile(prefix+"-client.pprof")); err != nil {
		return Measurement{}, err
	}
	m, err := ends.measure()
	if err != nil {
		return m, err
	}
	return m, errors.Join(ends.server.stopProfile(), ends.client.stopProfile())
}

func (p pair) measure() (Measurement, error) {
	before := readTicks()
	m, err := measure(p.server.status, p.client.run)
	m.machine = readTicks().since(before)
	return m, err
}

func (st *stage) close() error {
	for _, p := range st.processes {
		p.stop()
	}
	if st.fabric == nil {
		return nil
	}
	return st.fabric.Close()
}
