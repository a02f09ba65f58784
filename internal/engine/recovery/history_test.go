package recovery_test

import (
	"log/slog"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	ms       = time.Millisecond
	trip     = ms
	lifetime = 25 * time.Second

	notECT, ect, ce = 0b00, 0b10, 0b11
)

// payload numbers packets from 1.
type payload int

func (c payload) Open() bool { return c != 0 }

type packet = recovery.Packet[payload]

// link is a history, its peer's acks, and a sender that takes notes.
type link struct {
	recovery.History[payload]
	peer  recovery.AckTracker
	paths []*recovery.Path[payload]
	now   time.Duration

	fates   map[payload][]recovery.Fate
	marked  int
	retried []payload
	pings   []ping
}

type ping struct {
	recovery.Ping
	header framing.Header
}

// newLink returns a link whose paths are up. Its numbers soon wrap.
func newLink(paths int) *link {
	const origin = math.MaxUint32 - 2
	l := &link{peer: recovery.AckTracker{SeqOrigin: origin}, fates: make(map[payload][]recovery.Fate)}
	l.Init(0, trip, l, recovery.Config{Liveness: recovery.ServerLiveness(lifetime), SeqOrigin: origin, Log: slog.New(slog.DiscardHandler)})
	for slot := range paths {
		l.paths = append(l.paths, l.Route(0, slot))
		l.Ping(0, recovery.Ping{Slot: slot})
	}
	l.answerPings(notECT)
	return l
}

func (l *link) Settle(_ time.Duration, v recovery.Event[payload]) {
	if v.Payload != 0 {
		l.fates[v.Payload] = append(l.fates[v.Payload], v.Fate)
	}
	if v.Marked {
		l.marked++
	}
}

func (l *link) Ping(_ time.Duration, p recovery.Ping) {
	l.pings = append(l.pings, ping{p, l.send(p.Slot, packet{Size: p.Size, Priority: p.Priority, ECT: p.ECT, Trial: p.Trial})})
}

func (l *link) Retry(_ time.Duration, c payload, _ int) bool {
	l.retried = append(l.retried, c)
	return true
}

func (*link) Backlogged() bool { return false }

func (l *link) send(slot int, p packet) framing.Header {
	h := framing.Header{Path: uint8(slot), Seq: l.paths[slot].NextSeq()}
	l.Send(l.now, l.paths[slot], p)
	return h
}

// arrive lets a round trip pass, in which these packets arrive and are reported.
func (l *link) arrive(ecn uint8, headers ...framing.Header) {
	l.now += trip
	for _, h := range headers {
		l.peer.Arrived(l.now, &h, ecn)
	}
	l.report()
}

func (l *link) report() {
	l.OnPacket(l.now)
	var marks [framing.MaxPaths]wire.Mark
	for _, m := range l.peer.AppendMarks(nil) {
		marks[m.Path] = m
	}
	for _, r := range l.peer.AppendReports(l.now, nil) {
		l.OnReport(l.now, l.now, &r, marks[r.Path])
	}
	l.peer.Reported()
	l.DetectLoss(l.now)
}

func (l *link) answerPings(ecn uint8) {
	var headers []framing.Header
	for _, p := range l.pings {
		headers = append(headers, p.header)
	}
	l.pings = nil
	l.arrive(ecn, headers...)
}

func (l *link) wait(d time.Duration) {
	l.now += d
	l.DetectLoss(l.now)
}

// timeOut runs to the next timeout.
func (l *link) timeOut() {
	l.now = l.Probe(l.now)
	l.Probe(l.now)
}

type fates = map[payload][]recovery.Fate

func TestGapOnAPathIsALoss(t *testing.T) {
	l := newLink(1)
	first := l.send(0, packet{Payload: 1})
	l.send(0, packet{Payload: 2})
	l.arrive(notECT, first, l.send(0, packet{Payload: 3}))
	l.report() // a repeat
	assert.Equal(t, fates{1: {recovery.Arrived}, 2: {recovery.Lost}, 3: {recovery.Arrived}}, l.fates)
	assert.Positive(t, l.Loss())
	assert.Zero(t, l.paths[0].InFlight)
}

func TestReorderingBringsPatience(t *testing.T) {
	l := newLink(1)
	for _, c := range []payload{1, 2} {
		slow := l.send(0, packet{Payload: c})
		l.arrive(notECT, l.send(0, packet{}))
		l.arrive(notECT, slow)
	}
	assert.Equal(t, fates{1: {recovery.Lost}, 2: {recovery.Arrived}}, l.fates)
}

