package congestion

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// Segment is the size of a full packet on Ethernet, and the unit of windows.
	Segment = 1452
	// burstWindow is the window of a new or idle session. It lets a full message and its
	// repairs leave at once, with room for another.
	burstWindow = 144 * Segment
	// initialWindow is how much of it a new session may use for anything but a lone message.
	// That part then grows by what is acknowledged, as in TCP's slow start.
	initialWindow = 20 * Segment
	// overtake is the most by which short messages may exceed a window that long flows fill.
	overtake = 16 * Segment
	// acksPerWindow is how often a sender that is held back asks for an immediate ACK.
	acksPerWindow = 4
)

// Limit is what holds a sender back.
type Limit uint8

// The limits. A Controller knows only the first three.
const (
	Unlimited Limit = iota
	ByWindow
	ByPacing
	ByCredit // the receiver's grants
	ByReader // the receiver's flow control
)

// Request describes the packets of one message that wait to be sent.
type Request struct {
	PacketSize int
	Packets    int
	Alone      bool // it is a short message, and nothing else waits
	Overtakes  bool // it is a short message, and a long flow waits behind it
}

// Controller is the congestion control of a session.
type Controller struct {
	net    *recovery.Measurements
	window window
	pacer  pacer

	limited, wasLimited bool          // data was held back in this round, and in the one before
	busyAt              time.Duration // when data was last in flight or held back
	busy                bool          // it was at the end of the last flush
	sinceAckRequest     int           // bytes
}

// Init readies a zero Controller, or has one forget all that it has learned.
func (c *Controller) Init(now time.Duration, net *recovery.Measurements) {
	*c = Controller{net: net, window: newWindow(now), pacer: pacer{tokens: burstWindow}, busyAt: now}
}

// Window returns the most bytes that may be in flight.
func (c *Controller) Window() int {
	return int(min(c.window.size, float64(initialWindow+c.net.Delivered)))
}

// Backlogged reports whether the window or the pace has lately held data back.
func (c *Controller) Backlogged() bool { return c.limited || c.wasLimited }

// Rate returns the pace. It is somewhat more than a window in each round trip, so that the
// window, which the ACKs clock, is normally the limit.
func (c *Controller) Rate() float64 {
	gain := 1.25
	if c.window.inSlowStart() {
		gain *= 2
	}
	return max(gain*c.window.size/roundTrip(c.net).Seconds(), minRate)
}

func roundTrip(net *recovery.Measurements) time.Duration {
	return max(net.RTT.Smoothed(), time.Microsecond)
}

// OnRound changes the window at the end of a round trip.
func (c *Controller) OnRound(now time.Duration, r *recovery.Round) {
	// A flow that only the receiver's flow control holds back is as long as any other.
	c.limited = c.limited || r.MaxInFlight > burstWindow
	if c.Backlogged() {
		c.window.size = min(c.window.size, float64(initialWindow+c.net.Delivered))
	}
	c.window.onRound(now, r, c.net, c.Backlogged())
	c.limited, c.wasLimited = false, c.limited
}

// Update brings the controller up to the present. Call it before each series of Admit calls.
func (c *Controller) Update(now time.Duration) {
	if c.busy {
		c.busyAt = now
	} else if idlePeriods := (now - c.busyAt) / c.net.RTT.Timeout(); idlePeriods > 0 {
		c.window.onIdle(int(min(idlePeriods, 32)))
		c.busyAt, c.limited, c.wasLimited = now, false, false
	}
	c.busy = c.net.InFlight > 0
	c.pacer.fill(now, c.Rate(), int(c.window.size), c.Backlogged())
}

// Admit returns how many of the packets may leave now. If none may, it returns the reason,
// and when to ask again unless an ACK comes first.
func (c *Controller) Admit(now time.Duration, r Request) (packets int, limit Limit, retry time.Duration) {
	window, tokens := c.Window(), c.pacer.tokens
	if r.Alone && c.net.InFlight < 2*Segment {
		window = int(c.window.size)
	}
	// Waiting until several packets can leave together saves system calls.
	batch := min(r.Packets, max(quantum(window)/r.PacketSize, 1))
	if r.Overtakes {
		extra := min(overtake, 4*window)
		window, tokens = window+extra, tokens+extra
	}
	room := (window - c.net.InFlight) / r.PacketSize
	if c.net.InFlight == 0 {
		room = max(room, 1) // a window below one packet acts through the pace alone
	}
	if room < batch {
		c.limited = true
		return 0, ByWindow, timer.Never
	}
	// The last packet of a batch may overdraw the tokens.
	if lack := (batch-1)*r.PacketSize + 1 - tokens; lack > 0 {
		c.limited, c.busy, c.pacer.waiting = true, true, true
		return 0, ByPacing, now + 1 + time.Duration(float64(lack+1)/c.Rate()*float64(time.Second))
	}
	return min(r.Packets, room, (tokens+r.PacketSize-1)/r.PacketSize), Unlimited, timer.Never
}

// Sent records that so many bytes of data leave.
func (c *Controller) Sent(bytes int) {
	c.pacer.tokens -= bytes
	c.busy = true
}

// BelowOnePacket reports that even one packet in each round trip is too much for the network.
func (c *Controller) BelowOnePacket() bool { return c.window.size < Segment }

// WantsAck takes the bytes that are about to leave, and reports whether their last packet
// should ask for an immediate ACK. Without that, a full window would wait for a delayed ACK,
// and then leave in one burst.
func (c *Controller) WantsAck(bytes int) bool {
	window := c.Window()
	c.sinceAckRequest += bytes
	if c.sinceAckRequest < window/acksPerWindow || !c.Backlogged() && c.net.InFlight+bytes+Segment <= window {
		return false
	}
	c.sinceAckRequest = 0
	return true
}
