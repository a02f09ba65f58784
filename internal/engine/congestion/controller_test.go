package congestion

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	us = time.Microsecond
	ms = time.Millisecond
)

// fate is what a fluid network does to a round of so many bytes.
type fate struct {
	rtt    time.Duration
	passes int                 // bytes; the rest is lost. 0: all
	marks  func(path int) bool // nil: none
}

// flow drives a backlogged Controller, one round trip at a time, over 8 paths.
type flow struct {
	Controller
	now            time.Duration
	n              Network
	sent, received int
}

func newFlow(base time.Duration) *flow {
	f := &flow{Controller: NewController(), now: time.Second}
	f.n = Network{RTT: base, LeastRTT: base, Unqueued: base + base/32, Timeout: 2*base + ms}
	f.Update(f.now, f.n)
	return f
}

// send sends what is admitted within one round trip, and returns the packets.
func (f *flow) send() (packets []Packet) {
	for end := f.now + f.n.RTT; ; {
		n, retry := f.Admit(f.now, Request{PacketSize: Segment, Packets: 64, Long: true})
		for range n {
			f.n.Sent++
			f.Sent(f.now, Segment)
			packets = append(packets, Packet{Order: f.n.Sent, Size: Segment, Path: int(f.n.Sent % 8)})
		}
		if n == 0 {
			if f.Limit() != ByPacing || retry > end && len(packets) > 0 {
				return packets
			}
			f.now = retry
			f.Update(f.now, f.n)
		}
	}
}

func (f *flow) run(rounds int, network func(bytes int) fate) {
	for range rounds {
		start, packets := f.now, f.send()
		fate := network(len(packets) * Segment)
		f.now = max(f.now, start+fate.rtt)
		for i, p := range packets {
			if f.sent += p.Size; fate.passes != 0 && (i+1)*Segment > fate.passes {
				f.Lost(p, fate.rtt > f.n.Unqueued)
				f.Missed(p)
			} else {
				f.received += p.Size
				f.Sample(fate.rtt)
				f.Arrived(p, fate.marks != nil && fate.marks(p.Path), false)
			}
			f.Removed(f.now, p.Size)
		}
		f.n.Arrived, f.n.RTT = f.n.Sent, fate.rtt
		f.Update(f.now, f.n)
	}
}

// link has a queue without end, in which others keep so many bytes.
func link(rate float64, base time.Duration, others int) func(int) fate {
	return func(bytes int) fate {
		return fate{rtt: max(base, time.Duration(float64(bytes+others)/rate*float64(time.Second)))}
	}
}

func TestLoneMessageLeavesAtOnceAndBacklogDoesNot(t *testing.T) {
	f := newFlow(100 * us)
	n, _ := f.Admit(f.now, Request{PacketSize: Segment, Packets: 70, Alone: true})
	assert.Equal(t, 70, n)
	n, _ = f.Admit(f.now, Request{PacketSize: Segment, Packets: 70})
	assert.Equal(t, startWindow/Segment, n)
}

func TestMarksShrinkTheWindowOnlyOnMostPaths(t *testing.T) {
	window := func(marked int) int {
		f := newFlow(100 * us)
		f.run(5, func(int) fate { return fate{rtt: 100 * us, marks: func(path int) bool { return path < marked }} })
		f.run(1, func(int) fate { return fate{rtt: 100 * us} })
		return f.Window()
	}
	assert.Greater(t, window(2), burstWindow)
	assert.Less(t, window(8), startWindow)
}

// A rival like DCTCP, or like CUBIC, shares a queue that marks above 100 packets.
func TestMarksAreAnsweredAsDeeplyAsTheRivalDoes(t *testing.T) {
	const rate, base, threshold = 12.5e6, ms, 100 * Segment
	for cut, gain := range map[float64]float64{0.08: 1, 0.45: increase} {
		f, rival, theirs := newFlow(base), 50.0*Segment, 0.0
		f.run(3000, func(bytes int) fate {
			result := link(rate, base, int(rival))(bytes)
			if theirs, rival = theirs+rival, rival+gain*Segment; bytes+int(rival) > threshold {
				result.marks, rival = func(int) bool { return true }, rival*(1-cut)
			}
			return result
		})
		share := float64(f.received) / theirs
		assert.True(t, share > 0.4 && share < 2.5, "share %.2f beside cuts of %v", share, cut)
	}
}

