package fec

import (
	"encoding/binary"
	"math/bits"
)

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
	if p.k > 1 {
		encodeParts(dst, p, first)
		return
	}
	for _, symbol := range dst {
		copy(symbol, message)
	}
}

// encodeParts encodes a message of several parts. It is a function of its own because its
// stack frame is large, and a message of one part should not make a goroutine's stack grow.
func encodeParts(dst [][]byte, p parts, first uint32) {
	var batch [maxBlock]repair
	repairs := batch[:0]
	for i, symbol := range dst {
		index := first + uint32(i)
		if index < uint32(p.k) {
			copy(symbol, p.at(int(index)))
			continue
		}
		row := index - uint32(p.k)
		if row%maxBlock == 0 {
			addRepairs(repairs, p, below(p.k))
			repairs = repairs[:0]
		}
		clear(symbol)
		repairs = append(repairs, repair{row, symbol})
	}
	addRepairs(repairs, p, below(p.k))
}

// A repair is a symbol that combines all parts. Its row is its index minus k.
type repair struct {
	row  uint32
	data []byte
}

// A Cauchy matrix needs a distinct field element for each row and each column. Part j
// uses element j, and row i uses element cauchyOrigin+i.
const (
	cauchyOrigin = MaxSymbols
	cauchyRows   = 256 - cauchyOrigin
)

// The Cauchy matrix 1/(x+y) is scaled so that its first row and column are all
// ones. Scaling keeps every square submatrix invertible.
func rowScale(row byte) byte  { return div(cauchyOrigin^row, cauchyOrigin) }
func partScale(part int) byte { return cauchyOrigin ^ byte(part) }

// coefficients holds the weight of each part in one repair.
type coefficients [MaxSymbols]byte

// fill computes a row's weights, at least for the given parts.
func (c *coefficients) fill(row uint32, wanted partSet) {
	if row < cauchyRows {
		x, scale := cauchyOrigin^byte(row), rowScale(byte(row))
		for j := range wanted.all {
			c[j] = div(mul(scale, partScale(j)), x^byte(j))
		}
		return
	}
	random := splitMix(row)
	for j := 0; wanted.and(below(j)) != wanted; j += 8 {
		binary.LittleEndian.PutUint64(c[j:], random.next())
	}
	c[0] = 1
}

// addRepairs adds to each repair what the known parts contribute to it. On
// zeroed repairs with all parts known, that encodes; on received repairs, it
// leaves what the unknown parts contribute. Repairs are in increasing row order.
func addRepairs(repairs []repair, p parts, known partSet) {
	for len(repairs) > 0 {
		first := repairs[0].row
		n := 1
		for n < len(repairs) && repairs[n].row/maxBlock == first/maxBlock {
			n++
		}
		// The rows lie in one aligned block of 1<<levels. Both costs estimate
		// passes of a vector kernel over one symbol.
		levels := bits.Len32(first ^ repairs[n-1].row)
		if first < cauchyRows && (p.k+1<<levels)*(levels+1) < known.len()*n {
			addByTransform(repairs[:n], levels, p, known)
		} else {
			addDirectly(repairs[:n], p, known)
		}
		repairs = repairs[n:]
	}
}

func addDirectly(repairs []repair, p parts, known partSet) {
	var c coefficients
	for _, r := range repairs {
		c.fill(r.row, known)
		for j := range known.all {
			addScaled(r.data, c[j], p.at(j))
		}
	}
}
