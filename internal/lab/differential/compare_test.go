package differential

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/differential/script"
)

func TestCompare(t *testing.T) {
	readAll := func(n int, class script.Class) script.Result {
		return script.Result{Call: script.ReadAll, N: n, Class: class}
	}
	trickle := func(took time.Duration) script.Result {
		return script.Result{Call: script.Trickle, Class: script.Reset, Took: took}
	}
	late := func(by time.Duration) script.Result {
		return script.Result{Call: script.Read, Class: script.Deadline, Overrun: by}
	}
	const same, differs, certain = "same", "differs", "certain"
	whole := readAll(100, script.EOF)
	// The client writes 100 bytes, and the server makes one call.
	for name, c := range map[string]struct {
		tcp, got script.Result
		allowed  allowance
		want     string
	}{
		"all delivered":             {whole, whole, none, same},
		"lost bytes":                {whole, readAll(40, script.Reset), none, differs},
		"lost EOF":                  {whole, readAll(100, script.Reset), none, differs},
		"lost after giving up":      {whole, readAll(40, script.Reset), gaveUp, same},
		"EOF after a part":          {whole, readAll(40, script.EOF), gaveUp, certain},
		"wrong bytes":               {whole, readAll(0, script.WrongBytes), abandoned, certain},
		"timeout for a dead peer":   {whole, readAll(100, script.TimedOut), abandoned, differs},
		"less than TCP at a reset":  {readAll(50, script.Reset), readAll(40, script.Reset), none, differs},
		"more than TCP at a reset":  {readAll(50, script.Reset), readAll(100, script.Reset), none, same},
		"EOF for an abort":          {readAll(100, script.Reset), whole, discarded, differs},
		"no return":                 {whole, script.Result{}, abandoned, differs},
		"a little after a deadline": {late(0), late(100 * ms), none, same},
		"long after a deadline":     {late(0), late(time.Second), none, differs},
		"a death noticed soon":      {trickle(50 * ms), trickle(1200 * ms), abandoned, same},
		"a death noticed late":      {trickle(50 * ms), trickle(5 * time.Second), abandoned, differs},
	} {
		s := step{allowed: c.allowed}
		s.add(client, sized(script.Write, 100))
		s.add(server, call(c.tcp.Call))
		with := func(r script.Result) outcome {
			o := outcome{results: map[place]script.Result{{side: client}: {Call: script.Write, N: 100, Class: script.OK}}}
			if r.Call != "" {
				o.results[place{side: server}] = r
			}
			return o
		}
		got := same
		for _, d := range compare(program{conns: []conn{{steps: []step{s}}}}, with(c.tcp), with(c.got)) {
			if got = differs; d.certain {
				got = certain
			}
		}
		assert.Equal(t, c.want, got, name)
	}
}

func TestASeedAlwaysGivesTheSameProgram(t *testing.T) {
	for seed := range uint64(200) {
		require.Equal(t, generate(seed), generate(seed))
		require.NotEqual(t, generate(seed), generate(seed+1))
	}
}
