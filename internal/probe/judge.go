package probe

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// falseAlarm bounds the chance that a run calls any port lossy, or any slow,
	// when all are alike.
	falseAlarm = 0.001

	// An answer is late if it takes half as long again as the best ports' median or
	// p90, and lateMargin more. A slow port has at least slowShare of its answers late.
	lateMargin = 500 * time.Microsecond
	slowShare  = 0.1
)

// A tally counts the exchanges in which something happened.
type tally struct{ hits, of int }

func (t tally) share() float64 { return float64(t.hits) / float64(max(t.of, 1)) }
func (t tally) all() bool      { return t.hits == t.of }

func losses(exchanges []*exchange) tally {
	return tally{len(exchanges) - len(roundTrips(exchanges)), len(exchanges)}
}

func lateness(exchanges []*exchange, limit time.Duration) tally {
	rtts := roundTrips(exchanges)
	inTime, _ := slices.BinarySearch(rtts, limit+1)
	return tally{len(rtts) - inTime, len(rtts)}
}

// roundTrips returns those of the answered exchanges, sorted.
func roundTrips(exchanges []*exchange) []time.Duration {
	var rtts []time.Duration
	for _, e := range exchanges {
		if e.answered {
			rtts = append(rtts, e.rtt)
		}
	}
	slices.Sort(rtts)
	return rtts
}

func quantile(sorted []time.Duration, q float64) time.Duration {
	if len(sorted) == 0 {
		return 0
	}
	return sorted[int(q*float64(len(sorted)-1))]
}

// judge compares each port's timed exchanges with those of the best ports, and
// returns its faults. The median port is no yardstick: one bad spine in four
// touches 7 ports in 16, because the two directions are hashed apart.
func judge(ports [][]*exchange) [][]Fault {
	live := slices.DeleteFunc(slices.Clone(ports), func(port []*exchange) bool { return losses(port).all() })
	_, reliable := best(live, func(port []*exchange) float64 { return losses(port).share() })
	chosen, quick := best(live, func(port []*exchange) float64 {
		if losses(port).all() {
			return math.Inf(1)
		}
		return float64(quantile(roundTrips(port), 0.9))
	})
	usualLoss, level := losses(reliable), falseAlarm/float64(len(ports))
	slowBeyond := func(q float64) func(port []*exchange) bool {
		limit := quantile(roundTrips(chosen), q)*3/2 + lateMargin
		usual := lateness(quick, limit)
		return func(port []*exchange) bool {
			late := lateness(port, limit)
			return late.share() >= slowShare && late.exceeds(usual, level/2)
		}
	}
	slowByMedian, slowByP90 := slowBeyond(0.5), slowBeyond(0.9)

	faults := make([][]Fault, len(ports))
	for i, port := range ports {
		if lost := losses(port); lost.all() {
			faults[i] = append(faults[i], Dead)
		} else if lost.exceeds(usualLoss, level) {
			faults[i] = append(faults[i], Lossy)
		}
		// Amid jitter half of the best ports' own answers may be late by their median.
		if slowByMedian(port) || slowByP90(port) {
			faults[i] = append(faults[i], Slow)
		}
	}
	return faults
}

// best picks the quarter of the ports that cost least in their even exchanges,
// and returns those and their odd ones. Only the odd ones are a fair sample: the
// even ones owe their place to luck as well.
func best(ports [][]*exchange, cost func([]*exchange) float64) (even, odd []*exchange) {
	type candidate struct {
		halves [2][]*exchange
		cost   float64
	}
	candidates := make([]candidate, len(ports))
	for i, port := range ports {
		c := &candidates[i]
		for n, e := range port {
			c.halves[n%2] = append(c.halves[n%2], e)
		}
		c.cost = cost(c.halves[0])
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.cost, b.cost) })
	for _, c := range candidates[:(len(ports)+3)/4] {
		even, odd = append(even, c.halves[0]...), append(odd, c.halves[1]...)
	}
	return even, odd
}

// exceeds reports whether t's share is at least twice the usual one, and higher
// than chance explains at the given level.
func (t tally) exceeds(usual tally, level float64) bool {
	return t.share() >= 2*usual.share() && fisher(t, usual) < level
}

// fisher is Fisher's exact test, one-sided: the chance that a gets this many of
// all the hits or more, if they fall on a and b at random.
func fisher(a, b tally) float64 {
	hits, chance := a.hits+b.hits, 0.0
	for k := a.hits; k <= min(hits, a.of); k++ {
		chance += math.Exp(logChoose(a.of, k) + logChoose(b.of, hits-k) - logChoose(a.of+b.of, hits))
	}
	return chance
}

func logChoose(n, k int) float64 {
	logFactorial := func(n int) float64 {
		v, _ := math.Lgamma(float64(n + 1))
		return v
	}
	return logFactorial(n) - logFactorial(k) - logFactorial(n-k)
}
