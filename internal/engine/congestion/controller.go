package congestion

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// Segment is the unit of window growth: one Ethernet packet.
	Segment = 1452
	// When more are held back, packets leave quantum at a time, or as many as take
	// quantumTime if that is fewer.
	quantum     = 16
	quantumTime = 500 * time.Microsecond
	// reportsPerWindow is how often a sender that is held back wants to hear.
	reportsPerWindow = 4
	// overtake is the most by which calls may exceed a window that long flows fill.
	overtake = 16 * Segment
)

// Limit is what holds a sender back.
type Limit uint8

// The limits.
const (
	Unlimited Limit = iota
	ByWindow
	ByPacing
	ByCredit
	ByReader // the peer's flow control, which a Controller does not see
)

// Network is what recovery knows of the paths.
type Network struct {
	Sent, Arrived uint64  // the highest orders; a packet's order counts packets as they leave
	Loss          float64 // recent fraction of packets
	RTT           time.Duration
	LeastRTT      time.Duration
	Unqueued      time.Duration // a longer round trip stood in a queue
	Timeout       time.Duration
}

// Packet is a packet of symbols, of which there is news.
type Packet struct {
	Order uint64
	Size  int
	Path  int // below 32
}

// Request describes the symbols of one message that wait to be sent.
type Request struct {
	PacketSize int
	Packets    int
	Alone      bool // nothing else waits
	Long       bool // it is part of a long flow
	Overtakes  bool // a long flow waits behind it
	Ranked     bool // and will not stand in that flow's queue, having a priority over it
	Tiny       bool // it may overtake those that overtake
	Exempt     bool // the credit does not apply
	Flows      int  // connections that wait
}

// Controller is the congestion control of a session. All its paths and
// connections share it.
type Controller struct {
	window   window
	pacer    pacer
	policer  policer
	credit   credit
	network  Network
	inFlight int
	busy     time.Duration // when a packet last left or landed
	limit    Limit
	unasked  int // bytes sent since the last that asked for a report
}

// NewController returns the controller of a new session.
func NewController() Controller {
	return Controller{window: newWindow(), pacer: newPacer(), credit: credit{bytes: unlimited}}
}

// Acquit forgets what loss has taught, when its cause turns out to be no congestion.
func (c *Controller) Acquit() {
	c.window, c.pacer, c.policer = newWindow(), newPacer(), policer{after: c.network.Sent}
	c.window.cutOrder = c.network.Sent
}

// Window returns the most bytes that may be in flight.
func (c *Controller) Window() int { return c.window.usable() }

// InFlight returns the bytes that are.
func (c *Controller) InFlight() int { return c.inFlight }

// Limit returns what held the sender back when it last stopped.
func (c *Controller) Limit() Limit { return c.limit }

// Active reports whether anything is in flight or held back.
func (c *Controller) Active() bool { return c.inFlight > 0 || c.limit != Unlimited }

// Backlogged reports whether the window or the pace has held data back lately.
func (c *Controller) Backlogged() bool { return c.window.backlogged() }

// Rate returns the pace.
func (c *Controller) Rate() float64 {
	gain := 1.25 // so that the window, not the pacer, is the limit
	if c.window.size < c.window.threshold {
		gain = 2.5
	}
	return c.policer.limit(gain * float64(c.window.size) / max(c.network.RTT, time.Microsecond).Seconds())
}

// Update takes the state of the network, after all news and before any Admit.
func (c *Controller) Update(now time.Duration, n Network) {
	c.network, c.limit = n, Unlimited
	c.pacer.fill(now, c.Rate(), c.window.size)
	switch c.window.update(now, &c.network) {
	case congested:
		c.pacer.tighten()
	case clean:
		if !c.policer.engaged() {
			c.pacer.loosen()
		}
	}
	if c.policer.update(now, &c.network) {
		c.pacer.restrict()
	}
	if idle := now - c.busy; c.inFlight == 0 && !c.pacer.waiting && idle >= 2*n.Timeout {
		c.window.rest(idle, n.Timeout)
		if c.policer.rest(idle); !c.policer.engaged() {
			c.pacer.rest(c.window.size)
		}
		c.busy = now
	}
	c.pacer.waiting = false
	c.credit.lapse(now)
}

