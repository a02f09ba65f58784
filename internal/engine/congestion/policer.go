package congestion

import "time"

const (
	// An epoch has at least epochBytes of events, and two round trips.
	epochBytes = 32 * Segment
	// An epoch is lossy above heavyLoss, and clean below lightLoss; both count
	// from the loss that no rate has cured.
	heavyLoss = 0.15
	lightLoss = 0.05
	// A policer passes the same rate however we slow down. If what gets through has
	// fallen by a factor of inVain and loss goes on, it is not of our making.
	inVain = 3
	// leastRate keeps a session probing: four packets a second.
	leastRate = 4 * Segment
	// restTime is the idle time that doubles the rate.
	restTime = 50 * time.Millisecond
)

// policer holds the rate down to what gets through, when loss stays heavy
// although the window has had its say. The least window is still 230 Mbit/s
// over 100 µs, and a rate limit or a crowd of senders may allow far less.
type policer struct {
	rate         float64 // 0 unless engaged
	baseline     float64 // loss that does not depend on our rate
	loss         float64 // smoothed over epochs
	passed       float64 // the highest rate that got through under our limit, lately
	lossy, clean int     // epochs in a row

	// The epoch.
	after      uint64 // packets up to this order left before it
	start      time.Duration
	got, spent int  // bytes that arrived, and that have a event
	held       bool // the sender had more than it could send
}

func (p *policer) engaged() bool { return p.rate > 0 }

func (p *policer) limit(rate float64) float64 {
	if p.engaged() {
		return min(rate, p.rate)
	}
	return rate
}

func (p *policer) arrived(packet Packet, wasLate bool) {
	if packet.Order > p.after {
		if p.got += packet.Size; !wasLate {
			p.spent += packet.Size
		}
	}
}

func (p *policer) missed(packet Packet) {
	if packet.Order > p.after {
		p.spent += packet.Size
	}
}

// update ends the epoch if it is over, and reports whether that lowered the rate.
func (p *policer) update(now time.Duration, n *Network) (lowered bool) {
	span := now - p.start - n.RTT // its first event took a round trip
	if p.spent < epochBytes || span <= n.RTT {
		return false
	}
	loss, delivered := 1-float64(p.got)/float64(p.spent), float64(p.got)/span.Seconds()
	p.loss += (max(loss, 0) - p.loss) / 4
	p.baseline = min(p.baseline, p.loss+lightLoss)
	if p.engaged() && loss < 0.75 { // else the limit was still far too high
		p.passed = max(delivered, p.passed*(1-1.0/64))
	}
	switch {
	case loss < p.baseline+lightLoss:
		p.lossy, p.clean = 0, p.clean+1
		if p.rate *= 1 + float64(p.clean*p.clean)/32; p.rate > 4*delivered {
			p.rate, p.passed = 0, 0 // it holds nothing back
		}
	case p.engaged() && (inVain*delivered < p.passed || p.rate == leastRate) && loss < 0.9:
		p.rate, p.passed, p.baseline, p.lossy = 0, 0, p.loss, 0
	case loss < p.baseline+heavyLoss || !p.held:
		p.lossy, p.clean = 0, 0
		p.rate *= 1 - lightLoss
	default:
		// One lossy epoch alone is an outage or an incast.
		if p.lossy, p.clean = p.lossy+1, 0; p.lossy > 1 || p.engaged() {
			sent := float64(p.spent) / span.Seconds()
			p.rate, lowered = max(delivered/(1-p.baseline), sent/16, leastRate), true
		}
	}
	p.after, p.start, p.got, p.spent, p.held = n.Sent, now, 0, 0, false
	return lowered
}

// rest takes an idle time out of the epoch, and lets the rate recover.
func (p *policer) rest(idle time.Duration) {
	p.start += idle
	if p.rate *= 1 + float64(idle)/float64(restTime); p.rate > 1e11 {
		p.rate, p.passed = 0, 0
	}
}
