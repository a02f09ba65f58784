package recovery

import (
	"cmp"
	"time"
)

const (
	// lossGain is the weight of one packet in a loss rate.
	lossGain = 1.0 / 128
	// initialRate stands in for the delivery rate until one is measured: 1 Gbit/s in bytes/s.
	initialRate = 125e6
	// minRateSample is the fewest bytes that give a delivery rate. Fewer do not fill the paths.
	minRateSample = 20_000
)

// Measurements is what a History knows of the network now. Bytes are those of the UDP
// payloads of packets with data.
type Measurements struct {
	RTT         RTT
	InFlight    int           // bytes
	Delivered   uint64        // bytes ever acknowledged
	DeliveredAt time.Duration // when the last of them was
	Loss        float64       // the recent fraction of packets lost on paths that otherwise work

	rate float64
}

// DeliveryRate returns the recent peak of the rate at which data was acknowledged, in bytes/s.
func (m *Measurements) DeliveryRate() float64 { return cmp.Or(m.rate, initialRate) }

// sampleRate takes the bytes that were acknowledged while one packet was in flight.
func (m *Measurements) sampleRate(bytes uint64, elapsed time.Duration) {
	if bytes >= minRateSample {
		m.rate = max(float64(bytes)/max(elapsed, time.Microsecond).Seconds(), m.rate*(1-1.0/64))
	}
}

// smooth adds one packet to a recent fraction.
func smooth(fraction float64, hit bool) float64 {
	switch {
	case hit:
		return fraction + (1-fraction)*lossGain
	case fraction < 1e-9: // arithmetic on subnormal numbers is slow
		return 0
	}
	return fraction * (1 - lossGain)
}

// Round sums up the packets with data that were acknowledged or lost in one round trip.
// A round ends when a packet is acknowledged that left after the round began.
type Round struct {
	Start               time.Duration
	Acked, Marked, Lost int           // bytes; Marked is a part of Acked
	MaxInFlight         int           // bytes
	MarkedRTT           time.Duration // the longest of a path that delivered a mark
	MinRTT              time.Duration // over all paths; 0 without a sample

	// When the newest packet left that was marked, and the newest that was lost. They
	// tell whether a signal is older than the sender's last answer to one.
	MarkedSentAt, LostSentAt time.Duration
	// LostInQueue says that a packet was lost on a path whose delay shows a queue.
	LostInQueue bool
}

// EndRound returns the present round and starts the next, if the round is over. Call it
// after DetectLoss.
func (h *History[T]) EndRound(now time.Duration) (r Round, ok bool) {
	if h.latest[0].order <= h.roundEnd {
		return r, false
	}
	r, h.round, h.roundEnd = h.round, Round{Start: now, MaxInFlight: h.InFlight}, h.order
	return r, true
}
