package schedule_test

import (
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/credit"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	trip  = 200 * time.Microsecond
	slots = 4
	part  = 1152 // bytes of a full symbol in a packet of the base size
)

// sender is a policy on a wire that takes notes.
type sender struct {
	schedule.Policy
	t          *testing.T
	mux        stream.Mux
	env        stream.Env
	history    recovery.History[stream.Ref]
	paths      pathmgr.Manager[stream.Ref]
	congestion congestion.Controller
	credit     credit.Balance
	risk       schedule.Risk
	now        time.Duration

	sent  []symbol
	asked []int
}

type symbol struct {
	m    *stream.Message
	conn uint64
	slot int
}

// quiet stands for the rest of a session.
type quiet struct{}

func (quiet) Wake()                                     {}
func (quiet) Timeout() time.Duration                    { return 2 * trip }
func (quiet) OnUnknownConn(*framing.Stop) *stream.Conn  { return nil }
func (quiet) OnOpenFailed(*stream.Conn, error) bool     { return false }
func (quiet) PathBad(time.Duration, int)                {}
func (quiet) Ping(time.Duration, pathmgr.Ping)          {}
func (quiet) Retry(time.Duration, stream.Ref, int) bool { return false }

// notes is a sender as a schedule.Wire.
type notes sender

func (n *notes) AskCredit(_ time.Duration, backlog int) { n.asked = append(n.asked, backlog) }

func (n *notes) Send(_ time.Duration, m *stream.Message, shares []paths.Share, _ bool) {
	for _, share := range shares {
		for range share.Packets {
			n.sent = append(n.sent, symbol{m, m.Header().Conn, share.Slot})
			m.Sent(m.PacketSize())
			n.congestion.Sent(m.PacketSize())
			n.credit.Spend(m.PacketSize())
			n.history.InFlight += m.PacketSize()
		}
	}
}

func newSender(t *testing.T, policy func(schedule.Link) schedule.Policy, priorities ...int) *sender {
	log := slog.New(slog.DiscardHandler)
	s := &sender{t: t, env: stream.Env{Window: 1 << 20, Budget: stream.NewBudget(0)}}
	net, alarm := &s.history.Measurements, new(pathmgr.Alarm)
	s.history.Init(nil, trip, 0)
	s.paths.Init(0, &s.history, quiet{}, pathmgr.Config{Alarm: alarm})
	s.congestion.Init(0, net)
	s.risk = schedule.Risk{Net: net, Alarm: alarm, Always: true}
	for slot := range slots {
		s.paths.Route(0, slot).SetUp()
	}
	s.Policy = policy(schedule.Link{
		Wire: (*notes)(s), Net: net, Paths: &s.paths, Congestion: &s.congestion, Credit: &s.credit, Risk: &s.risk,
		Bundler: &s.mux.Bundler, Priorities: priorities, Systematic: true,
	})
	s.mux.Init(&s.env, quiet{}, s.Policy, log)
	return s
}

// write opens a connection for each size, numbered from 0 on, and writes to it.
func (s *sender) write(sizes ...int) {
	for _, size := range sizes {
		c, id := new(stream.Conn), s.env.Opened
		c.Init(&s.env)
		s.mux.Accept(c, id, 1)
		s.mux.OnStop(&framing.Stop{Conn: id, Serial: 1, Limit: 1 << 20})
		n, _ := c.Write(make([]byte, size))
		require.Equal(s.t, size, n)
	}
}

// flush returns what leaves now, and when the policy wants its next turn.
func (s *sender) flush() (sent []symbol, next time.Duration) {
	s.congestion.Update(s.now)
	s.sent = nil
	_, next = s.Send(s.now)
	return s.sent, next
}

// resolve ends the flight of some symbols, a round trip later.
func (s *sender) resolve(arrived bool, symbols []symbol) {
	s.now += trip
	for _, sym := range symbols {
		if s.history.InFlight -= sym.m.PacketSize(); arrived {
			s.history.Delivered += uint64(sym.m.PacketSize())
			sym.m.Arrived()
		}
		sym.m.Removed()
	}
}

// conns returns the connections that symbols belong to, once for each run.
func conns(symbols []symbol) (ids []uint64) {
	for i, sym := range symbols {
		if i == 0 || sym.conn != symbols[i-1].conn {
			ids = append(ids, sym.conn)
		}
	}
	return ids
}

func TestPriorities(t *testing.T) {
	priorities := schedule.Priorities{100, 1000}
	for bytes, want := range map[int]uint8{0: 0, 100: 0, 101: 1, 1000: 1, 1001: 2} {
		assert.Equal(t, want, priorities.Of(bytes, false), bytes)
		assert.EqualValues(t, 2, priorities.Of(bytes, true))
		assert.Zero(t, schedule.Priorities{}.Of(bytes, true))
	}
}

func TestLoneMessageLeavesWholeWithRepairs(t *testing.T) {
	for _, k := range []int{1, 8, 80} {
		s := newSender(t, schedule.NewAdaptive)
		s.write(k * part)
		sent, next := s.flush()
		assert.Greater(t, len(sent), k)
		assert.LessOrEqual(t, len(sent), k+1+k/16)
		assert.NotEqual(t, sent[0].slot, sent[k].slot, "repairs avoid the path of most sources")
		assert.Equal(t, timer.Never, next)
	}
}

