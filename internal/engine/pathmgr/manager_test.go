package pathmgr_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	ms       = time.Millisecond
	trip     = ms
	lifetime = 25 * time.Second

	notECT, ect = 0b00, 0b10
)

// payload numbers packets from 1.
type payload int

func (p payload) Open() bool { return p != 0 }

type packet = recovery.Packet[payload]

// link is a manager with its history, its peer's ACK tracker, and a sender that takes notes.
type link struct {
	pathmgr.Manager[payload]
	history recovery.History[payload]
	peer    recovery.AckTracker
	alarm   pathmgr.Alarm
	paths   []*recovery.Path[payload]
	now     time.Duration

	retried   []payload
	retriedOn []int // slots
	pings     []ping
}

type ping struct {
	pathmgr.Ping
	header framing.Header
}

// newLink returns a link whose paths are up.
func newLink(paths int) *link {
	l := new(link)
	l.history.Init(l, trip, 0)
	l.Init(0, &l.history, l, pathmgr.Config{PeerTimeout: lifetime, Alarm: &l.alarm})
	for slot := range paths {
		l.paths = append(l.paths, l.Route(0, slot))
		l.Ping(0, pathmgr.Ping{Slot: slot})
	}
	l.answerPings(notECT)
	return l
}

func (l *link) Ping(_ time.Duration, p pathmgr.Ping) {
	l.pings = append(l.pings, ping{p, l.send(p.Slot, packet{Size: int32(p.Size), ECT: p.ECT, Trial: p.Trial})})
}

func (l *link) Retry(_ time.Duration, p payload, slot int) bool {
	l.retried, l.retriedOn = append(l.retried, p), append(l.retriedOn, slot)
	return true
}

func (*link) PathBad(time.Duration, int) {}

func (l *link) send(slot int, p packet) framing.Header {
	h := framing.Header{Path: uint8(slot), Seq: l.paths[slot].NextSeq()}
	l.Sent(l.now, l.paths[slot], p)
	return h
}

// arrive lets a round trip pass, in which these packets arrive and are acknowledged.
func (l *link) arrive(ecn uint8, headers ...framing.Header) {
	l.now += trip
	for _, h := range headers {
		l.peer.Received(l.now, &h, ecn)
	}
	l.OnPacket(l.now)
	for _, ack := range l.peer.AppendAcks(l.now, nil) {
		if l.history.OnAck(l.now, l.now, l.history.Paths[ack.Path], &ack, wire.Mark{Plain: ecn == notECT}) {
			l.OnAck(l.now)
		}
	}
	l.peer.Acked()
	l.wait(0)
}

func (l *link) answerPings(ecn uint8) { l.answerPingsUpTo(1<<16, ecn) }

func (l *link) answerPingsUpTo(size int, ecn uint8) {
	var headers []framing.Header
	for _, p := range l.pings {
		if p.Size <= size {
			headers = append(headers, p.header)
		}
	}
	l.pings = nil
	l.arrive(ecn, headers...)
}

func (l *link) wait(d time.Duration) {
	l.now += d
	l.history.DetectLoss(l.now)
}

// timeOut runs to the next timeout.
func (l *link) timeOut() {
	l.now = l.Probe(l.now)
	l.Probe(l.now)
}

// probeFor runs the timers for a while, over paths that carry packets of up to the given size.
func (l *link) probeFor(d time.Duration, fits int) (failed int) {
	for end := l.now + d; l.now < end && failed == 0; failed = l.CheckMTU(l.now) {
		l.Probe(l.now)
		l.answerPingsUpTo(fits, notECT)
	}
	return failed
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
	require.ElementsMatch(t, []paths.Share{{Slot: 1, Packets: 1}, {Slot: 3, Packets: 1}}, l.Best(4, 0))
}

func TestFirstProbeFollowsTheMissingPacket(t *testing.T) {
	l := newLink(8)
	l.send(5, packet{Payload: 1})
	l.paths[7].SetDown(l.now)
	for len(l.retried) == 0 {
		l.timeOut()
	}
	require.Equal(t, []int{5, 6, 0, 1}, l.retriedOn)
}

