package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// forgetAfter is the least age at which a packet that nobody reported is lost.
	forgetAfter = 4 * time.Second
	// reorderLifetime is how long one sign of reordering keeps us patient.
	reorderLifetime = 10 * time.Second
	// maxSkew is the longest that a host takes to catch up with all its sockets.
	maxSkew = 10 * time.Millisecond
	// One late packet keeps us ready for another for slowMemory, or until slowBytes
	// have been delivered: rarer ones cost less than the repairs against them.
	slowMemory = time.Second
	slowBytes  = 4 << 20
)

// OnReport applies the peer's report on one path, which reached our host at the
// given time.
func (l *History[T]) OnReport(now, at time.Duration, r *framing.Report, mark wire.Mark) {
	if int(r.Path) >= len(l.paths) || l.paths[r.Path] == nil {
		return
	}
	p := l.paths[r.Path]
	news := int(int32(r.Count - p.count))
	if news <= 0 || int32(r.Highest-p.highest) < 0 || int32(p.nextSeq-r.Highest) <= 0 {
		return // a repeat, overtaken, or about packets that never left
	}
	p.count, p.highest = r.Count, r.Highest
	l.reported = now
	l.prober.answered(now)
	// The count of marks does not tell which packets had them, nor need it.
	marks := min(int(mark.Count-p.marks), news)
	p.marks = mark.Count
	covered := p.covered()
	for i := max(0, covered-64); i < covered; i++ {
		sent := p.sent.At(i)
		if sent.state == resolved || r.Recent>>(covered-1-i)&1 == 0 {
			continue
		}
		v := Event[T]{Marked: marks >= news}
		if i == covered-1 {
			if v.Elapsed = now - sent.time; sent.ect {
				l.onECT(now, sent, mark.Plain)
			}
			v.RTT, v.Measured = l.measure(now, at, p, sent, r.Hold)
		}
		l.mtu.arrived(now, int(sent.size))
		l.acknowledge(now, p, sent, v)
		news--
	}
	// The count tells how many older packets arrived, though not which. A wrong
	// guess does no harm: STOP says what each message really needs.
	for i := 0; i < covered-64 && news > 0; i++ {
		if sent := p.sent.At(i); sent.state == flying || sent.state == late {
			l.acknowledge(now, p, sent, Event[T]{Marked: marks >= news})
			news--
		}
	}
	if news > 0 { // packets that we had called lost
		l.onReordering(now)
	}
}

// measure takes delay and rate from the latest packet to arrive on a path.
func (l *History[T]) measure(now, at time.Duration, p *Path[T], sent *sentPacket[T], hold time.Duration) (rtt time.Duration, ok bool) {
	if sent.time >= p.Routed && !p.Up() {
		p.SetUp()
		p.pings = 0
	}
	elapsed := now - sent.time
	rtt = at - sent.time - hold
	if ok = hold < framing.MaxHold && rtt >= 0; ok {
		rtt = l.rtt.sample(now, sent.time, rtt, l.sender.Backlogged())
		p.Sample(now, rtt)
	} else {
		rtt = min(p.RTT(), elapsed)
	}
	l.rtt.sampleStall(elapsed - rtt)
	for priority := range sent.priority + 1 {
		if a := &l.arrived[priority]; sent.order > a.order {
			a.rtt, a.stall = rtt, elapsed-rtt
		}
	}
	if !ok {
		return 0, false
	}
	// A few packets cannot fill the paths, so they may raise the rate but not lower it.
	bytes := l.delivered - sent.delivered + uint64(sent.size)
	rate := float64(bytes) / max(at-sent.time, time.Microsecond).Seconds()
	if bytes >= 16*BasePacketSize {
		l.rate = max(rate, l.DeliveryRate()*(1-1.0/64))
	}
	return rtt, true
}

func (l *History[T]) acknowledge(now time.Duration, p *Path[T], sent *sentPacket[T], v Event[T]) {
	for priority := range sent.priority + 1 {
		l.arrived[priority].order, p.arrived[priority] = max(l.arrived[priority].order, sent.order), max(p.arrived[priority], sent.order)
	}
	l.delivered += uint64(sent.size)
	l.intact++
	if l.loss > 1e-9 {
		l.loss -= l.loss / 512
	}
	if p.Delivered(); v.Marked {
		p.Marked()
	}
	v.Fate = Arrived
	l.settle(now, p, sent, resolved, v)
}

