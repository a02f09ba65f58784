package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"net/rpc"
	"os"
	"os/exec"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
)

// RunAgent makes this process one end of a run. It takes orders over in and out,
// from the process that started it, until in is closed or ctx ends.
func RunAgent(ctx context.Context, in io.Reader, out io.Writer) error {
	server := rpc.NewServer()
	if err := server.RegisterName("agent", &agent{ctx: ctx}); err != nil {
		return err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		server.ServeConn(pipes{in, out})
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
	return nil
}

// pipes is a connection that ends with its process.
type pipes struct {
	io.Reader
	io.Writer
}

func (pipes) Close() error { return nil }

// An agent's exported methods are its orders, in the form that net/rpc asks
// for. They come one at a time.
type agent struct {
	ctx     context.Context
	host    netip.Addr
	server  *Server
	client  *client
	profile *os.File
}

// nothing stands in for an argument or a result.
type nothing = struct{}

// A Service is what an agent is to listen for.
type Service struct {
	Spec      transport.Spec
	Host      netip.Addr
	Listeners int // 0 means 1
}

func (a *agent) Serve(s Service, status *Status) (err error) {
	a.host = s.Host
	if a.server, err = serve(a.ctx, a.host.String(), 0, slices.Repeat([]transport.Spec{s.Spec}, max(1, s.Listeners))...); err != nil {
		return err
	}
	return a.Status(nothing{}, status)
}

func (a *agent) Status(_ nothing, status *Status) error {
	*status = a.server.status(a.host)
	return nil
}

func (a *agent) WarmUp(job Job, _ *nothing) (err error) {
	a.client, err = warmUp(a.ctx, job)
	return err
}

func (a *agent) Run(_ nothing, outcome *Outcome) (err error) {
	*outcome, err = a.client.run()
	return err
}

// RunUntimed runs the load, and reports only the number of calls.
func (a *agent) RunUntimed(duration time.Duration, calls *int) error {
	outcome, err := a.client.runPools(duration, a.client.job.Seed)
	*calls = outcome.Result.Calls
	return err
}

// Spin keeps one processor busy for the rest of the process's life.
func (a *agent) Spin(nothing, *nothing) error {
	go func() {
		for a.ctx.Err() == nil {
			continue
		}
	}()
	return nil
}

func (a *agent) StartProfile(path string, _ *nothing) (err error) {
	if a.profile, err = os.Create(path); err != nil {
		return err
	}
	return pprof.StartCPUProfile(a.profile)
}

func (a *agent) StopProfile(nothing, *nothing) error {
	pprof.StopCPUProfile()
	return a.profile.Close()
}

// A process is an agent, seen from its parent. It is killed when the context of
// its command ends, which fails the order in progress.
type process struct {
	cmd *exec.Cmd
	rpc *rpc.Client
}

func startProcess(cmd *exec.Cmd) (*process, error) {
	cmd.Stderr = os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &process{cmd, rpc.NewClient(pipes{out, in})}, nil
}

func order[Result, Arg any](p *process, method string, arg Arg) (Result, error) {
	var result Result
	err := p.rpc.Call("agent."+method, arg, &result)
	if err != nil && !errors.As(err, new(rpc.ServerError)) {
		err = fmt.Errorf("lost process %d: %w", p.cmd.Process.Pid, err)
	}
	return result, err
}

func (p *process) serve(s Service) (Status, error) { return order[Status](p, "Serve", s) }
func (p *process) status() (Status, error)         { return order[Status](p, "Status", nothing{}) }
func (p *process) run() (Outcome, error)           { return order[Outcome](p, "Run", nothing{}) }

func (p *process) runUntimed(duration time.Duration) (calls int, err error) {
	return order[int](p, "RunUntimed", duration)
}

func (p *process) warmUp(job Job) error {
	_, err := order[nothing](p, "WarmUp", job)
	return err
}

func (p *process) spin() error {
	_, err := order[nothing](p, "Spin", nothing{})
	return err
}

func (p *process) startProfile(path string) error {
	_, err := order[nothing](p, "StartProfile", path)
	return err
}

func (p *process) stopProfile() error {
	_, err := order[nothing](p, "StopProfile", nothing{})
	return err
}

// stop kills the process: it has nothing to save, and its peer may be unreachable.
func (p *process) stop() {
	_ = p.cmd.Process.Kill()
	_ = p.cmd.Wait()
}
