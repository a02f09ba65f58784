package workload

import "math"

// A Distribution gives the sizes of responses by a few quantiles. Between two of
// them the logarithm of the size is spread evenly. Beyond the first and the last,
// the size is theirs.
type Distribution struct {
	Name      string
	Quantiles []Quantile // in ascending order
}

// A Quantile says that a Fraction of the responses have at most Size bytes.
type Quantile struct {
	Fraction float64
	Size     int
}

// W3 and W4 are workloads of Montazeri, Li, Alizadeh and Ousterhout, "Homa: A
// Receiver-Driven Low-Latency Transport Protocol Using Network Priorities", SIGCOMM
// 2018. Their quantiles were computed from util/dist.cc of the Homa project.
var (
	// W3 is the RPCs of a Google datacenter.
	W3 = Distribution{"W3", []Quantile{
		{0.1, 36}, {0.25, 85}, {0.5, 268}, {0.75, 469}, {0.9, 1755}, {0.95, 5521}, {0.99, 31_013}, {0.999, 356_516},
	}}
	// W4 is a Hadoop cluster at Facebook.
	W4 = Distribution{"W4", []Quantile{
		{0.1, 315}, {0.25, 463}, {0.5, 662}, {0.75, 42_493}, {0.9, 120_373}, {0.95, 273_075}, {0.99, 3_430_822}, {0.999, 10_000_000},
	}}
)

// size returns the quantile at a fraction between 0 and 1.
func (d Distribution) size(fraction float64) int {
	below := Quantile{0, d.Quantiles[0].Size}
	for _, above := range d.Quantiles {
		if fraction < above.Fraction {
			part := (fraction - below.Fraction) / (above.Fraction - below.Fraction)
			return int(math.Round(float64(below.Size) * math.Pow(float64(above.Size)/float64(below.Size), part)))
		}
		below = above
	}
	return below.Size
}

// Mean returns the mean size in bytes.
func (d Distribution) Mean() (mean float64) {
	const steps = 10_000
	for i := range steps {
		mean += float64(d.size((float64(i)+0.5)/steps)) / steps
	}
	return mean
}