// Admit returns how many of the packets may leave now. With none, it also
// returns when to ask again, unless news comes first.
func (c *Controller) Admit(now time.Duration, r Request) (packets int, retry time.Duration) {
	size := c.window.usable()
	c.window.round.long = c.window.round.long || r.Long
	if r.Alone && c.inFlight < 2*Segment {
		size = c.window.size // a message that waits for nothing is the tail that we exist for
	}
	least := min(r.Packets, quantum, max(1, min(size/8, c.pacer.depth/2, int(c.Rate()*quantumTime.Seconds()))/r.PacketSize))
	tokens := c.pacer.tokens
	if r.Overtakes {
		if !r.Ranked {
			c.window.delay.callAt = now
		}
		extra := min(overtake, 4*size)
		if r.Tiny {
			extra += extra / 2
		}
		if size += extra; !c.policer.engaged() {
			tokens += extra
		}
	}
	room := (size - c.inFlight) / r.PacketSize
	if c.inFlight == 0 {
		room = max(room, 1)
	}
	packets = min(r.Packets, room)
	switch {
	case !r.Exempt && c.credit.bytes <= 0:
		c.limit = ByCredit
		return 0, c.credit.until
	case packets < least:
		c.limit = ByWindow
		c.window.fill(r.Flows)
		c.policer.held = true
		return 0, timer.Never
	case tokens < least*r.PacketSize && tokens < c.pacer.depth:
		c.limit, c.pacer.waiting, c.policer.held = ByPacing, true, true
		c.window.fill(r.Flows)
		lack := min(least*r.PacketSize, c.pacer.depth) - tokens
		return 0, now + 1 + time.Duration(float64(lack+1)/c.Rate()*float64(time.Second))
	}
	packets = min(packets, max(tokens/r.PacketSize, 1))
	if !r.Exempt {
		packets = min(packets, (c.credit.bytes+r.PacketSize-1)/r.PacketSize)
	}
	return packets, timer.Never
}

// WantsReport takes the bytes that are about to leave, and reports whether the
// last of them should ask for a report at once. Feedback that came only by itself
// would leave a full window standing, and then release it in one burst.
func (c *Controller) WantsReport(bytes int) bool {
	size := c.window.usable()
	if c.unasked += bytes; c.unasked < size/reportsPerWindow || !c.Backlogged() && c.inFlight+bytes+Segment <= size {
		return false
	}
	c.unasked = 0
	return true
}

// Policed reports whether even a probe should keep to the pace.
func (c *Controller) Policed() bool { return c.policer.engaged() && c.pacer.tokens < Segment }

// Sent records that a packet of symbols leaves.
func (c *Controller) Sent(now time.Duration, size int) {
	c.inFlight, c.busy = c.inFlight+size, now
	c.window.use(c.inFlight)
	c.pacer.tokens -= size
	c.credit.spend(size)
}

// Removed records that it is in flight no longer, whatever became of it.
func (c *Controller) Removed(now time.Duration, size int) { c.inFlight, c.busy = c.inFlight-size, now }

// Sample records the round trip of a packet of symbols.
func (c *Controller) Sample(rtt time.Duration) {
	r := &c.window.round
	r.leastRTT, r.sumRTT, r.samples = min(r.leastRTT, rtt), r.sumRTT+rtt, r.samples+1
}

// Arrived records that a packet arrived, perhaps with a mark, or after it was Missed.
func (c *Controller) Arrived(p Packet, marked, wasLate bool) {
	c.window.arrived(p, marked, wasLate)
	c.policer.arrived(p, wasLate)
}

// Missed records that a packet in flight is late or lost.
func (c *Controller) Missed(p Packet) {
	c.window.missed(p)
	c.policer.missed(p)
	c.credit.spend(-p.Size)
}

// Lost records a loss, on a path with a queue or without.
func (c *Controller) Lost(p Packet, queued bool) { c.window.lost(p, queued) }
