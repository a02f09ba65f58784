package schedule

import (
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
	// batchTime is the shortest time for which a GSO batch should occupy the link. On a fast
	// link, shorter batches cost more in system calls than the use of more paths gains.
	batchTime = 128 * time.Microsecond
	// minBatches is the fewest batches that all packets in flight should make up.
	minBatches = 8
	// bundleTime is the longest time for which a bundle should occupy the link, since its first
	// write is delivered only with its last. However slow the link, it may hold minBundle bytes.
	bundleTime = 500 * time.Microsecond
	minBundle  = 4 * congestion.Segment
	// unscheduled is the most packets that a message may send without credit.
	unscheduled = 3

	// retransmission stands in for the class of a message that needs a further round.
	retransmission = -1
)

// adaptive is the default policy. A message's first burst holds its source symbols, and as
// many repairs as the risk calls for. If the ACKs show that this was not enough, the message
// gets a further round, ahead of all else.
type adaptive struct {
	Link
	reviews ring.Queue[stream.Ref] // messages that may need a further round
	rounds  ring.Queue[stream.Ref] // messages that are owed one
	backlog backlog
	now     time.Duration // of the latest Send
}

// NewAdaptive returns the default policy.
func NewAdaptive(l Link) Policy { return &adaptive{Link: l, backlog: backlog{deficit: initialDeficit}} }

// Retry answers a probe timeout with one symbol, unless the congestion window is below one packet.
func (a *adaptive) Retry(now time.Duration, m *stream.Message, slot int) bool {
	if a.Congestion.BelowOnePacket() {
		return false
	}
	a.Wire.Send(now, m, a.one(slot), true)
	return true
}

func (a *adaptive) Ready(s *stream.Source) { a.backlog.push(s) }

// Review notes a message whose symbols in flight no longer cover its need. The decision is left
// to Send, because further ACKs in the same batch may change it.
func (a *adaptive) Review(m *stream.Message) {
	if !m.Plan.Queued && m.Need() > m.InFlight()+m.Plan.Owed {
		m.Plan.Queued = true
		a.reviews.Push(m.Ref())
	}
}

// Resend sends one symbol, which makes the receiver answer with a STOP.
func (a *adaptive) Resend(m *stream.Message) {
	if m.InFlight() == 0 && m.Plan.Owed == 0 {
		a.owe(m, 1)
	}
}

// Restart sends the whole message again, ahead of the backlog.
func (a *adaptive) Restart(m *stream.Message) { a.owe(m, m.K()+a.repairs(m, m.K())) }

// owe gives m a further round of so many symbols.
func (a *adaptive) owe(m *stream.Message, symbols int) {
	if m.Plan.Owed == 0 {
		a.rounds.Push(m.Ref())
	}
	m.Plan.Owed += symbols
	m.CountRound()
}

// repairs returns how many symbols to send beyond the n that m needs.
//
// Repairs are meant to save a round trip. A message with other data waiting behind it gains
// little by them, since each takes the place of a packet that is sure to be needed.
func (a *adaptive) repairs(m *stream.Message, n int) int {
	wasted := 0
	if !a.Systematic && m.K() > 1 {
		wasted = 2 + n/16 // Such a code yields some symbols that add nothing.
	}
	if m.Long() || a.Congestion.Backlogged() && m.K() > unscheduled && !m.IsBundle() && a.backlog.len() >= 2 && !a.backlog.hasLong() {
		return wasted + repairsFor(n, 0)
	}
	return wasted + repairsFor(n, a.Risk.Loss(a.now))
}

// Send first turns the pending reviews into further rounds, and then sends all that it may.
func (a *adaptive) Send(now time.Duration) (congestion.Limit, time.Duration) {
	a.now = now
	for a.reviews.Len() > 0 {
		if m := a.reviews.Pop().Get(); m != nil {
			m.Plan.Queued = false
			if lack := m.Need() - m.InFlight() - m.Plan.Owed; lack > 0 {
				a.owe(m, lack+a.repairs(m, lack))
			}
		}
	}
	limit, retry := a.sendAll(false)
	if limit == congestion.ByCredit { // Messages of the first class need no credit.
		_, next := a.sendAll(true)
		retry = min(retry, next)
	}
	return limit, retry
}

// sendAll sends messages in their order until one is held back, and returns why and until when.
func (a *adaptive) sendAll(onlyShortest bool) (limit congestion.Limit, retry time.Duration) {
	for {
		m, class, ok := a.next(onlyShortest)
		if !ok {
			return congestion.Unlimited, timer.Never
		}
		r := congestion.Request{PacketSize: congestion.Segment, Packets: 1}
		if class != retransmission && class != longClass {
			// A message overtakes if it is far smaller than the long flows that wait.
			r.Alone, r.Overtakes = a.backlog.len() == 1, class < longClass-2 && a.backlog.hasLong()
		}
		if m != nil {
			r.PacketSize, r.Packets = m.PacketSize(), min(m.Plan.Owed, MaxSend/m.PacketSize())
			if r.Packets = min(r.Packets, a.creditFor(m, class)); r.Packets == 0 {
				return congestion.ByCredit, a.Credit.RetryAt()
			}
		}
		n, limit, retry := a.Congestion.Admit(a.now, r)
		switch {
		case n == 0:
			return limit, retry
		case m == nil: // Writes become a message only when it can leave, so that later ones can join it.
			a.start(class)
		default:
			if a.burst(m, n); class != retransmission {
				a.backlog.charge(class, n*m.PacketSize())
			}
		}
	}
}

