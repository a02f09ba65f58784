package report

import (
	"fmt"
	"math"
)

// maxRepeats is more repeats than anyone would wait for.
const maxRepeats = 1000

// repeatsToDecide estimates how many runs of each transport would settle comparisons
// that are open after that many repeats, if their ratios and their spread stay the
// same. It takes one ratio that becomes clear. If none lies beyond clearFactor, it
// takes all intervals within that factor.
func repeatsToDecide(evidence []Comparison, repeats int) int {
	limit := math.Log(clearFactor)
	for n := repeats; n < maxRepeats; n++ {
		shrink := studentT(n-1) / studentT(repeats-1) * math.Sqrt(float64(repeats)/float64(n))
		allWithin := true
		for _, c := range evidence {
			distance, margin := math.Abs(math.Log(c.Value)), math.Log(c.High/c.Value)*shrink
			if distance > max(limit, margin) {
				return n
			}
			allWithin = allWithin && distance+margin <= limit
		}
		if allWithin {
			return n
		}
	}
	return maxRepeats
}

// advise says how to settle an open case, and how many more repeats that takes.
func advise(evidence []Comparison, repeats int) (advice string, more int) {
	switch needed := repeatsToDecide(evidence, repeats); needed {
	case repeats:
		return fmt.Sprintf(" The two are within a factor of %v, so more repeats would not change this.", clearFactor), 0
	case maxRepeats:
		return fmt.Sprintf(" Even %d repeats would probably not decide it; try a longer --duration.", maxRepeats), 0
	default:
		return fmt.Sprintf(" If these figures hold, --repeats %d would decide it, which is %d more.", needed, needed-repeats), needed - repeats
	}
}
