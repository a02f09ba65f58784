package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine/recovery"
)

const (
	ms   = time.Millisecond
	base = 200 * time.Microsecond
)

type noPayload struct{}

func (noPayload) Open() bool { return false }

// flow is a controller whose rounds are made up. The sweep in internal/lab/sim runs it on packets.
type flow struct {
	Controller
	history recovery.History[noPayload]
	now     time.Duration
}

// newFlow returns a flow that is past slow start, with a window of so many segments.
func newFlow(segments float64) *flow {
	f := new(flow)
	f.history.Init(nil, base, 0)
	f.Init(0, &f.history.Measurements)
	f.history.Delivered = 1 << 30
	f.window.size, f.window.threshold = segments*Segment, segments*Segment
	return f
}

func (f *flow) segments() float64 { return f.window.size / Segment }

// round has a backlogged flow send a window, of which the given fractions are lost and marked.
func (f *flow) round(rtt time.Duration, lost, marked float64) {
	size := max(f.window.size, Segment)
	r := recovery.Round{
		Start: f.now, Acked: int(size * (1 - lost)), Lost: int(size * lost), Marked: int(size * marked),
		MaxInFlight: int(size), MinRTT: rtt, MarkedRTT: rtt, MarkedSentAt: f.now, LostSentAt: f.now, LostInQueue: lost > 0 && rtt > base,
	}
	f.now, f.limited = f.now+rtt+1, true
	f.OnRound(f.now-1, &r)
}

// share runs rounds through a link of 10 segments in each base round trip, whose queue also holds
// so many segments of another flow. It returns the mean window in segments.
func (f *flow) share(rounds int, others float64) (mean float64) {
	for range rounds {
		f.round(time.Duration(max(1, (f.segments()+others)/10)*float64(base)), 0, 0)
		mean += f.segments() / float64(rounds)
	}
	return mean
}

func TestLoneMessageLeavesAtOnceAndBacklogDoesNot(t *testing.T) {
	f := new(flow)
	f.history.Init(nil, base, 0)
	f.Init(0, &f.history.Measurements)
	lone, _, _ := f.Admit(0, Request{PacketSize: Segment, Packets: 70, Alone: true})
	backlog, _, _ := f.Admit(0, Request{PacketSize: Segment, Packets: 70})
	assert.Equal(t, [2]int{70, 20}, [2]int{lone, backlog})
}

func TestOneRuleAnswersEachRound(t *testing.T) {
	for name, c := range map[string]struct {
		rtt                time.Duration
		lost, marked, loss float64
		want               float64
	}{
		"nothing":                    {rtt: base, want: 101},
		"light loss without a queue": {rtt: base, lost: 0.01, loss: 0.01, want: 101},
		"more loss":                  {rtt: base, lost: 0.05, loss: 0.05, want: 70},
		"loss in a queue":            {rtt: 2 * base, lost: 0.01, loss: 0.01, want: 70},
		"most is lost":               {rtt: base, lost: 0.8, loss: 0.4, want: 20},
		"marks in a short queue":     {rtt: 2 * base, marked: 0.1, want: 75},
		"marks in a long queue":      {rtt: 10 * ms, marked: 0.1, want: 70},
		"delay under the target":     {rtt: base + ms, want: 101},
		"delay over the target":      {rtt: base + 2*ms, want: 50},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFlow(100)
			f.history.Loss = c.loss
			f.round(c.rtt, c.lost, c.marked)
			assert.InDelta(t, c.want, f.segments(), 0.01)
		})
	}
}

func TestLossLeavesShortMessagesAlone(t *testing.T) {
	f := newFlow(144)
	f.history.Loss = 0.2
	f.OnRound(base, &recovery.Round{Acked: 40 * Segment, Lost: 10 * Segment, LostInQueue: true, MaxInFlight: 50 * Segment})
	assert.InDelta(t, 144, f.segments(), 0.01)
}

func TestOwnQueueStaysShort(t *testing.T) {
	assert.Less(t, newFlow(500).share(1000, 0), 60.0, "the target is a window of 60 segments")
}

func TestAnothersQueueIsNotYieldedToAndItsEndIsNoticed(t *testing.T) {
	f := newFlow(200)
	assert.Greater(t, f.share(1000, 400), 200.0)
	f.share(500, 0)
	assert.Less(t, f.share(500, 0), 60.0)
}

func TestOnlyHeavyLossTakesTheWindowBelowOnePacket(t *testing.T) {
	f := newFlow(100)
	for _, f.history.Loss = range []float64{0.2, 0.5} {
		require.False(t, f.BelowOnePacket())
		for range 100 {
			f.round(base, 0.4, 0)
		}
	}
	assert.True(t, f.BelowOnePacket())
	assert.InDelta(t, 1.25*minRate, f.Rate(), minRate/4)

	f.history.Loss = 0
	var took float64 // seconds
	for f.BelowOnePacket() {
		took += Segment / f.Rate()
		f.round(base, 0, 0)
	}
	assert.Less(t, took, 1.0)
}

func TestEmptyLinkIsFilledWithinFortyRounds(t *testing.T) {
	f := newFlow(2)
	for range 40 {
		f.round(base, 0, 0)
	}
	assert.Greater(t, f.segments(), 2000.0)
}

func TestIdleSenderReturnsToTheFirstWindow(t *testing.T) {
	for _, segments := range []float64{0.01, 10_000} {
		f := newFlow(segments)
		f.Update(100 * ms)
		assert.Equal(t, burstWindow, f.Window())
	}
}
