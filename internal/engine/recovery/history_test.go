package recovery_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	ms   = time.Millisecond
	trip = ms

	notECT, ect, ce = 0b00, 0b10, 0b11
)

// payload numbers packets from 1.
type payload int

func (c payload) Open() bool { return c != 0 }

type packet = recovery.Packet[payload]

// link is a history, its peer's ACK tracker, and a listener that takes notes.
type link struct {
	recovery.History[payload]
	peer  recovery.AckTracker
	paths []*recovery.Path[payload]
	now   time.Duration

	outcomes map[payload][]recovery.Outcome
	marked   int
}

// newLink returns a link whose paths have been measured. Its numbers soon wrap.
func newLink(paths int) *link {
	const origin = math.MaxUint32 - 2
	l := &link{peer: recovery.AckTracker{SeqOrigin: origin}, outcomes: make(map[payload][]recovery.Outcome)}
	l.Init(l, trip, origin)
	for slot := range paths {
		l.paths = append(l.paths, l.Route(0, slot))
		l.arrive(notECT, l.send(slot, packet{}))
	}
	return l
}

func (l *link) OnPacketEvent(_ time.Duration, v *recovery.Event[payload]) {
	if v.Payload != 0 {
		l.outcomes[v.Payload] = append(l.outcomes[v.Payload], v.Outcome)
	}
	if v.Marked {
		l.marked++
	}
}

func (l *link) send(slot int, p packet) framing.Header {
	h := framing.Header{Path: uint8(slot), Seq: l.paths[slot].NextSeq()}
	l.Sent(l.now, l.paths[slot], p, true)
	return h
}

// arrive lets a round trip pass, in which these packets arrive and are reported.
func (l *link) arrive(ecn uint8, headers ...framing.Header) {
	l.now += trip
	for _, h := range headers {
		l.peer.Received(l.now, &h, ecn)
	}
	l.ack()
}

func (l *link) ack() {
	var marks [framing.MaxPaths]wire.Mark
	for _, m := range l.peer.AppendMarks(nil) {
		marks[m.Path] = m
	}
	for _, r := range l.peer.AppendAcks(l.now, nil) {
		l.OnAck(l.now, l.now, l.paths[r.Path], &r, marks[r.Path])
	}
	l.peer.Acked()
	l.DetectLoss(l.now)
}

func (l *link) wait(d time.Duration) {
	l.now += d
	l.DetectLoss(l.now)
}

type outcomes = map[payload][]recovery.Outcome

func TestGapOnAPathIsALoss(t *testing.T) {
	l := newLink(1)
	first := l.send(0, packet{Payload: 1})
	l.send(0, packet{Payload: 2})
	l.arrive(notECT, first, l.send(0, packet{Payload: 3}))
	l.ack() // a repeat
	assert.Equal(t, outcomes{1: {recovery.Acked}, 2: {recovery.Lost}, 3: {recovery.Acked}}, l.outcomes)
	assert.Positive(t, l.Loss)
	assert.Zero(t, l.paths[0].InFlight)
}

func TestReorderingOpensAWindow(t *testing.T) {
	l := newLink(1)
	for _, c := range []payload{1, 2} {
		slow := l.send(0, packet{Payload: c})
		l.arrive(notECT, l.send(0, packet{}))
		l.arrive(notECT, slow)
	}
	assert.Equal(t, outcomes{1: {recovery.Lost}, 2: {recovery.Acked}}, l.outcomes)
}

func TestPacketThatOtherPathsOvertakeIsLate(t *testing.T) {
	l := newLink(2)
	slow := l.send(0, packet{Payload: 1})
	l.arrive(notECT, l.send(1, packet{}))
	assert.Empty(t, l.outcomes)
	l.wait(2 * trip)

	l.arrive(notECT, slow)
	assert.Equal(t, outcomes{1: {recovery.Late, recovery.Acked}}, l.outcomes)
	assert.Zero(t, l.Loss)
}

func TestOnlyPacketsWithoutPriorityOverOneOutrunIt(t *testing.T) {
	l := newLink(2)
	l.send(0, packet{Payload: 1, Priority: 1})
	l.arrive(notECT, l.send(0, packet{}), l.send(1, packet{}))
	l.wait(100 * trip)
	assert.Empty(t, l.outcomes)
	l.arrive(notECT, l.send(0, packet{Priority: 1}))
	assert.Equal(t, outcomes{1: {recovery.Lost}}, l.outcomes)
}

