package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func newSenders(n int) []Sender[int] {
	senders := make([]Sender[int], n)
	for i := range senders {
		senders[i].Owner = i
	}
	return senders
}

func TestOnlyACrowdIsLimited(t *testing.T) {
	for _, c := range []struct {
		senders int
		gap     time.Duration
		limited bool
	}{{crowd - 1, 0, false}, {crowd, 0, true}, {largeCrowd - 1, 2 * scatterTime, false}, {largeCrowd, 2 * scatterTime, true}} {
		var in GrantScheduler[int]
		senders := newSenders(c.senders)
		for i := range senders {
			in.Expect(time.Second+time.Duration(i)*c.gap, &senders[i])
		}
		bytes, news := in.Credit(&senders[0])
		assert.Equal(t, c.limited, news, "%+v", c)
		assert.Equal(t, c.limited, bytes*c.senders <= minGrantWindow, "%+v", c)
	}
}

func TestGrantsGoShortestFirst(t *testing.T) {
	var in GrantScheduler[int]
	senders, sizes := newSenders(3), []int{90_000, 50_000, 70_000}
	for i := range senders {
		in.Ask(0, &senders[i], sizes[i], ms)
	}
	var finished []int
	for s := in.Grant(0); s != nil; s = in.Grant(0) {
		bytes, _ := in.Credit(s)
		require.LessOrEqual(t, bytes, minGrantWindow)
		in.Arrived(0, s, bytes, false, ms)
		if sizes[s.Owner] -= bytes; sizes[s.Owner] == 0 {
			finished = append(finished, s.Owner)
		}
	}
	assert.Equal(t, []int{1, 2, 0}, finished)
}

func TestSilentGranteeHoldsUpNobodyForLong(t *testing.T) {
	var in GrantScheduler[int]
	senders := newSenders(2)
	in.Ask(0, &senders[0], 90_000, ms)
	in.Ask(0, &senders[1], 91_000, ms)
	require.Same(t, &senders[0], in.Grant(0))
	require.Nil(t, in.Grant(0))
	require.Equal(t, patience, in.Deadline())
	in.Update(patience)
	assert.Same(t, &senders[1], in.Grant(patience))
}

func TestInletKeepsItsBooks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			in  GrantScheduler[int]
			now time.Duration
		)
		senders := newSenders(6)
		pick := func(t *rapid.T) *Sender[int] { return &senders[rapid.IntRange(0, len(senders)-1).Draw(t, "sender")] }
		t.Repeat(map[string]func(*rapid.T){
			"expect": func(t *rapid.T) { in.Expect(now, pick(t)) },
			"ask":    func(t *rapid.T) { in.Ask(now, pick(t), rapid.IntRange(0, unlimited).Draw(t, "backlog"), ms) },
			"arrive": func(t *rapid.T) { in.Arrived(now, pick(t), Segment, rapid.Bool().Draw(t, "incomplete"), ms) },
			"forget": func(t *rapid.T) { in.Forget(pick(t)) },
			"tell": func(t *rapid.T) {
				s := pick(t)
				bytes, _ := in.Credit(s)
				in.Told(s, bytes)
			},
			"wait": func(t *rapid.T) {
				now += time.Duration(rapid.IntRange(0, 4).Draw(t, "ms")) * ms
				for in.Update(now); in.Grant(now) != nil; {
					require.Positive(t, in.promised)
				}
				require.Greater(t, in.Deadline(), now)
			},
			"": func(t *rapid.T) {
				promised, states := 0, [3]int{}
				for _, s := range senders {
					promised += min(s.promised, s.backlog)
					states[s.state]++
					require.Equal(t, s.promised < s.backlog, s.turn.IsSet(), "who lacks waits")
				}
				require.Equal(t, [3]int{promised, states[expected], states[sending]}, [3]int{in.promised, in.expected, in.sending})
			},
		})
	})
}
