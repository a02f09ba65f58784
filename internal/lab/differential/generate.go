package differential

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

const (
	ms = time.Millisecond
	// mostBytes bounds what a program's connections write in one step, all together.
	// On a slow link the bound is what that carries in a second.
	mostBytes = 4_000_000
)

// A generator draws one program.
type generator struct {
	*rand.Rand
	program
	// leaver is the side whose first process does not wait for the other's to end. So
	// the other may wait for it, and may see it die or be replaced.
	leaver side
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func oneIn(r *rand.Rand, n int) bool { return r.IntN(n) == 0 }

// generate returns the program of a seed.
func generate(seed uint64) program {
	r := rand.New(rand.NewPCG(seed, 0))
	g := generator{Rand: r, leaver: pick(r, client, server)}
	g.mbit = pick(r, 0, 0, 100, 100, 20, 5, 1)
	// Bytes are most at risk when a process exits right after closing, and few programs
	// would do that on all their connections by chance.
	upload := oneIn(r, 3)
	if upload {
		g.mbit, g.leaver = pick(r, 100, 100, 20, 5), pick(r, client, client, server)
	}
	for _, s := range []side{client, server} {
		g.processes = append(g.processes, process{
			name: s.String(), side: s, closeListener: s == server && oneIn(r, 3),
			ending: pick(r, script.Exit, script.Exit, script.Exit, script.Shutdown),
		})
	}
	dies := !upload && oneIn(r, 3)
	if dies || upload {
		g.processes[g.leaver].ending = pick(r, script.Kill, script.Exit)
	}

	first := dialogue{processes: [2]process(g.processes), leaver: g.leaver, mayAwaitExit: !upload, mayAbandon: dies, upload: upload}
	g.addConns(first, pick(r, 1, 1, 1, 2, 3, 8, 8, 8, 40))
	switch {
	case oneIn(r, 4):
		g.addSuccessor(dies)
	case g.leaver == server && oneIn(r, 4):
		var refused step
		refused.add(client, await(script.Ended(server.String())), call(script.Dial))
		g.conns = append(g.conns, conn{processes: [2]string{client: client.String()}, steps: []step{refused}})
	}
	if oneIn(r, 2) {
		g.addFault()
	}
	return g.program
}

// addConns adds n connections. Half of the time they all do the same, as those of
// a real program would.
func (g *generator) addConns(d dialogue, n int) {
	d.mostBytes, d.mayFlood = mostBytes/n, n <= 2
	if g.mbit > 0 {
		d.mostBytes = min(mostBytes, g.mbit*1e6/8) / n
	}
	d.fast = g.mbit == 0 || g.mbit >= 100
	alike, seed := oneIn(g.Rand, 2), g.Uint64()
	for range n {
		if !alike {
			seed = g.Uint64()
		}
		d.Rand, d.number = rand.New(rand.NewPCG(seed, 0)), len(g.conns)
		g.conns = append(g.conns, d.conn())
	}
}

// addSuccessor restarts the leaver. A server that is stopped gracefully may be
// replaced while it still serves its connections.
func (g *generator) addSuccessor(dies bool) {
	old := g.processes[g.leaver]
	next := process{name: "next " + old.name, side: old.side, after: script.Ended(old.name), ending: script.Exit}
	if old.closeListener && !dies {
		next.after = script.ListenerClosed(old.name)
		c := &g.conns[0]
		var overlap step
		overlap.add(server, await(script.Listening(next.name)))
		c.steps = slices.Insert(c.steps, 1, overlap)
	}
	d := dialogue{processes: [2]process(g.processes)}
	d.processes[next.side] = next
	g.processes = append(g.processes, next)
	g.addConns(d, pick(g.Rand, 1, 1, 3))
}

// addFault has one script start an outage or a pause, most often in its last step.
// It is much shorter than the second of silence after which Close stops waiting.
func (g *generator) addFault() {
	g.fault = pick(g.Rand,
		fault{sides: []side{client, server}}, fault{sides: []side{client}}, fault{sides: []side{server}},
		fault{sides: []side{client}, pause: true}, fault{sides: []side{server}, pause: true})
	g.fault.lasts = pick(g.Rand, 50*ms, 100*ms, 200*ms, 300*ms)

	c, s := pick(g.Rand, g.conns...), pick(g.Rand, g.leaver, g.leaver, g.leaver.other())
	if c.processes[s] == "" {
		s = s.other()
	}
	last := len(c.steps) - 1
	ops := &c.steps[pick(g.Rand, last, g.IntN(last+1))].ops[s]
	*ops = slices.Insert(*ops, g.IntN(max(len(*ops), 1)), call(script.Fault))
}
