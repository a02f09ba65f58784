package recovery

import (
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// initialRate is the delivery rate before any is measured: 1 Gbit/s in bytes/s.
	initialRate = 125e6
	// After n packets in a row have arrived, we expect to lose one in n at least.
	// That follows the onset of loss sooner than a mean can. The run starts at
	// firstRun, and counts as shortestRun to longestRun.
	shortestRun, firstRun, longestRun = 50, 200, 1000
)

// Payload names what a packet carries. The zero value is nothing, as in a ping.
type Payload interface {
	comparable
	// Open reports whether more of the same is still wanted.
	Open() bool
}

// Sender is who sends the packets that a History records.
type Sender[T Payload] interface {
	// Settle takes the event on a packet. It must not call the History.
	Settle(now time.Duration, v Event[T])
	// Ping sends a counted packet without payload.
	Ping(now time.Duration, p Ping)
	// Retry may send more of the payload on a slot, as an urgent packet, and
	// reports whether it did.
	Retry(now time.Duration, payload T, slot int) bool
	// Backlogged reports whether it has more to send than the paths take.
	Backlogged() bool
}

// Ping describes a packet that is sent only to be reported.
type Ping struct {
	Slot     int
	Priority int
	Urgent   bool
	Trial    bool // its loss says nothing of the path
	ECT      bool // whatever History.ECT says
	Size     int  // pad to this size; 0: any
}

// MaxPriorities is the number of priorities that a History tells apart.
const MaxPriorities = 8

// Packet describes a counted packet that leaves.
type Packet[T Payload] struct {
	Payload  T
	Size     int
	Priority int // its priority in the network, from 0; lower priorities may overtake it
	ECT      bool
	Trial    bool
}

// arrival is the latest packet to leave, of those that have arrived.
type arrival struct {
	order      uint64
	rtt, stall time.Duration // in the network, and in the hosts
}

// Fate is what became of a packet.
type Fate uint8

// A packet that is Late or Abandoned gets a second event in the end.
const (
	Arrived   Fate = iota
	Late           // overdue, while later packets have arrived on other paths
	Lost           // it will not arrive
	Abandoned      // its path has a new route
)

// Event is news of one packet.
type Event[T Payload] struct {
	Fate    Fate
	Payload T
	Order   uint64 // counts packets over all paths, as they leave
	Slot    int
	Size    int
	Flying  bool // it was counted on until now

	Marked   bool          // Arrived: with CE
	Measured bool          // and RTT and Elapsed are set
	RTT      time.Duration // in the network
	Elapsed  time.Duration // with the time in both hosts

	Blamed  bool // Lost: it counts against its path
	Typical bool // and that path is up, so that others may fare the same
	Queued  bool // and has a queue
}

type packetState uint8

const (
	flying   packetState = iota // expected to arrive
	late                        // no longer counted on, but not known to be lost
	trial                       // a probe of the MTU or ECN, whose loss says nothing of the path
	resolved                    // acknowledged or lost
)

// sentPacket is the record of a counted packet.
type sentPacket[T Payload] struct {
	time      time.Duration
	order     uint64
	delivered uint64 // History.delivered when it left
	payload   T
	size      int32
	state     packetState
	priority  uint8
	ect       bool
}

func (s *sentPacket[T]) loaded() bool {
	var none T
	return s.payload != none
}

// Config is the settings of a History.
type Config struct {
	Liveness     Liveness
	ProbeLimiter *ProbeLimiter // shared by the endpoint's sessions; nil: one of its own
	SeqOrigin    uint32        // where sequence numbers and counts start
	Log          *slog.Logger
}