func TestRoundTripOfSecondsBreaksNothing(t *testing.T) {
	l := newLink(1)
	for range 100 {
		l.Ping(l.now, pathmgr.Ping{})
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
	l.Ping(l.now, pathmgr.Ping{})
	l.wait(8 * time.Second)
	l.answerPings(notECT)
	require.True(t, l.paths[0].Up())

	l.send(0, packet{Payload: 2})
	l.now += lifetime + time.Second
	l.OnPacket(l.now)
	require.Greater(t, l.Expiry(), l.now, "that was only three tries")
}

func TestSilenceDrawsProbesAndDeclaresNoLoss(t *testing.T) {
	l := newLink(4)
	l.send(0, packet{Payload: 1})
	l.send(1, packet{Payload: 2})
	l.timeOut()
	l.timeOut()
	assert.Equal(t, []payload{1, 1, 1, 1, 1}, l.retried, "the budget allows the second timeout only one")
	assert.False(t, l.Silent())
	l.timeOut()
	assert.Len(t, l.pings, 1)
	assert.True(t, l.Silent())
	l.wait(time.Second)
	assert.Equal(t, 2, l.history.PacketsInFlight-len(l.pings))

	l.answerPings(notECT)
	assert.False(t, l.Silent())
	l.wait(time.Second)
	assert.Zero(t, l.history.PacketsInFlight)
}

func TestOwnPauseIsNotThePeersSilence(t *testing.T) {
	l := newLink(1)
	l.send(0, packet{Payload: 1})
	require.Equal(t, l.now+lifetime, l.Expiry())
	l.wait(time.Minute)
	l.OnPause(l.now, time.Minute)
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

func TestLatePacketTakesItsPathDownUntilItArrives(t *testing.T) {
	l := newLink(2)
	slow := l.send(0, packet{Payload: 1})
	l.arrive(notECT, l.send(1, packet{}))
	l.wait(2 * trip)
	assert.False(t, l.paths[0].Up())
	l.arrive(notECT, slow)
	assert.True(t, l.paths[0].Up())
	assert.False(t, l.alarm.On(l.now), "nothing was lost")
}

func TestLossRaisesTheAlarmForASecond(t *testing.T) {
	l := newLink(1)
	l.send(0, packet{Payload: 1})
	l.arrive(notECT, l.send(0, packet{}))
	assert.True(t, l.alarm.On(l.now+999*ms))
	assert.False(t, l.alarm.On(l.now+time.Second))
}

func TestDeliveriesEndTheAlarmSooner(t *testing.T) {
	l := newLink(1)
	l.alarm.Raise(l.now)
	for range 256 {
		require.True(t, l.alarm.On(l.now))
		l.arrive(notECT, l.send(0, packet{Payload: 1}))
	}
	assert.False(t, l.alarm.On(l.now))
}

func TestPathThatStaysSilentRaisesTheAlarm(t *testing.T) {
	l := newLink(2)
	l.paths[0].SetDown(l.now)
	for range 20 {
		l.Probe(l.now)
		l.arrive(notECT, l.send(1, packet{}))
	}
	assert.True(t, l.alarm.On(l.now))
}

// A peer that answers each call only after several timeouts is overloaded.
func TestProbesCostASlowPeerLittleMoreThanTheData(t *testing.T) {
	const calls = 100
	l := newLink(16)
	probes := 0
	for range calls {
		h, answerAt := l.send(0, packet{Payload: 1}), l.now+200*ms
		for next := l.Probe(l.now); next < answerAt; next = l.Probe(l.now) {
			l.now = next
		}
		l.now = answerAt
		probes += len(l.pings) + len(l.retried)
		l.pings, l.retried = append(l.pings, ping{header: h}), nil
		l.answerPings(notECT)
	}
	assert.Less(t, probes, calls)
}

func TestPacketSizeClimbsAndFalls(t *testing.T) {
	const fits = 1472
	l := newLink(2)
	l.WantLarger(1 << 20)
	require.Zero(t, l.probeFor(time.Second, fits))
	large := l.PacketSize()
	require.Equal(t, framing.SymbolOverhead+1408, large)
	assert.False(t, l.alarm.On(l.now), "a probe that is too large is no loss")

	loseLarge := func() {
		for range 20 {
			l.send(0, packet{Payload: 1, Size: int32(large)})
			l.arrive(notECT, l.send(0, packet{}))
			l.wait(10 * ms)
		}
	}
	loseLarge()
	assert.Zero(t, l.probeFor(time.Second, fits), "a rate limit also lets only small packets pass for a while")
	loseLarge()
	assert.Equal(t, large, l.probeFor(100*ms, pathmgr.BasePacketSize))
	assert.Equal(t, pathmgr.BasePacketSize, l.PacketSize())
}
