package differential

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

// quietLimit is how long a run may go on without any call returning. It is less than
// the default PeerTimeout, so a program that has to wait for that counts as hung.
const quietLimit = 20 * time.Second

// A runner runs one program once. Only the goroutine that calls run uses its fields.
type runner struct {
	program  program
	peer     string // the path of the peer command
	network  *network
	children map[*child]bool // those that are running
	inbox    chan message
	events   []script.Event // all so far, for processes that start later
	outcome  outcome

	faultBegan time.Time
	faultEnds  <-chan time.Time
}

type child struct {
	process
	cmd    *exec.Cmd
	input  *json.Encoder
	stderr bytes.Buffer
}

// A message is a child's report, or the news that it has ended.
type message struct {
	from   *child
	report script.Report
	ended  bool
}

// run runs a program on a new network. An error means that the test itself failed.
func run(p program, peer string, tcp bool) (outcome, error) {
	n, err := newNetwork(p.mbit)
	if err != nil {
		return outcome{}, err
	}
	defer n.close()
	r := &runner{program: p, peer: peer, network: n, children: map[*child]bool{}, inbox: make(chan message)}
	r.outcome = outcome{tcp: tcp, results: map[place]script.Result{}}
	defer r.killAll()

	err = r.startProcesses("")
	quiet := time.NewTimer(quietLimit)
	defer quiet.Stop()
	for err == nil && len(r.children) > 0 && !r.outcome.hung && len(r.outcome.crashes) == 0 {
		select {
		case m := <-r.inbox:
			if m.report.Stall == 0 {
				quiet.Reset(quietLimit)
			}
			err = r.handle(m)
		case <-r.faultEnds:
			err = r.setFault(false)
			r.noteDelay(time.Since(r.faultBegan) - p.fault.lasts)
			r.faultEnds = nil
		case <-quiet.C:
			r.outcome.hung = true
		}
	}
	return r.outcome, err
}

func (r *runner) handle(m message) error {
	c := m.from
	switch report := m.report; {
	case m.ended:
		delete(r.children, c)
		if state := c.cmd.ProcessState; state.ExitCode() > 0 || !state.Success() && c.ending != script.Kill {
			r.outcome.crashes = append(r.outcome.crashes, fmt.Sprintf("%s: %v: %s", c.name, state, bytes.TrimSpace(c.stderr.Bytes())))
		}
		return r.publish(script.Event{Name: script.Ended(c.name)})
	case report.Result != nil:
		r.outcome.results[place{report.Result.Conn, c.side, report.Result.Index}] = *report.Result
	case report.Event == nil:
		r.noteDelay(report.Stall - r.program.fault.pauseOf(c.side))
	case report.Event.Name == script.FaultWanted:
		r.faultBegan, r.faultEnds = time.Now(), time.After(r.program.fault.lasts)
		return errors.Join(r.setFault(true), r.publish(script.Event{Name: script.FaultBegun}))
	default:
		return r.publish(*report.Event)
	}
	return nil
}

func (r *runner) noteDelay(d time.Duration) { r.outcome.delay = max(r.outcome.delay, d) }

func (r *runner) setFault(on bool) (err error) {
	signal := syscall.SIGCONT
	if on {
		signal = syscall.SIGSTOP
	}
	for _, s := range r.program.fault.sides {
		if !r.program.fault.pause {
			err = errors.Join(err, r.network.forward(s, !on))
			continue
		}
		for c := range r.children {
			if c.side == s {
				_ = c.cmd.Process.Signal(signal) // it may have just ended
			}
		}
	}
	return err
}

// publish tells all processes of an event, and starts those that waited for it.
func (r *runner) publish(e script.Event) error {
	r.events = append(r.events, e)
	for c := range r.children {
		_ = c.input.Encode(e) // it may have just ended
	}
	return r.startProcesses(e.Name)
}

func (r *runner) startProcesses(after string) error {
	for _, p := range r.program.processes {
		if p.after != after {
			continue
		}
		if err := r.start(p); err != nil {
			return fmt.Errorf("starting the %s: %w", p.name, err)
		}
	}
	return nil
}

func (r *runner) start(p process) error {
	c := &child{process: p, cmd: exec.Command(r.peer)}
	c.cmd.Stderr, c.cmd.SysProcAttr = &c.stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	stdin, err := c.cmd.StdinPipe()
	if err != nil {
		return err
	}
	stdout, err := c.cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := r.network.hosts[p.side].do(c.cmd.Start); err != nil {
		return err
	}
	c.input, r.children[c] = json.NewEncoder(stdin), true
	go func() {
		for reports := json.NewDecoder(stdout); ; {
			m := message{from: c}
			if reports.Decode(&m.report) != nil {
				break
			}
			r.inbox <- m
		}
		_ = c.cmd.Wait() // handle looks at the process's state
		r.inbox <- message{from: c, ended: true}
	}()

	work := r.program.script(p)
	work.TCP, work.Address = r.outcome.tcp, serverAddress
	err = c.input.Encode(work)
	for _, e := range r.events {
		_ = c.input.Encode(e) // it may have ended already
	}
	return err
}

func (r *runner) killAll() {
	for c := range r.children {
		_ = c.cmd.Process.Kill() // it may have just ended
	}
	for len(r.children) > 0 {
		if m := <-r.inbox; m.ended {
			delete(r.children, m.from)
		}
	}
}