func TestNewRouteAbandonsWhatIsInFlightWithoutBlame(t *testing.T) {
	l := newLink(1)
	l.send(0, packet{Payload: 1})
	l.wait(1)
	l.Route(l.now, 0)
	l.arrive(notECT, l.send(0, packet{}))
	assert.Equal(t, outcomes{1: {recovery.Abandoned, recovery.Lost}}, l.outcomes)
	assert.Zero(t, l.paths[0].PacketsLost)
}

func TestAckOfPacketsThatNeverLeftIsIgnored(t *testing.T) {
	l := newLink(1)
	h := l.send(0, packet{Payload: 1})
	l.OnAck(l.now, l.now, l.paths[0], &framing.Report{Highest: h.Seq + 1, Count: h.Seq + 1, Recent: 3}, wire.Mark{})
	assert.Empty(t, l.outcomes)
}

func TestOneAckResolvesMoreThanItsBitsCover(t *testing.T) {
	l := newLink(1)
	var headers []framing.Header
	for range 200 {
		headers = append(headers, l.send(0, packet{Payload: 1}))
	}
	for _, h := range headers[:30] {
		l.peer.Received(l.now, &h, ce)
	}
	l.arrive(ect, headers[30:]...)
	assert.Len(t, l.outcomes[1], 200)
	assert.NotContains(t, l.outcomes[1], recovery.Lost)
	assert.Equal(t, 30, l.marked)
}

func TestTimeInThePeersHostIsNoRoundTrip(t *testing.T) {
	for _, hold := range []time.Duration{10 * ms, 3 * time.Second} {
		l := newLink(1)
		h := l.send(0, packet{Payload: 1})
		l.peer.Received(l.now+trip, &h, notECT)
		l.now += trip + hold
		l.ack()
		assert.Equal(t, trip, l.RTT.Smoothed())
	}
}

func TestOneLongSampleBarelyMovesTheTimeout(t *testing.T) {
	l := newLink(1)
	before, h := l.RTT.Timeout(), l.send(0, packet{Payload: 1})
	l.wait(3 * time.Second)
	l.arrive(notECT, h)
	assert.Less(t, l.RTT.Timeout(), 6*before)
}

// The first ACKs after the pause are for packets of the round before.
func TestPauseInTheMiddleOfARoundBarelyMovesTheTimeout(t *testing.T) {
	const paths = 16
	l := newLink(paths)
	first := l.send(0, packet{Payload: 1})
	var flight []framing.Header
	for slot := range paths {
		if slot == paths/2 {
			l.arrive(notECT, first)
		}
		flight = append(flight, l.send(slot, packet{Payload: 2}))
	}
	before := l.RTT.Timeout()
	for _, h := range flight {
		l.peer.Received(l.now+trip, &h, notECT)
	}
	l.wait(time.Minute)
	l.ack()
	assert.Less(t, l.RTT.Timeout(), 10*before)
}

func TestRoundSumsUpOneRoundTrip(t *testing.T) {
	l := newLink(1)
	l.EndRound(l.now)
	start := l.now
	first := l.send(0, packet{Payload: 1, Size: 100})
	l.send(0, packet{Payload: 2, Size: 20})
	last := l.send(0, packet{Payload: 3, Size: 3})
	_, over := l.EndRound(l.now)
	require.False(t, over)

	l.peer.Received(l.now+trip, &first, ect)
	l.arrive(ce, last)
	round, over := l.EndRound(l.now)
	require.True(t, over)
	assert.Equal(t, recovery.Round{
		Start: start, Acked: 103, Marked: 3, Lost: 20, MaxInFlight: 123, MinRTT: trip, MarkedRTT: trip, MarkedSentAt: start, LostSentAt: start,
	}, round)
	assert.Zero(t, l.InFlight)
}

func TestDeadPathIsNoSignOfCongestion(t *testing.T) {
	l := newLink(2)
	l.send(0, packet{Payload: 1, Size: 100})
	l.arrive(notECT, l.send(1, packet{}))
	l.wait(time.Minute)
	require.Equal(t, outcomes{1: {recovery.Late, recovery.Lost}}, l.outcomes)
	round, _ := l.EndRound(l.now)
	assert.Zero(t, round.Lost)
	assert.Zero(t, l.Loss)
}
