package credit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const ms = time.Millisecond

func timeout(int) time.Duration { return ms }

func newSenders(n int) []Sender[int] {
	senders := make([]Sender[int], n)
	for i := range senders {
		senders[i].Owner = i
	}
	return senders
}

func TestOnlyAFanOutIsLimited(t *testing.T) {
	for _, c := range []struct {
		senders int
		gap     time.Duration
		limited bool
	}{{manyRequests - 1, 0, false}, {manyRequests, 0, true}, {100, 2 * requestGap, false}} {
		var g Scheduler[int]
		senders := newSenders(c.senders)
		for i := range senders {
			g.OnRequest(time.Second+time.Duration(i)*c.gap, &senders[i])
		}
		bytes, news := g.Credit(&senders[0])
		assert.Equal(t, c.limited, news, "%+v", c)
		assert.Equal(t, c.limited, bytes*c.senders <= minWindow, "%+v", c)
	}
}

func TestGrantsGoShortestFirst(t *testing.T) {
	var g Scheduler[int]
	senders, sizes := newSenders(3), []int{90_000, 50_000, 70_000}
	for i := range senders {
		g.OnBacklog(0, &senders[i], sizes[i], ms)
	}
	var finished []int
	for s := g.Grant(0, timeout); s != nil; s = g.Grant(0, timeout) {
		bytes, _ := g.Credit(s)
		require.LessOrEqual(t, bytes, minWindow)
		g.OnData(0, s, bytes, false, ms)
		if sizes[s.Owner] -= bytes; sizes[s.Owner] == 0 {
			finished = append(finished, s.Owner)
		}
	}
	assert.Equal(t, []int{1, 2, 0}, finished)
}

func TestSilentGranteeHoldsUpNobodyForLong(t *testing.T) {
	var g Scheduler[int]
	senders := newSenders(2)
	g.OnBacklog(0, &senders[0], 90_000, ms)
	g.OnBacklog(0, &senders[1], 91_000, ms)
	require.Same(t, &senders[0], g.Grant(0, timeout))
	require.Nil(t, g.Grant(0, timeout))
	require.Equal(t, minLease, g.Deadline())
	g.Update(minLease)
	assert.Same(t, &senders[1], g.Grant(minLease, timeout))
}

func TestCountsStayTrue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			g   Scheduler[int]
			now time.Duration
		)
		senders := newSenders(6)
		pick := func(t *rapid.T) *Sender[int] { return &senders[rapid.IntRange(0, len(senders)-1).Draw(t, "sender")] }
		t.Repeat(map[string]func(*rapid.T){
			"expect": func(t *rapid.T) { g.OnRequest(now, pick(t)) },
			"ask":    func(t *rapid.T) { g.OnBacklog(now, pick(t), rapid.IntRange(0, wire.Unlimited).Draw(t, "backlog"), ms) },
			"arrive": func(t *rapid.T) { g.OnData(now, pick(t), segment, rapid.Bool().Draw(t, "incomplete"), ms) },
			"forget": func(t *rapid.T) { g.Forget(pick(t)) },
			"tell": func(t *rapid.T) {
				s := pick(t)
				bytes, _ := g.Credit(s)
				g.Told(s, bytes)
			},
			"wait": func(t *rapid.T) {
				now += time.Duration(rapid.IntRange(0, 4).Draw(t, "ms")) * ms
				for g.Update(now); g.Grant(now, timeout) != nil; {
					require.Positive(t, g.outstanding)
				}
				require.Greater(t, g.Deadline(), now)
			},
			"": func(t *rapid.T) {
				outstanding, active := 0, 0
				for _, s := range senders {
					outstanding += min(s.credit, s.backlog)
					if s.lease.IsSet() {
						active++
					}
					require.Equal(t, s.credit < s.backlog, s.turn.IsSet(), "who lacks waits")
				}
				require.Equal(t, [2]int{outstanding, active}, [2]int{g.outstanding, g.active})
			},
		})
	})
}

func TestManySendersAtOnceAreLimited(t *testing.T) {
	var g Scheduler[int]
	senders := newSenders(manySenders)
	for i := range senders {
		_, limited := g.Credit(&senders[0])
		require.False(t, limited)
		g.OnData(0, &senders[i], segment, true, ms)
	}
	bytes, _ := g.Credit(&senders[0])
	assert.LessOrEqual(t, bytes*manySenders, minWindow)
}

func TestCreditHoldsUntilItIsRaisedOrLapses(t *testing.T) {
	var b Balance
	assert.Equal(t, wire.Unlimited, b.Available(0))
	b.OnCredit(0, wire.Credit{Serial: 2, Bytes: 5000}, 1000, ms)
	b.OnCredit(0, wire.Credit{Serial: 1, Bytes: 9000}, 0, ms)
	b.Spend(4000)
	assert.Zero(t, b.Available(lifetime-1))
	b.Refund(1000)
	assert.Equal(t, 1000, b.Available(lifetime-1))
	assert.Equal(t, wire.Unlimited, b.Available(lifetime))
}