func TestOwnQueueStaysShort(t *testing.T) {
	const rate, base = 12.5e6, 2 * ms
	f, network := newFlow(base), link(rate, base, 0)
	f.run(30, network)
	start, before := f.now, f.received
	for range 500 {
		f.run(1, network)
		require.Less(t, f.n.RTT, base+2*bulkQueue)
	}
	assert.Greater(t, float64(f.received-before)/(f.now-start).Seconds(), 0.95*rate)
}

func TestForeignQueueIsNotYieldedToAndItsEndIsNoticed(t *testing.T) {
	const rate, base, others = 12.5e6, 2 * ms, 1 << 20
	f := newFlow(base)
	f.run(30, link(rate, base, 0))
	f.run(100, link(rate, base, others))
	require.True(t, f.window.delay.foreign)
	require.Greater(t, f.Window(), 40*Segment)

	f.run(100, link(rate, base, 0))
	assert.False(t, f.window.delay.foreign)
	assert.Less(t, f.n.RTT, base+2*bulkQueue)
}

// The rival's queue was there before our first packet, and grows slowly.
func TestRivalThatTakesWhatEachCutFreesIsNotYieldedTo(t *testing.T) {
	const rate, base = 125e6, 5 * ms
	f, rival, least := newFlow(base), 330*Segment, maxWindow
	f.run(20, link(rate, base, rival))
	f.run(400, func(bytes int) fate {
		rival, least = rival+Segment, min(least, f.Window())
		return link(rate, base, rival)(bytes)
	})
	assert.Greater(t, least, 60*Segment)
}

func TestPolicerIsMetFarBelowOnePacketARoundTrip(t *testing.T) {
	const rate, bucket = 125e3, 10 * Segment
	f := newFlow(100 * us)
	tokens, filled := float64(bucket), f.now
	police := func(bytes int) fate {
		tokens, filled = min(tokens+rate*(f.now-filled).Seconds(), bucket), f.now
		passes := min(bytes, int(tokens)/Segment*Segment)
		tokens -= float64(passes)
		return fate{rtt: 100 * us, passes: max(passes, 1)}
	}
	f.run(300, police)
	start, sent, received := f.now, f.sent, f.received
	f.run(1000, police)
	assert.Less(t, float64(f.sent-sent)/float64(f.received-received), 1.3)
	assert.Greater(t, float64(f.received-received)/(f.now-start).Seconds(), 0.8*rate)
}

func TestLossThatNoRateCuresIsNotTakenForAPolicer(t *testing.T) {
	for _, loss := range []float64{0.1, 0.2, 0.35, 0.5} {
		f, random := newFlow(100*us), rand.New(rand.NewPCG(1, 2))
		const rounds = 20_000
		start := f.now
		f.n.Loss = loss
		f.run(rounds, func(bytes int) fate {
			passes := 1
			for range bytes / Segment {
				if random.Float64() >= loss {
					passes += Segment
				}
			}
			return fate{rtt: 100 * us, passes: passes}
		})
		assert.Less(t, f.now-start, 2*rounds*100*us, "loss %v", loss)
	}
}

func TestCreditHoldsUntilItIsRaisedOrLapses(t *testing.T) {
	f, r := newFlow(100*us), Request{PacketSize: Segment, Packets: 64, Alone: true}
	admitted := func() int {
		n, _ := f.Admit(f.now, r)
		return n
	}
	f.Allow(f.now, wire.Credit{Serial: 2, Bytes: 0})
	require.Zero(t, admitted())
	require.Equal(t, ByCredit, f.Limit())

	require.True(t, f.ShouldAsk(f.now, 64*Segment))
	f.Asked(f.now, 64*Segment)
	require.False(t, f.ShouldAsk(f.now, 64*Segment))
	require.True(t, f.ShouldAsk(f.AskAt(), 64*Segment), "the question may be lost")

	f.Allow(f.now, wire.Credit{Serial: 1, Bytes: wire.Unlimited})
	require.Zero(t, admitted(), "an overtaken credit")
	f.Sent(f.now, Segment)
	f.Allow(f.now, wire.Credit{Serial: 3, Bytes: 11 * Segment})
	require.Equal(t, 10, admitted(), "what is in flight counts")

	f.Update(f.now+creditLifetime, f.n)
	require.Equal(t, 64, admitted())
}
