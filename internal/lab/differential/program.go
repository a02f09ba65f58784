package differential

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

// A side is the client's or the server's end of something.
type side int

const (
	client side = iota
	server
)

func (s side) other() side    { return 1 - s }
func (s side) String() string { return [...]string{"client", "server"}[s] }

// A program is a client and a server, perhaps a successor to one of them, and what
// they do on their connections.
type program struct {
	mbit      int // the rate of the link; 0 is unlimited
	fault     fault
	processes []process
	conns     []conn
}

// A fault begins when a script asks for it.
type fault struct {
	lasts time.Duration // 0 if there is none
	pause bool          // stops a side's processes; otherwise the network drops what it sends
	sides []side
}

type process struct {
	name          string
	side          side
	after         string // the event that starts it, if it is a successor
	ending        script.Ending
	closeListener bool
}

type conn struct {
	processes [2]string // by side; no server if the dial is to be refused
	steps     []step
}

// A step is what the two ends of a connection do for one purpose. All but the first
// and the last can be left out without making the rest invalid.
type step struct {
	ops     [2][]script.Op // by side
	allowed allowance
}

func (s *step) add(to side, ops ...script.Op) { s.ops[to] = append(s.ops[to], ops...) }

// ops yields the script of one end, and with each op its step's allowance.
func (c conn) ops(s side) iter.Seq2[script.Op, allowance] {
	return func(yield func(script.Op, allowance) bool) {
		for _, step := range c.steps {
			for _, op := range step.ops[s] {
				if !yield(op, step.allowed) {
					return
				}
			}
		}
	}
}

// script returns the work of one process.
func (p program) script(of process) script.Process {
	s := script.Process{
		Name: of.name, Server: of.side == server, Ending: of.ending, CloseListener: of.closeListener,
		Scripts: map[int][]script.Op{},
	}
	for i, c := range p.conns {
		if c.processes[of.side] == of.name {
			for op := range c.ops(of.side) {
				s.Scripts[i] = append(s.Scripts[i], op)
			}
		}
	}
	return s
}

// smaller yields programs that each lack a part of p, the largest parts first.
func (p program) smaller(yield func(program) bool) {
	var all []program
	with := func(change func(*program)) {
		q := p
		q.conns = slices.Clone(p.conns)
		change(&q)
		all = append(all, q)
	}
	for n := len(p.conns) / 2; n > 0; n /= 2 {
		for i := 0; i+n <= len(p.conns); i += n {
			with(func(q *program) { q.conns = slices.Delete(q.conns, i, i+n) })
		}
	}
	if p.fault.lasts > 0 {
		with(func(q *program) { q.fault = fault{} })
	}
	if p.mbit > 0 {
		with(func(q *program) { q.mbit = 0 })
	}
	for i, c := range p.conns {
		for j := 1; j < len(c.steps)-1; j++ {
			with(func(q *program) { q.conns[i].steps = slices.Delete(slices.Clone(c.steps), j, j+1) })
		}
	}
	slices.Values(all)(yield)
}

func (p program) String() string {
	var b strings.Builder
	if p.mbit > 0 {
		fmt.Fprintf(&b, "link: %d Mbit/s\n", p.mbit)
	}
	if f := p.fault; f.pause {
		fmt.Fprintf(&b, "fault: %v is stopped for %v\n", f.sides, f.lasts)
	} else if f.lasts > 0 {
		fmt.Fprintf(&b, "fault: packets from %v are dropped for %v\n", f.sides, f.lasts)
	}
	for _, proc := range p.processes {
		fmt.Fprintf(&b, "%s:", proc.name)
		if proc.after != "" {
			fmt.Fprintf(&b, " starts when %s,", proc.after)
		}
		if proc.closeListener {
			b.WriteString(" closes its listener after the last accept,")
		}
		fmt.Fprintf(&b, " ends by %s\n", proc.ending)
	}
	for i, c := range p.conns {
		if i > 0 && c.String() == p.conns[i-1].String() {
			continue
		}
		fmt.Fprintf(&b, "from connection %d of %d on:\n%v", i, len(p.conns), c)
	}
	return b.String()
}

func (c conn) String() string {
	var b strings.Builder
	for s, name := range c.processes {
		var ops []string
		for op := range c.ops(side(s)) {
			ops = append(ops, op.String())
		}
		if name != "" {
			fmt.Fprintf(&b, "  %s: %s\n", name, strings.Join(ops, "; "))
		}
	}
	return b.String()
}
