package schedule

import (
	"math"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/ring"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// maxWidth is the most paths for one burst. Each costs a system call.
	maxWidth = 16
	// slowShare is the part of a burst, as a divisor, that repairs cover while
	// paths are being slow.
	slowShare = 8
	// batchTime is the least that a batch should occupy the link. On a fast
	// link, shorter batches cost more in system calls than spreading them gains.
	batchTime = 48 * time.Microsecond
	// busyBatches is the fewest batches that all in flight should make up.
	busyBatches = 8
	// bundleTime is the most that a bundle should, since its first write waits for
	// its last. Any link may take leastBundle bytes.
	bundleTime  = 500 * time.Microsecond
	leastBundle = 4 * congestion.Segment
	// margin is the standard deviations of loss that repairs cover: about one
	// burst in a thousand falls short.
	margin = 3.2
)

// adaptive is the default policy. A message's first burst holds its sources and
// enough repairs for the loss seen lately; feedback sizes any further rounds,
// which go ahead of all else; and congestion control bounds it all.
type adaptive struct {
	Link
	reviews ring.Queue[stream.Ref] // messages that may need another round
	rounds  ring.Queue[stream.Ref] // messages that are owed one
	backlog backlog
	now     time.Duration // of the latest Send
}

// NewAdaptive returns the default policy.
func NewAdaptive(l Link) Policy { return &adaptive{Link: l, backlog: backlog{due: notDue}} }

// Retry sends a symbol, which may complete the message as well as draw a report.
func (a *adaptive) Retry(now time.Duration, m *stream.Message, slot int) bool {
	if a.Congestion.Policed() {
		return false
	}
	a.Wire.Send(now, m, a.one(slot), true)
	return true
}

func (a *adaptive) Ready(s *stream.Source) { a.backlog.push(s) }

// Review waits for Send, because the rest of the feedback may change the event.
func (a *adaptive) Review(m *stream.Message) {
	if !m.Plan.Queued && m.Need() > m.InFlight()+m.Plan.Owed {
		m.Plan.Queued = true
		a.reviews.Push(m.Ref())
	}
}

func (a *adaptive) Nudge(m *stream.Message) {
	if m.InFlight() == 0 && m.Plan.Owed == 0 {
		a.owe(m, 1)
	}
}

func (a *adaptive) Restart(m *stream.Message) { a.owe(m, m.K()+a.repairs(m, m.K())) }

func (a *adaptive) owe(m *stream.Message, symbols int) {
	if m.Plan.Owed == 0 {
		a.rounds.Push(m.Ref())
	}
	m.Plan.Owed += symbols
	m.CountRound()
}

// repairs returns how many symbols to send beyond the n that m needs.
func (a *adaptive) repairs(m *stream.Message, n int) int {
	extra := 0
	if !a.Systematic && m.K() > 1 {
		extra = 2 + n/16 // such a code wastes some symbols
	}
	// With more data behind it, a message is not the tail that anyone waits for,
	// and a repair would take the place of a source. A bundle is the tail of many.
	crowded := a.Congestion.Backlogged() && m.K() > 2 && !isBundle(m) && !a.backlog.hasLong() && a.backlog.turns > 1
	if m.Long() || crowded {
		if m.Next() > 0 {
			return extra
		}
		return extra + 1
	}
	loss := min(a.History.ExpectedLoss(), 0.25)
	expected := float64(n) * loss / (1 - loss)
	repairs := int(math.Ceil(expected + margin*math.Sqrt(expected)))
	// A crowd waits for the receiver's link, and not for one slow path.
	if a.History.Slow(a.now) && !a.Congestion.InIncast() {
		repairs = max(repairs, (n+slowShare-1)/slowShare)
	}
	return extra + repairs
}

func (a *adaptive) Send(now time.Duration) time.Duration {
	a.now = now
	for a.reviews.Len() > 0 {
		if m := a.reviews.Pop().Get(); m != nil {
			m.Plan.Queued = false
			if lack := m.Need() - m.InFlight() - m.Plan.Owed; lack > 0 {
				a.owe(m, lack+a.repairs(m, lack))
			}
		}
	}
	for held := timer.Never; ; {
		m, class, retry := a.next(held != timer.Never)
		if m == nil {
			return min(held, retry)
		}
		r := a.request(class, m.PacketSize(), m.Plan.Owed)
		r.Exempt = r.Exempt || m.Long() || m.Plan.Owed <= 3
		if bytes := m.Plan.Owed * m.PacketSize(); !r.Exempt && a.Congestion.ShouldAsk(now, bytes) {
			a.ask(bytes)
		}
		n, retry := a.Congestion.Admit(now, r)
		switch {
		case n > 0:
			n = min(n, MaxSend/m.PacketSize())
			a.burst(m, n)
			if class >= 0 {
				a.backlog.charge(class, n*m.PacketSize())
			}
		case a.Congestion.Limit() == congestion.ByCredit:
			held = min(retry, a.Congestion.AskAt())
		default:
			return min(held, retry)
		}
	}
}

