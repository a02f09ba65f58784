package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// A Job is one client's part in a run.
type Job struct {
	Spec             transport.Spec
	Load             workload.Load
	Downloads        *workload.Load // of the same dialer
	Servers          []netip.AddrPort
	Client           netip.Addr // of the interface on which to count what it sends
	CAPEM            []byte
	Footprint        bool // measure what the servers cost the client
	Warmup, Duration time.Duration
	Seed             uint64
}

// aim points the job at a server's listeners on the host.
func (j *Job) aim(host netip.Addr, server Status) {
	j.Servers, j.CAPEM = []netip.AddrPort{netip.AddrPortFrom(host, server.Ports[j.Spec.Protocol])}, server.CAPEM
	for _, port := range server.MorePorts {
		j.Servers = append(j.Servers, netip.AddrPortFrom(host, port))
	}
}

// An Outcome is what a client saw and used.
type Outcome struct {
	Result, Downloads workload.Result
	Usage             Usage
	Footprint         report.Footprint
	Insight           *transport.Insight
}

// A client is a Job whose connections are warm.
type client struct {
	job             Job
	dialer          *transport.Dialer
	pool, downloads *workload.Pool // downloads may be nil
	bare            holdings       // before the first dial, if Job.Footprint
	connect         time.Duration  // of pool
}

func warmUp(ctx context.Context, job Job) (c *client, err error) {
	c = &client{job: job}
	if c.dialer, err = transport.NewDialer(job.Spec, job.CAPEM); err != nil {
		return nil, err
	}
	var servers []workload.DialFunc
	for _, server := range job.Servers {
		servers = append(servers, c.dialer.To(server))
	}
	if workload.Preload(); job.Footprint {
		c.bare = readHoldings()
	}
	start := time.Now()
	if c.pool, err = workload.Connect(ctx, job.Load, servers...); err != nil {
		return nil, fmt.Errorf("first call: %w", err)
	}
	c.connect = time.Since(start)
	if job.Downloads != nil {
		c.downloads, err = workload.ConnectBeside(ctx, c.pool, *job.Downloads, servers...)
	}
	if err == nil {
		err = c.dialer.Verify()
	}
	if err == nil && job.Warmup > 0 {
		_, err = c.runPools(job.Warmup, ^job.Seed)
	}
	if err != nil {
		c.close()
		return nil, fmt.Errorf("warming up: %w", err)
	}
	return c, nil
}

func (c *client) close() {
	c.pool.Close()
	if c.downloads != nil {
		c.downloads.Close()
	}
	c.dialer.Close()
}

func (c *client) runPools(duration time.Duration, seed uint64) (o Outcome, err error) {
	var wg sync.WaitGroup
	var downloadErr error
	if c.downloads != nil {
		wg.Go(func() { o.Downloads, downloadErr = c.downloads.Run(duration, seed) })
	}
	o.Result, err = c.pool.Run(duration, seed)
	wg.Wait()
	return o, errors.Join(err, downloadErr)
}

func (c *client) run() (Outcome, error) {
	before := readUsage(c.job.Client)
	o, err := c.runPools(c.job.Duration, c.job.Seed)
	o.Usage = readUsage(c.job.Client).since(before)
	o.Insight = c.dialer.Insight()
	if c.job.Footprint {
		now, servers := readHoldings(), min(len(c.job.Servers), c.job.Load.Callers)
		o.Footprint = report.Footprint{
			Connect:     c.connect / time.Duration(servers),
			Memory:      float64(now.memory-c.bare.memory) / float64(servers),
			Descriptors: now.descriptors - c.bare.descriptors,
		}
	}
	return o, err
}

// A Measurement is one run, as both ends and their neighbours saw it.
type Measurement struct {
	client                Outcome
	before, after         Status // of the server
	background, bystander workload.Result
	machine               report.Machine
	syscalls              syscallCount
}

// measure takes the server's status on either side of a client's run.
func measure(status func() (Status, error), run func() (Outcome, error)) (m Measurement, err error) {
	if m.before, err = status(); err != nil {
		return m, err
	}
	if m.client, err = run(); err != nil {
		return m, err
	}
	m.after, err = status()
	return m, err
}

// run keeps the figures that mean something in the scenario.
func (m Measurement) run(s Scenario) report.Run {
	calls, downloads := m.client.Result, m.client.Downloads
	client, server := m.client.Usage, m.after.since(m.before.Usage)
	run := report.Run{
		Latencies: calls.Latencies, Sizes: calls.Sizes, Calls: calls.Calls, Failures: calls.Failures + downloads.Failures,
		Bytes: calls.Bytes + downloads.Bytes, Goodput: calls.Goodput, Downloads: downloads.Goodput,
		Background: m.background.Goodput, Bystander: m.bystander.Latencies,
		Footprint: m.client.Footprint, Machine: m.machine,
	}
	run.Machine.Disturbed = s.strain(m.machine) >= 1
	if s.Load.Upload {
		run.WireBytes = client.WireBytes
	} else if s.Load.Kind != workload.Messages { // there the server only acknowledges
		run.WireBytes = server.WireBytes
	}
	if s.Downloads == nil { // which would be charged to the calls
		run.CPU = client.CPU + server.CPU
	}
	if run.CPU > 0 {
		run.Client, run.Server = client.perCall(calls.Calls, m.syscalls.client), server.perCall(calls.Calls, m.syscalls.server)
	}
	if err := m.syscalls.unavailable; err != nil {
		run.Note = fmt.Sprintf("System calls were not counted: %v.", err)
	}
	if s.Load.BackToBack() && s.Fabric == nil {
		run.CallRate = calls.CallRate
	}
	if s.Load.BackToBack() && run.Background > 0 {
		run.Share = run.Goodput / (run.Goodput + run.Background)
	}
	return run
}
