package fec

import (
	"fmt"
	"math/bits"
)

// parts is a buffer cut into k pieces of equal size.
type parts struct {
	data []byte
	size int
	k    int
}

// cut views message as parts of symbolSize bytes. It panics unless there are 1 to MaxSymbols.
func cut(message []byte, symbolSize int) parts {
	if symbolSize <= 0 || len(message) == 0 || len(message)%symbolSize != 0 || len(message)/symbolSize > MaxSymbols {
		panic(fmt.Sprintf("fec: a message of %d bytes is not 1 to %d symbols of %d bytes", len(message), MaxSymbols, symbolSize))
	}
	return parts{data: message, size: symbolSize, k: len(message) / symbolSize}
}

func (p *parts) at(i int) []byte { return p.data[i*p.size : (i+1)*p.size] }

// A partSet is a set of part numbers below MaxSymbols.
type partSet struct{ lo, hi uint64 }

// below returns the set of the first n parts. In Go a shift by 64 or more gives 0, so a full
// word needs no special case.
func below(n int) partSet { return partSet{1<<n - 1, 1<<max(n-64, 0) - 1} }

// only returns the set that holds just part i. One of the two shifts is by 64 or more.
func only(i int) partSet { return partSet{1 << i, 1 << uint(i-64)} }

func (s partSet) xor(t partSet) partSet { return partSet{s.lo ^ t.lo, s.hi ^ t.hi} }
func (s partSet) and(t partSet) partSet { return partSet{s.lo & t.lo, s.hi & t.hi} }
func (s partSet) empty() bool           { return s == partSet{} }
func (s partSet) has(i int) bool        { return !s.and(only(i)).empty() }
func (s partSet) len() int              { return bits.OnesCount64(s.lo) + bits.OnesCount64(s.hi) }

// flip adds part i if it is absent and removes it if it is present.
func (s *partSet) flip(i int) { *s = s.xor(only(i)) }

// first returns the lowest member of a set that is not empty.
func (s partSet) first() int {
	if s.lo != 0 {
		return bits.TrailingZeros64(s.lo)
	}
	return 64 + bits.TrailingZeros64(s.hi)
}

// all yields the members in increasing order.
func (s partSet) all(yield func(int) bool) {
	for half, word := range [...]uint64{s.lo, s.hi} {
		for ; word != 0; word &= word - 1 {
			if !yield(64*half + bits.TrailingZeros64(word)) {
				return
			}
		}
	}
}