// request describes packets of a class, or of a further round if that is -1.
func (a *adaptive) request(class, size, packets int) congestion.Request {
	return congestion.Request{
		PacketSize: size, Packets: packets, Flows: a.backlog.sources, Exempt: class == 0, Tiny: class == 0, Ranked: len(a.Priorities) > 0,
		Long:      class == longClass,
		Alone:     class >= 0 && class < longClass && a.backlog.turns == 1,
		Overtakes: class >= 0 && class < longClass-2 && a.backlog.hasLong(),
	}
}

// ask tells the receiver how much waits for its credit: at least the bytes of
// the next message, which may stand among the long flows.
func (a *adaptive) ask(next int) {
	bytes := a.backlog.bytes()
	for i := range a.rounds.Len() {
		if m := a.rounds.At(i).Get(); m != nil {
			bytes += m.Plan.Owed * m.PacketSize()
		}
	}
	bytes = max(bytes, next)
	a.Congestion.Asked(a.now, bytes)
	a.Wire.Ask(a.now, bytes)
}

// next returns the message to send symbols of, and its class, or -1 for a further
// round. With none, it returns when to try again. If held, only the first class
// may go.
func (a *adaptive) next(held bool) (m *stream.Message, class int, retry time.Duration) {
	for ; a.rounds.Len() > 0 && !held; a.rounds.Pop() {
		if m := a.rounds.At(0).Get(); m != nil && m.Plan.Owed > 0 {
			return m, -1, timer.Never
		}
	}
	for {
		if class = a.backlog.next(); held {
			class = min(a.backlog.shortest(0), 1)
		}
		switch {
		case held && class != 0:
			return nil, 0, timer.Never
		case class < 0:
			a.Congestion.Drained()
			return nil, 0, timer.Never
		}
		t := a.backlog.head(class)
		if t.source == nil {
			return t.message.Get(), class, timer.Never
		}
		// Left uncut while there is no room, later writes can still join the message.
		r := a.request(class, congestion.Segment, 1)
		r.Exempt = true
		if n, retry := a.Congestion.Admit(a.now, r); n == 0 {
			return nil, 0, retry
		}
		a.start(class)
	}
}

// start turns the first connection of a class into a message, or into a bundle
// with those that wait behind it.
func (a *adaptive) start(class int) {
	b, size := &a.backlog, a.History.PacketSize()
	first := b.pop(class)
	limit := max(leastBundle, int(a.History.DeliveryRate()*bundleTime.Seconds()))
	priority := a.Priorities.Of(first.source.Waiting(), false)
	joins := func(limit int) (class int, ok bool) {
		if class = b.shortest(0); class < 0 || class == longClass {
			return 0, false
		}
		s := b.head(class).source
		return class, s != nil && a.Bundler.Takes(s, limit) && a.Priorities.Of(s.Waiting(), false) == priority
	}
	var m *stream.Message
	if _, ok := joins(limit - first.source.Waiting() - stream.PieceOverhead); ok && class < longClass && a.Bundler.Takes(first.source, limit) {
		a.Bundler.Add(first.source, size)
		for next, ok := joins(limit); ok; next, ok = joins(limit) {
			a.Bundler.Add(b.pop(next).source, size)
		}
		m = a.Bundler.Finish(a.now, size)
	} else {
		priority = a.Priorities.Of(first.source.Waiting(), first.source.Long())
		m = first.source.Start(size)
	}
	if m != nil {
		m.Priority = priority
		b.resume(class, turn{message: m.Ref(), number: first.number})
		m.Plan.Owed = m.K() + a.repairs(m, m.K())
	}
}

// burst sends n of the symbols that m is owed.
func (a *adaptive) burst(m *stream.Message, n int) {
	m.Plan.Owed -= n
	urgent := a.Congestion.WantsReport(n * m.PacketSize())
	perBatch := max(1, int(a.History.DeliveryRate()*batchTime.Seconds())/m.PacketSize())
	least := 2
	// Much in flight is spread over the paths anyway, message by message.
	if busy := a.Congestion.InFlight() / m.PacketSize() / busyBatches; busy > perBatch {
		perBatch, least = busy, 1
	}
	width := func(n int) int { return min(max(n/perBatch, least), maxWidth) }

	if sources := min(n, m.Unsent()); sources > 0 {
		shares := a.History.Deal(sources, width(sources), 0)
		m.Plan.Avoid = 1 << shares[0].Slot
		n -= sources
		a.Wire.Send(a.now, m, shares, urgent && n == 0)
	}
	if n > 0 {
		// Repairs that shared a path with most of the sources would share their fate.
		a.Wire.Send(a.now, m, a.History.Deal(n, width(n), paths.Mask(m.Plan.Avoid)), urgent)
	}
}

func isBundle(m *stream.Message) bool { return m.Header().Conn == wire.BundleConn }
