package differential

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

const (
	// tcpBuffers is what TCP is sure to take from a writer whose peer does not read.
	tcpBuffers = 50_000
	// longAgo is a deadline like the one by which net/http interrupts a call.
	longAgo = -24 * time.Hour
	// now is a deadline that has only just passed.
	now = -time.Nanosecond
)

func call(c script.Call) script.Op                   { return script.Op{Call: c} }
func sized(c script.Call, n int) script.Op           { return script.Op{Call: c, N: n} }
func timed(c script.Call, d time.Duration) script.Op { return script.Op{Call: c, Time: d} }
func signal(event string) script.Op                  { return script.Op{Call: script.Signal, Event: event} }
func await(event string) script.Op                   { return script.Op{Call: script.Await, Event: event} }

func background(op script.Op) script.Op {
	op.Background = true
	return op
}

// A dialogue draws the steps of one connection. Each of its methods that returns a
// step takes the side that acts first, a; the other side is b.
type dialogue struct {
	*rand.Rand
	number    int
	processes [2]process
	mostBytes int  // in one step
	fast      bool // the link soon carries a full send buffer
	mayFlood  bool // there are few enough connections to fill their buffers

	leaver       side
	mayAwaitExit bool // the other side may wait for the leaver to end
	mayAbandon   bool // the leaver may end without closing
	upload       bool // the leaver writes last, and closes gracefully

	events int
}

func (d dialogue) conn() conn {
	var open step
	dial := script.Dial
	if d.processes[server].after != "" {
		dial = script.Redial
	}
	open.add(client, await(script.Listening(d.processes[server].name)), call(dial))
	open.add(server, call(script.Accept))
	steps := []step{open}
	for range pick(d.Rand, 0, 0, 1, 1, 2, 4) {
		exchange := pick(d.Rand, d.transfer, d.transfer, d.transfer, d.duplex, d.readTimeout, d.writeTimeout)
		steps = append(steps, exchange(pick(d.Rand, client, server)))
	}
	return conn{processes: [2]string{d.processes[client].name, d.processes[server].name}, steps: append(steps, d.ending())}
}

// size draws a number of bytes up to most. Large ones are favoured.
func (d *dialogue) size(most int) int {
	sizes := []int{1, 24, 100, 200, 1000, 1500, 8000, 50_000, 70_000, 500_000}
	sizes = slices.DeleteFunc(sizes, func(n int) bool { return n > min(most, d.mostBytes) })
	return pick(d.Rand, pick(d.Rand, sizes...), pick(d.Rand, sizes...), sizes[len(sizes)-1])
}

// writes returns calls that write n bytes in up to three pieces.
func (d *dialogue) writes(n int) (ops []script.Op) {
	for range pick(d.Rand, 0, 0, 1, 2) {
		piece := pick(d.Rand, d.IntN(n+1), min(n, 12), max(n-24, 0))
		ops = append(append(ops, sized(script.Write, piece)), d.pause()...)
		n -= piece
	}
	return append(ops, sized(script.Write, n))
}

// pause returns a sleep or nothing.
func (d *dialogue) pause() []script.Op {
	if oneIn(d.Rand, 2) {
		return nil
	}
	return []script.Op{timed(script.Sleep, pick(d.Rand, ms, 5*ms, 30*ms, 30*ms, 100*ms, 600*ms))}
}

// order has the other side wait until first has come this far.
func (d *dialogue) order(s *step, first side) {
	d.events++
	event := fmt.Sprintf("%d.%d", d.number, d.events)
	s.add(first, signal(event))
	s.add(first.other(), await(event))
}

// transfer sends bytes one way, perhaps under deadlines that are far off.
func (d *dialogue) transfer(a side) (s step) {
	b, n := a.other(), d.size(mostBytes)
	if oneIn(d.Rand, 4) {
		s.add(a, timed(script.WriteDeadline, time.Hour))
		s.add(b, timed(script.ReadDeadline, time.Hour))
	}
	s.add(a, d.writes(n)...)
	s.add(b, d.pause()...)
	s.add(b, sized(script.Read, n))
	return s
}

// duplex sends bytes both ways at once.
func (d *dialogue) duplex(a side) (s step) {
	b, n, m := a.other(), d.size(mostBytes), d.size(mostBytes)
	s.add(a, background(sized(script.Write, n)), sized(script.Read, m), call(script.Join))
	s.add(b, background(sized(script.Read, n)), sized(script.Write, m), call(script.Join))
	return s
}

// readTimeout lets a Read time out, or interrupts it, and removes the deadline again.
func (d *dialogue) readTimeout(a side) (s step) {
	deadline := timed(script.ReadDeadline, pick(d.Rand, longAgo, now, ms, 20*ms, 200*ms))
	if oneIn(d.Rand, 2) {
		s.add(a, deadline, sized(script.Read, 1))
	} else {
		s.add(a, background(sized(script.Read, 1)), timed(script.Sleep, 10*ms), deadline, call(script.Join))
	}
	s.add(a, timed(script.ReadDeadline, 0))
	d.order(&s, a)
	return s
}

// writeTimeout writes after the deadline, and removes that again.
func (d *dialogue) writeTimeout(a side) (s step) {
	s.add(a, timed(script.WriteDeadline, pick(d.Rand, longAgo, now)), sized(script.Write, d.size(mostBytes)),
		timed(script.WriteDeadline, 0))
	// A Write that was cut short lets Close give up, until another Write succeeds.
	s.add(a, sized(script.Write, 1))
	s.add(a.other(), sized(script.Read, 1))
	return s
}