func TestPacketThatOtherPathsOvertakeIsLate(t *testing.T) {
	l := newLink(2)
	slow := l.send(0, packet{Payload: 1})
	l.arrive(notECT, l.send(1, packet{}))
	assert.Empty(t, l.fates)
	l.wait(2 * trip)
	assert.False(t, l.paths[0].Up())
	assert.True(t, l.Slow(l.now))

	l.arrive(notECT, slow)
	assert.Equal(t, fates{1: {recovery.Late, recovery.Arrived}}, l.fates)
	assert.True(t, l.paths[0].Up())
	assert.Zero(t, l.Loss())
}

func TestLatePacketIsForgotten(t *testing.T) {
	afterLatePacket := func() *link {
		l := newLink(2)
		l.send(0, packet{Payload: 1})
		l.arrive(notECT, l.send(1, packet{}))
		l.wait(2 * trip)
		return l
	}
	t.Run("after a second", func(t *testing.T) {
		l := afterLatePacket()
		assert.True(t, l.Slow(l.now+999*ms))
		assert.False(t, l.Slow(l.now+time.Second))
	})
	t.Run("after 4 MiB on time", func(t *testing.T) {
		l := afterLatePacket()
		for range 4 << 10 / 32 {
			assert.True(t, l.Slow(l.now))
			var burst [32]framing.Header
			for i := range burst {
				burst[i] = l.send(1, packet{Size: 1 << 10})
			}
			l.arrive(notECT, burst[:]...)
		}
		assert.False(t, l.Slow(l.now))
	})
}

func TestLatePacketHasUntriedPathsChecked(t *testing.T) {
	l := newLink(4)
	l.send(0, packet{Payload: 1})
	l.arrive(notECT, l.send(1, packet{Payload: 2}))
	l.wait(10 * trip)
	require.Equal(t, []paths.Share{{Slot: 1, Packets: 8}}, l.Deal(8, 4, 0))

	l.Probe(l.now)
	l.pings = slices.DeleteFunc(l.pings, func(p ping) bool { return p.Slot%2 == 0 })
	l.answerPings(notECT)
	require.ElementsMatch(t, []paths.Share{{Slot: 1, Packets: 1}, {Slot: 3, Packets: 1}}, l.Spread(4, 0))
}

func TestProbesAvoidThePathsThatHaveNotAnswered(t *testing.T) {
	l := newLink(4)
	l.send(1, packet{})
	l.send(2, packet{})
	l.timeOut()
	require.Len(t, l.pings, 2)
	require.ElementsMatch(t, []int{0, 3}, []int{l.pings[0].Slot, l.pings[1].Slot})
}

func TestRoundTripOfSecondsBreaksNothing(t *testing.T) {
	l := newLink(1)
	for range 100 {
		l.Ping(l.now, recovery.Ping{})
		l.wait(8 * time.Second)
		l.answerPings(notECT)
	}
	l.EnableECN()
	l.send(0, packet{Payload: 1})
	l.paths[0].SetDown(l.now)
	l.Probe(l.now)
	l.wait(8 * time.Second)
	l.answerPings(ect)
	require.True(t, l.ECT())

	l.paths[0].SetDown(l.now)
	l.Ping(l.now, recovery.Ping{})
	l.wait(8 * time.Second)
	l.answerPings(notECT)
	require.True(t, l.paths[0].Up())

	l.send(0, packet{Payload: 2})
	l.now += lifetime + time.Second
	l.OnPacket(l.now)
	require.Greater(t, l.Expiry(), l.now, "that was only three tries")
}

func TestOnlyPacketsWithoutPriorityOverOneCondemnIt(t *testing.T) {
	l := newLink(2)
	l.send(0, packet{Payload: 1, Priority: 1})
	l.arrive(notECT, l.send(0, packet{}), l.send(1, packet{}))
	l.wait(100 * trip)
	assert.Empty(t, l.fates)
	l.arrive(notECT, l.send(0, packet{Priority: 1}))
	assert.Equal(t, fates{1: {recovery.Lost}}, l.fates)
}

func TestSilenceDrawsProbesAndCondemnsNothing(t *testing.T) {
	l := newLink(4)
	l.send(0, packet{Payload: 1})
	l.send(1, packet{Payload: 2})
	l.timeOut()
	l.timeOut()
	assert.Equal(t, []payload{1, 1, 1, 1}, l.retried)
	assert.False(t, l.Silent())
	l.timeOut()
	assert.Len(t, l.pings, 4)
	assert.True(t, l.Silent())
	l.wait(time.Second)
	assert.Empty(t, l.fates)

	l.answerPings(notECT)
	assert.False(t, l.Silent())
	assert.Equal(t, fates{1: {recovery.Lost}, 2: {recovery.Lost}}, l.fates)
}

