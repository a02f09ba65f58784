package paths

import (
	"cmp"
	"math/bits"
	"time"
)

const (
	// lossPenalty is the delay, in round trips, that is charged for a path
	// losing every packet. A loss costs far more than its repair's round trip,
	// because it is the whole message that waits.
	lossPenalty = 32
	// A path is bad if its loss rate is above badLoss and also badFactor times the mean of
	// the others, or if it has been down for badAfter plus four round trips.
	badLoss   = 0.05
	badFactor = 4
	badAfter  = 50 * time.Millisecond
)

// Mask is a set of slots: bit i stands for slot i.
type Mask uint32

// Has reports whether slot is in the set.
func (m Mask) Has(slot int) bool { return m>>slot&1 != 0 }

// Len returns the size of the set.
func (m Mask) Len() int { return bits.OnesCount32(uint32(m)) }

// Set is the paths to one peer, by slot. It has at most 32 slots; an unused one is nil.
type Set []*Path

// Share is a number of packets for one path.
type Share struct {
	Slot    int
	Packets int
}

// Load describes packets that need paths.
type Load struct {
	Packets   int
	Width     int           // the most paths to use; at least 1
	PerPacket time.Duration // how much each packet in flight delays the next on its path
	RTT       time.Duration // the typical round trip, by which losses and marks are turned into delay
	Avoid     Mask          // paths to use only if no other is up
	Apart     bool          // the packets are copies: one for each path, and no more than Width
}

// All returns the slots in use.
func (s Set) All() (all Mask) {
	for i, p := range s {
		if p != nil {
			all |= 1 << i
		}
	}
	return all
}

// candidates returns the paths that are up, or all paths if none is. It leaves out those to
// avoid, unless that would leave none.
func (s Set) candidates(avoid Mask) Mask {
	var usable Mask
	for i, p := range s {
		if p != nil && p.up {
			usable |= 1 << i
		}
	}
	if usable == 0 {
		usable = s.All()
	}
	return cmp.Or(usable&^avoid, usable)
}

// Deal gives each packet to the path on which it should arrive first, and
// appends the shares, the best path's first. It appends none if the set is empty.
func (s Set) Deal(shares []Share, load Load) []Share {
	var (
		slots [32]int
		costs [32]time.Duration
		dealt [32]int
		n     int
	)
	// Keep the cheapest paths, in order.
	width := min(load.Width, load.Packets, len(slots))
	for rest := s.candidates(load.Avoid); rest != 0 && width > 0; rest &= rest - 1 {
		slot := bits.TrailingZeros32(uint32(rest))
		p := s[slot]
		cost := p.rtt + time.Duration(p.InFlight)*load.PerPacket + time.Duration((p.loss*lossPenalty+p.marks)*float64(load.RTT))
		if n == width && cost >= costs[n-1] {
			continue
		}
		n = min(n+1, width)
		i := n - 1
		for ; i > 0 && costs[i-1] > cost; i-- {
			slots[i], costs[i] = slots[i-1], costs[i-1]
		}
		slots[i], costs[i] = slot, cost
	}
	if n == 0 || load.Apart {
		for _, slot := range slots[:n] {
			shares = append(shares, Share{slot, 1})
		}
		return shares
	}
	for range load.Packets {
		best := 0
		for i := 1; i < n; i++ {
			if costs[i] < costs[best] {
				best = i
			}
		}
		dealt[best]++
		costs[best] += max(load.PerPacket, 1)
	}
	for i := 0; i < n && dealt[i] > 0; i++ {
		shares = append(shares, Share{slots[i], dealt[i]})
	}
	return shares
}

// Scout returns a path to probe: one that is up and idle, and has gone longest without an RTT
// sample. Without probes, a path that once looked slow would get no packet that could show
// it to be fast again.
func (s Set) Scout(now time.Duration) (slot int, ok bool) {
	var stalest *Path
	for i, p := range s {
		if p != nil && p.up && p.InFlight == 0 && p.stale(now) && (stalest == nil || p.sampled < stalest.sampled) {
			slot, stalest = i, p
		}
	}
	return slot, stalest != nil
}

// Bad returns the paths that a fresh source port would probably beat.
func (s Set) Bad(now time.Duration) (bad Mask) {
	var total float64
	var up int
	for _, p := range s {
		if p != nil && p.up {
			total += p.loss
			up++
		}
	}
	for i, p := range s {
		switch {
		case p == nil:
		case !p.up && now-p.downSince > badAfter+4*p.rtt,
			p.up && up > 1 && p.loss > badLoss && p.loss > badFactor*(total-p.loss)/float64(up-1):
			bad |= 1 << i
		}
	}
	return bad
}
