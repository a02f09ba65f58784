package fec

// splitMix is the SplitMix64 generator of Steele, Lea and Flood. Its output is
// part of the wire format.
type splitMix uint64

// splitMixStep is what each value adds to the state.
const splitMixStep = 0x9e3779b97f4a7c15

func (s *splitMix) next() uint64 {
	*s += splitMixStep
	z := uint64(*s)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// below returns a number in [0, n).
func (s *splitMix) below(n int) int {
	return int((s.next() >> 32) * uint64(n) >> 32)
}