func (l *History[T]) onReordering(now time.Duration) {
	if l.reorder == 0 || now-l.reorderAt > l.rtt.smoothed {
		l.reorder = min(max(2*l.reorder, l.rtt.smoothed/4, granularity), 2*l.rtt.Timeout())
		l.reorderAt = now
	}
}

// DetectLoss judges the packets that are overdue, and returns when the next may be.
//
// A packet is lost when a later one on its path has arrived. It is late when a
// later one on any path has arrived, and its own path's round trip is over.
// Silence alone condemns nothing, it only draws probes: so neither a paused
// receiver nor our own queued packets can set off a storm of repairs.
// Only packets that have no priority over it count as later.
func (l *History[T]) DetectLoss(now time.Duration) time.Duration {
	if now-l.reorderAt > reorderLifetime {
		l.reorder = 0
	}
	next, backlogged := timer.Never, l.sender.Backlogged()
	for _, p := range l.paths {
		if p != nil && p.sent.Len() > 0 {
			next = min(next, l.detectPathLoss(now, p, backlogged))
		}
	}
	return next
}

func (l *History[T]) detectPathLoss(now time.Duration, p *Path[T], backlogged bool) time.Duration {
	next := timer.Never
	for i, covered := 0, p.covered(); i < p.sent.Len() && (next == timer.Never || l.priorities > 1); i++ {
		sent := p.sent.At(i)
		if i >= covered && (p.InFlight == 0 || sent.order > l.arrived[0].order) {
			break
		}
		latest := &l.arrived[sent.priority]
		// Where priorities are mixed, a report's highest packet may have overtaken this one.
		passed := i < covered && (sent.priority == 0 || sent.order < p.arrived[sent.priority])
		if sent.state == resolved || !passed && (sent.state != flying || sent.order > latest.order) {
			continue
		}
		trip := max(p.RTT(), latest.rtt)
		due := sent.time + trip + trip/4 + max(2*p.Deviation(), granularity) + l.reorder
		if backlogged {
			due += trip // a long flow has more to lose from waste than from waiting
		}
		if !passed {
			// A host that was held up reads its sockets, and so reports its paths, in any order.
			due += max(FeedbackDelay, latest.stall+min(latest.stall/4, maxSkew))
		}
		switch {
		case passed && (l.reorder == 0 || sent.state != flying || now >= due):
			l.lose(now, p, sent)
		case now >= due:
			if sent.loaded() && !l.Slow(now) && l.limiter.has(now, len(l.paths), false) {
				l.recheckPaths(now, sent.order)
			}
			l.miss(now, p, sent, late, Event[T]{Fate: Late})
			p.SetDown(now)
		default:
			next = min(next, due)
		}
	}
	for p.sent.Len() > 0 {
		if sent := p.sent.At(0); sent.state != resolved {
			if sent.state == flying || now-sent.time < max(forgetAfter, 2*l.rtt.Timeout()) {
				break
			}
			l.lose(now, p, sent)
		}
		p.sent.Pop()
	}
	return next
}

// recheckPaths answers the first late packet in a while. What failed its path may
// have failed others, so those that have carried nothing since must answer a ping
// before a further round counts on them.
func (l *History[T]) recheckPaths(now time.Duration, order uint64) {
	for p := range l.Paths {
		if p.InFlight == 0 && p.arrived[0] < order {
			p.SetDown(now)
		}
	}
}

// miss gives up waiting for a packet.
func (l *History[T]) miss(now time.Duration, p *Path[T], sent *sentPacket[T], state packetState, v Event[T]) {
	if sent.state == flying && sent.loaded() {
		l.mtu.missed(now, int(sent.size))
		if state == late {
			l.slowUntil, l.slowMark = now+slowMemory, l.delivered+slowBytes
		}
	}
	l.settle(now, p, sent, state, v)
}

// lose records that a packet will not arrive.
func (l *History[T]) lose(now time.Duration, p *Path[T], sent *sentPacket[T]) {
	v := Event[T]{Fate: Lost, Blamed: sent.state != trial && sent.time >= p.Routed}
	if v.Blamed {
		p.Lost(now)
		p.PacketsLost++
		// A path that is down has no bearing on what the others will lose.
		if v.Typical = p.Up() && sent.loaded(); v.Typical {
			l.loss, l.intact = l.loss+(1-l.loss)/512, 0
			v.Queued = p.RTT() > l.rtt.Unqueued()
		}
	}
	l.miss(now, p, sent, resolved, v)
}
