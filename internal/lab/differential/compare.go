package differential

import (
	"fmt"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

const (
	// mostDelay is the longest that the machine may hold up a process, or prolong a
	// fault, in a run whose timing is judged.
	mostDelay = 200 * ms
	// mostOverrun is how long after its deadline a call may return, beside a pause.
	mostOverrun = 2 * mostDelay
	// mostNotice is how long writes to a dead or closed peer may go on succeeding,
	// beside a fault. It should be about a second, and ICMP's rate limit can add one.
	mostNotice = 3 * time.Second
)

// An allowance is a reason why the last read of a connection may end in a reset
// before it has all that TCP delivered. docs/tcp-differences.md has a line for each.
// None of them allows EOF after a part of the stream.
type allowance int

const (
	none allowance = iota
	// discarded: the writer called SetLinger(0). What arrives is chance under TCP too.
	discarded
	// abandoned: the writer ended without Close, and no kernel sends the rest or EOF.
	abandoned
	// gaveUp: Close did not wait, because the last Write was cut short, and the writer
	// then ended.
	gaveUp
)

// A place is one op of a program.
type place struct {
	conn  int
	side  side
	index int
}

// An outcome is what happened in one run of a program.
type outcome struct {
	tcp     bool
	results map[place]script.Result
	crashes []string      // what processes said that ended with an error
	hung    bool          // the run was cut off
	delay   time.Duration // the longest that the machine held up a process or a fault
}

// A difference is a result that breaks the promise to behave as TCP does.
type difference struct {
	text string
	// certain says that no delay on a loaded machine could explain it.
	certain bool
}

// compare returns the differences of a run from the run over TCP, at most one for each
// end of a connection.
func compare(p program, tcp, got outcome) (all []difference) {
	for _, crash := range got.crashes {
		all = append(all, difference{text: crash})
	}
	for i, c := range p.conns {
		for _, s := range []side{client, server} {
			if d, ok := compareEnd(p, place{conn: i, side: s}, tcp, got); ok {
				d.text = fmt.Sprintf("connection %d, %s, %s", i, c.processes[s], d.text)
				all = append(all, d)
			}
		}
	}
	if got.hung && len(all) == 0 {
		all = append(all, difference{text: "all calls returned, but a process did not end"})
	}
	return all
}

func compareEnd(p program, at place, tcp, got outcome) (difference, bool) {
	_, wrote := got.totals(at.conn, at.side.other())
	read, _ := got.totals(at.conn, at.side)
	for op, allowed := range p.conns[at.conn].ops(at.side) {
		want := tcp.results[at]
		r, returned := got.results[at]
		at.index++
		differs := func(certain bool, format string, args ...any) (difference, bool) {
			return difference{fmt.Sprintf("call %d (%v): ", at.index, op) + fmt.Sprintf(format, args...), certain}, true
		}
		mayFallShort := r.Call == script.ReadAll && r.Class == script.Reset && allowed != none
		switch {
		case !returned:
			return differs(false, "did not return; TCP: %v", want)
		case r.Class == script.WrongBytes, r.Class == script.EarlyDeadline:
			return differs(true, "%v", r)
		case r.Class == script.EOF && read < wrote:
			return differs(true, "EOF after %d of %d bytes", read, wrote)
		case mayFallShort:
		case r.Class == script.EOF && allowed == abandoned: // TCP gives EOF or a reset, by chance
		case r.Class != want.Class:
			return differs(false, "%v; TCP: %v", r, want)
		case r.Call == script.ReadAll && r.N < want.N && read < wrote && !got.tcp:
			// Both ended in a reset, before which TCP delivers a different amount in each run.
			return differs(false, "%v; TCP: %v", r, want)
		}
		if r.Overrun > mostOverrun+p.fault.pauseOf(at.side) {
			return differs(false, "returned %v after its deadline", r.Overrun)
		}
		if r.Call == script.Trickle && r.Took > want.Took+mostNotice+p.fault.lasts {
			return differs(false, "%v; TCP: %v", r, want)
		}
	}
	return difference{}, false
}

// totals returns the bytes that one end of a connection has read and written.
func (o outcome) totals(conn int, s side) (read, written int) {
	for at := (place{conn: conn, side: s}); ; at.index++ {
		r, ok := o.results[at]
		if !ok {
			return read, written
		}
		if r.Call == script.Read || r.Call == script.ReadAll {
			read += r.N
		} else {
			written += r.N
		}
	}
}

// pauseOf returns for how long the fault stops the processes of a side.
func (f fault) pauseOf(s side) time.Duration {
	if f.pause && f.sides[0] == s {
		return f.lasts
	}
	return 0
}