func TestNewRouteAbandonsWhatIsInFlightWithoutBlame(t *testing.T) {
	l := newLink(1)
	l.send(0, packet{Payload: 1})
	l.wait(1)
	l.Route(l.now, 0)
	l.arrive(notECT, l.send(0, packet{}))
	assert.Equal(t, fates{1: {recovery.Abandoned, recovery.Lost}}, l.fates)
	assert.Zero(t, l.paths[0].PacketsLost)
}

func TestReportOnPacketsThatNeverLeftIsIgnored(t *testing.T) {
	l := newLink(1)
	h := l.send(0, packet{Payload: 1})
	for _, r := range []framing.Report{{Highest: h.Seq + 1, Count: h.Seq + 1, Recent: 3}, {Path: 9, Highest: h.Seq, Count: h.Seq, Recent: 1}} {
		l.OnReport(l.now, l.now, &r, wire.Mark{})
	}
	assert.Empty(t, l.fates)
}

func TestOneReportSettlesMoreThanItsBitsCover(t *testing.T) {
	l := newLink(1)
	var headers []framing.Header
	for range 200 {
		headers = append(headers, l.send(0, packet{Payload: 1}))
	}
	for _, h := range headers[:30] {
		l.peer.Arrived(l.now, &h, ce)
	}
	l.arrive(ect, headers[30:]...)
	assert.Len(t, l.fates[1], 200)
	assert.NotContains(t, l.fates[1], recovery.Lost)
	assert.Equal(t, 30, l.marked)
}

func TestTimeInThePeersHostIsNoRoundTrip(t *testing.T) {
	for _, hold := range []time.Duration{10 * ms, 3 * time.Second} {
		l := newLink(1)
		h := l.send(0, packet{Payload: 1})
		l.peer.Arrived(l.now+trip, &h, notECT)
		l.now += trip + hold
		l.report()
		assert.Equal(t, trip, l.RTT().Smoothed())
	}
}

func TestOneLongSampleBarelyMovesTheTimeout(t *testing.T) {
	l := newLink(1)
	before, h := l.RTT().Timeout(), l.send(0, packet{Payload: 1})
	l.wait(3 * time.Second)
	l.arrive(notECT, h)
	assert.Less(t, l.RTT().Timeout(), 4*before)
}

func TestOwnPauseIsNotThePeersSilence(t *testing.T) {
	l := newLink(1)
	l.send(0, packet{Payload: 1})
	require.Equal(t, l.now+lifetime, l.Expiry())
	l.wait(time.Minute)
	l.Excuse(l.now, time.Minute)
	assert.Equal(t, l.now+lifetime, l.Expiry())
}

func TestECTIsUsedOnlyWhileItArrives(t *testing.T) {
	tried := func() *link {
		l := newLink(2)
		l.EnableECN()
		l.send(0, packet{Payload: 1})
		l.Probe(l.now)
		require.False(t, l.ECT())
		return l
	}
	l := tried()
	l.answerPings(notECT)
	assert.False(t, l.ECT(), "stripped")

	l = tried()
	l.answerPings(ect)
	assert.True(t, l.ECT())
	l.send(0, packet{Payload: 2, ECT: true})
	for !l.Silent() {
		l.timeOut()
	}
	assert.False(t, l.ECT(), "dropped")
}

func TestPacketSizeClimbsAndFalls(t *testing.T) {
	const fits = 1472
	l := newLink(2)
	l.WantLarger(1 << 20)
	for range 10 {
		l.pings = nil
		next := l.SearchMTU(l.now)
		if len(l.pings) > 0 && l.pings[0].Size <= fits {
			l.answerPings(notECT)
		} else if next < time.Hour {
			l.now = next
		}
	}
	require.Equal(t, framing.SymbolOverhead+1408, l.PacketSize())
	assert.Zero(t, l.Loss())

	for range 3 {
		assert.False(t, l.CheckMTU(l.now))
		l.send(0, packet{Payload: 1, Size: l.PacketSize()})
		l.arrive(notECT, l.send(0, packet{}))
		l.wait(60 * ms)
	}
	assert.True(t, l.CheckMTU(l.now))
	assert.Equal(t, recovery.BasePacketSize, l.PacketSize())
}