func longPath() *recovery.Measurements {
	var h recovery.History[stream.Ref]
	h.Init(nil, 10*time.Millisecond, 0)
	return &h.Measurements
}

func TestRepairsFollowTheRisk(t *testing.T) {
	for name, c := range map[string]struct {
		set     func(*sender)
		k, sent int
	}{
		"trusted paths":         {func(*sender) {}, 1, 1},
		"many packets":          {func(*sender) {}, 64, 65},
		"loss long ago":         {func(s *sender) { s.history.Loss = 0.001 }, 1, 1},
		"own loss":              {func(s *sender) { s.history.Loss = 0.01 }, 1, 2},
		"heavy loss":            {func(s *sender) { s.history.Loss = 0.2 }, 16, 27},
		"another session":       {func(s *sender) { s.risk.Alarm.Raise(0) }, 1, 2},
		"quiet after an alarm":  {func(s *sender) { s.risk.Alarm.Raise(-time.Second) }, 1, 1},
		"a second without data": {func(s *sender) { s.history.DeliveredAt = -time.Second }, 1, 2},
		"a long round trip":     {func(s *sender) { s.risk.Net = longPath() }, 1, 2},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSender(t, schedule.NewAdaptive)
			s.risk.Always = false
			c.set(s)
			s.write(c.k * part)
			sent, _ := s.flush()
			assert.Len(t, sent, c.sent)
		})
	}
}

func TestLossDrawsARoundThatGoesFirst(t *testing.T) {
	s := newSender(t, schedule.NewAdaptive)
	s.write(8 * part)
	sent, _ := s.flush()
	s.resolve(false, sent[8:])
	more, _ := s.flush()
	assert.Empty(t, more, "enough is still in flight")

	s.resolve(false, sent[:2])
	s.write(1)
	more, _ = s.flush()
	assert.Equal(t, []uint64{0, 1}, conns(more))
	assert.Len(t, more, (2+1)+(1+1))
}

func TestShortestGoesFirstAndEqualsInTurn(t *testing.T) {
	s := newSender(t, schedule.NewAdaptive)
	s.write(1)
	s.flush()
	s.write(9*part, 4*part, 2, 1)
	sent, _ := s.flush()
	assert.Equal(t, []uint64{3, 4, 2, 1}, conns(sent))
}

func TestOldestGetsItsShareBesideShorterMessages(t *testing.T) {
	s := newSender(t, schedule.NewAdaptive)
	s.write(80 * part)
	oldest, all := 0, 0
	for oldest < 80 {
		require.Less(t, all, 2000, "it starves")
		s.write(slices.Repeat([]int{4 * part}, 40)...)
		sent, _ := s.flush()
		s.resolve(true, sent)
		for _, sym := range sent {
			if oldest == 80 {
				break
			}
			if all++; sym.conn == 0 {
				oldest++
			}
		}
	}
	assert.InDelta(t, 1.0/8, float64(oldest)/float64(all), 0.08)
}

func TestWritesOfOnePriorityShareABundle(t *testing.T) {
	s := newSender(t, schedule.NewAdaptive, 200)
	s.mux.Bundler.Enable()
	s.write(100, 100, 100, 300)
	sent, _ := s.flush()
	require.Equal(t, []uint64{wire.BundleConn, 3}, conns(sent))
	require.Len(t, sent, 4)
	assert.EqualValues(t, 0, sent[0].m.Priority)
	assert.EqualValues(t, 1, sent[2].m.Priority)
}

func TestHeldSenderAsksOnceAndStillSendsTinyMessages(t *testing.T) {
	s := newSender(t, schedule.NewAdaptive)
	s.credit.OnCredit(0, wire.Credit{Serial: 1}, 0, trip)
	s.write(10 * part)
	sent, next := s.flush()
	assert.Empty(t, sent)
	assert.Less(t, next, time.Second, "it will ask again")

	s.write(1)
	sent, _ = s.flush()
	assert.Equal(t, []uint64{1}, conns(sent))
	require.Len(t, s.asked, 1)
	assert.InEpsilon(t, 12*part, s.asked[0], 0.1)

	s.resolve(true, sent)
	s.credit.OnCredit(s.now, wire.Credit{Serial: 2, Bytes: s.asked[0]}, 0, trip)
	sent, _ = s.flush()
	assert.Greater(t, len(sent), 10)
}

func TestBurstSendsRoundsAtItsPaceUntilStopped(t *testing.T) {
	const rate = 1e8
	s := newSender(t, (&schedule.Pace{Rate: rate}).NewBurst)
	s.write(8 * part)
	for range 3 {
		sent, next := s.flush()
		require.Len(t, sent, slots)
		for slot, sym := range sent {
			assert.Equal(t, slot, sym.slot)
		}
		assert.InEpsilon(t, slots*8*float64(sent[0].m.PacketSize())/rate, (next - s.now).Seconds(), 0.02)
		s.now = next
	}
	s.mux.OnStop(&framing.Stop{Serial: 2, Received: 8 * part, Limit: 1 << 20})
	sent, next := s.flush()
	assert.Empty(t, sent)
	assert.Equal(t, timer.Never, next)
}