// History is the record of a session's sent packets (§5).
type History[T Payload] struct {
	sender   Sender[T]
	liveness Liveness
	limiter  *ProbeLimiter
	origin   uint32
	log      *slog.Logger

	paths  []*Path[T] // by slot; nil where unused
	set    paths.Set  // the same paths, for dealing
	shares []paths.Share

	rtt    RTT
	mtu    mtuSearch
	prober prober
	ecn    ecnCheck

	heard    time.Duration // when the last packet came
	asked    time.Duration // when the first packet since then left; Never if none has
	active   time.Duration // when payload last came or went
	loadedAt time.Duration // when payload last went
	excused  time.Duration // for how long we have not run since the last packet came
	reported time.Duration // when a report last had news
	resumed  time.Duration // when our last long pause ended

	order      uint64                 // of the latest packet sent
	arrived    [MaxPriorities]arrival // of each priority and those after it
	priorities int                    // the highest used, plus one
	flying     int                    // packets in that state
	delivered  uint64                 // bytes
	rate       float64                // recent peak of delivery in bytes/s; 0 until measured
	loss       float64                // recent fraction of packets lost
	intact     uint64                 // packets that have arrived since one was lost
	slowUntil  time.Duration          // until then, expect a path to be slow or dead
	slowMark   uint64                 // or until delivered reaches this

	reorder   time.Duration // how long a gap may stay open; 0 until we see reordering
	reorderAt time.Duration
}

// Init readies a zero History for a peer that has just been heard, after about rtt.
func (l *History[T]) Init(now, rtt time.Duration, sender Sender[T], cfg Config) {
	*l = History[T]{sender: sender, liveness: cfg.Liveness, origin: cfg.SeqOrigin, log: cfg.Log}
	if l.limiter = cfg.ProbeLimiter; l.limiter == nil {
		l.limiter = new(ProbeLimiter)
	}
	l.intact = firstRun
	l.rtt, l.heard, l.asked, l.active = newRTT(rtt), now, timer.Never, now
}

// RTT returns the round trip over all paths.
func (l *History[T]) RTT() *RTT { return &l.rtt }

// Orders returns the highest order that has left, and the highest that has arrived.
func (l *History[T]) Orders() (sent, arrived uint64) { return l.order, l.arrived[0].order }

// Loss returns the recent fraction of packets lost on paths that are up.
func (l *History[T]) Loss() float64 { return l.loss }

// ExpectedLoss returns the fraction of the next packets that a sender should be
// ready to lose.
func (l *History[T]) ExpectedLoss() float64 {
	return max(l.loss, 1/float64(min(max(l.intact, shortestRun), longestRun)))
}

// Slow reports whether a path has lately been slow or dead.
func (l *History[T]) Slow(now time.Duration) bool {
	return now < l.slowUntil && l.delivered < l.slowMark
}

// DeliveryRate returns the recent peak of delivery, in bytes/s.
func (l *History[T]) DeliveryRate() float64 {
	if l.rate == 0 {
		return initialRate
	}
	return l.rate
}

// Send records a counted packet that leaves on p.
func (l *History[T]) Send(now time.Duration, p *Path[T], packet Packet[T]) {
	l.order++
	l.priorities = max(l.priorities, packet.Priority+1)
	sent := sentPacket[T]{
		time: now, order: l.order, delivered: l.delivered,
		payload: packet.Payload, size: int32(packet.Size), priority: uint8(packet.Priority), ect: packet.ECT,
	}
	switch {
	case sent.loaded():
		l.active, l.loadedAt = now, now
	case packet.Trial:
		sent.state = trial
	case !p.Up():
		sent.state = late // nobody waits for it
	}
	if sent.state == flying {
		p.InFlight++
		l.flying++
		// More symbols may queue behind ours and delay the answer. Retries must
		// not put the timeout off, or a dead session is never called stranded.
		if l.flying == 1 || sent.loaded() && l.prober.timeouts == 0 {
			l.prober.since = now
		}
		l.asked = min(l.asked, now)
	}
	p.sent.Push(sent)
	p.nextSeq++
	p.lastSent = now
	p.PacketsSent++
}

// settle moves a packet to the given state, and completes and hands over its event.
func (l *History[T]) settle(now time.Duration, p *Path[T], sent *sentPacket[T], state packetState, v Event[T]) {
	v.Payload, v.Order, v.Slot, v.Size, v.Flying = sent.payload, sent.order, p.Slot, int(sent.size), sent.state == flying
	if v.Flying {
		p.InFlight--
		l.flying--
	}
	sent.state = state
	l.sender.Settle(now, v)
}

// Trim frees the storage that was kept from the last burst.
func (l *History[T]) Trim() {
	for p := range l.Paths {
		p.sent.Trim()
	}
}