// next returns the message whose turn it is, and its class. The message is nil if the first
// connection of that class has yet to start one.
func (a *adaptive) next(onlyShortest bool) (m *stream.Message, class int, ok bool) {
	if onlyShortest {
		if a.backlog.shortest(0) != 0 {
			return nil, 0, false
		}
		return a.backlog.head(0).message.Get(), 0, true
	}
	for ; a.rounds.Len() > 0; a.rounds.Pop() {
		if m := a.rounds.At(0).Get(); m != nil && m.Plan.Owed > 0 {
			return m, retransmission, true
		}
	}
	if class = a.backlog.next(); class < 0 {
		a.Credit.Drained()
		return nil, 0, false
	}
	return a.backlog.head(class).message.Get(), class, true
}

// creditFor returns how many packets of m the receiver's credit allows, and asks for more
// if that is too few. Long flows are left to congestion control.
func (a *adaptive) creditFor(m *stream.Message, class int) (packets int) {
	if class == 0 || m.Long() || m.Plan.Owed <= unscheduled {
		return m.Plan.Owed
	}
	if bytes := m.Plan.Owed * m.PacketSize(); a.Credit.ShouldAsk(a.now, bytes) {
		backlog := a.backlog.bytes()
		for i := range a.rounds.Len() {
			backlog += owedBytes(*a.rounds.At(i))
		}
		backlog = max(backlog, bytes) // m may be queued among the long flows, which are not counted.
		a.Credit.Asked(a.now, backlog, a.Net.RTT.Timeout())
		a.Wire.AskCredit(a.now, backlog)
	}
	return max(a.Credit.Available(a.now)+m.PacketSize()-1, 0) / m.PacketSize()
}

// start takes the first connection of a class, and puts its next message in its place. If other
// connections of the same priority have small writes waiting, the message is a bundle of them all.
func (a *adaptive) start(class int) {
	b, size := &a.backlog, a.Paths.PacketSize()
	first := b.classes[class].Pop()
	limit := max(minBundle, int(a.Net.DeliveryRate()*bundleTime.Seconds()))
	priority := a.Priorities.Of(first.source.Waiting(), first.source.Long())
	// joins reports whether the next connection fits in a bundle of so many bytes.
	joins := func(limit int) (class int, ok bool) {
		if class = b.shortest(0); class < 0 || class == longClass {
			return 0, false
		}
		s := b.head(class).source
		return class, s != nil && a.Bundler.Takes(s, limit) && a.Priorities.Of(s.Waiting(), false) == priority
	}
	var m *stream.Message
	if _, ok := joins(limit - first.source.Waiting() - wire.PieceOverhead); ok && class < longClass && a.Bundler.Takes(first.source, limit) {
		a.Bundler.Add(a.now, first.source, size)
		for next, ok := joins(limit); ok; next, ok = joins(limit) {
			a.Bundler.Add(a.now, b.classes[next].Pop().source, size)
		}
		m = a.Bundler.Finish(a.now, size)
	} else {
		m = first.source.Start(size)
	}
	if m != nil {
		m.Priority = priority
		b.classes[class].PushFront(entry{message: m.Ref(), arrival: first.arrival})
		m.Plan.Owed = m.K() + a.repairs(m, m.K())
	}
}

// burst sends n of the symbols that m is owed.
func (a *adaptive) burst(m *stream.Message, n int) {
	m.Plan.Owed -= n
	immediateAck := a.Congestion.WantsAck(n * m.PacketSize())
	// When much is in flight, successive messages already use different paths, so each one
	// needs fewer paths and its batches can be longer.
	batch := max(int(a.Net.DeliveryRate()*batchTime.Seconds()), a.Net.InFlight/minBatches)
	perBatch := max(batch/m.PacketSize(), 1)
	var avoid paths.Mask
	if sources := min(n, m.Unsent()); sources > 0 {
		shares := a.Paths.Deal(sources, min(max(sources/perBatch, 1), maxWidth), 0)
		avoid = 1 << shares[0].Slot
		n -= sources
		a.Wire.Send(a.now, m, shares, immediateAck && n == 0)
	}
	if n > 0 {
		// A repair on the path of most source symbols would be lost with them. Later bursts
		// avoid no path, since that one may be the only one that works.
		a.Wire.Send(a.now, m, a.Paths.Deal(n, min(n/perBatch+1, maxWidth), avoid), immediateAck)
	}
}
