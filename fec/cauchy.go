package fec

// Default returns the systematic code over GF(256). The first k symbols are
// the parts, so a message that loses nothing costs no decoding. Any k of the
// first k+128 symbols rebuild the message; later symbols are pseudo-random
// combinations, of which k suffice about 255 times in 256.
func Default() Code { return cauchyCode{} }

type cauchyCode struct{}

func (cauchyCode) ID() byte         { return 0 }
func (cauchyCode) String() string   { return "GF(256)" }
func (cauchyCode) Systematic() bool { return true }
func (cauchyCode) sealed()          {}

func (cauchyCode) Encode(dst [][]byte, message []byte, first uint32) {
	if len(dst) == 0 {
		return
	}
	p := cut(message, commonSize(dst))
	k, firstRepair := uint32(p.k), len(dst)
	for i, symbol := range dst {
		if index := first + uint32(i); index < k || k == 1 {
			copy(symbol, p.at(int(index%k)))
		} else {
			clear(symbol)
			firstRepair = min(firstRepair, i)
		}
	}
	// Each part is added to all repairs while it is in the processor's cache.
	for j := range p.k {
		for i := firstRepair; i < len(dst); i++ {
			if index := first + uint32(i); index >= k {
				addScaled(dst[i], coefficient(index-k, j), p.at(j))
			}
		}
	}
}

// A Cauchy matrix needs a distinct field element for each row and each column. Part j
// uses element j, and row i uses element cauchyOrigin+i.
const (
	cauchyOrigin = MaxSymbols
	cauchyRows   = 256 - cauchyOrigin
)

var cauchyMatrix = makeCauchyMatrix()

// makeCauchyMatrix returns the matrix 1/(x+y), scaled so that its first row and column are all
// ones. Scaling keeps every square submatrix invertible.
func makeCauchyMatrix() (c [cauchyRows][MaxSymbols]byte) {
	for i := range byte(cauchyRows) {
		for j := range byte(MaxSymbols) {
			c[i][j] = div(mul(cauchyOrigin^i, cauchyOrigin^j), mul(cauchyOrigin, cauchyOrigin^i^j))
		}
	}
	return c
}

// coefficient returns the weight of a part in a repair. A repair's row is its index minus k.
func coefficient(row uint32, part int) byte {
	switch {
	case row < cauchyRows:
		return cauchyMatrix[row][part]
	case part == 0:
		return 1
	}
	random := splitMix(row) + splitMix(part/8)*splitMixStep // skips the values for earlier parts
	return byte(random.next() >> (part % 8 * 8))
}
