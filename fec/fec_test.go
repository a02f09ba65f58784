package fec

import (
	"bytes"
	"encoding/hex"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// TestMain fixes the properties' seed; -rapid.seed overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func randomBytes(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// makeSymbols returns buffers that are not zeroed, like a sender's.
func makeSymbols(n, size int) [][]byte {
	p := parts{bytes.Repeat([]byte{0xa5}, n*size), size, n}
	symbols := make([][]byte, n)
	for i := range symbols {
		symbols[i] = p.at(i)
	}
	return symbols
}

func encode(code Code, message []byte, size int, first uint32, n int) [][]byte {
	symbols := makeSymbols(n, size)
	code.Encode(symbols, message, first)
	return symbols
}

// drawMessage draws a message and its symbol size.
func drawMessage(t *rapid.T) (message []byte, size int) {
	k := rapid.OneOf(rapid.IntRange(1, MaxSymbols), rapid.IntRange(60, MaxSymbols)).Draw(t, "k")
	size = rapid.OneOf(rapid.IntRange(1, 200), rapid.SampledFrom([]int{1408, 1409, 8960})).Draw(t, "size")
	return randomBytes(rapid.Byte().Draw(t, "seed"), k*size), size
}

func TestNames(t *testing.T) {
	for id := range 256 {
		code, ok := ByID(byte(id))
		require.Equal(t, id <= MaxDegree, ok)
		if ok {
			assert.EqualValues(t, id, code.ID())
			assert.Equal(t, id == 0, code.Systematic())
		}
	}
	code, _ := ByID(5)
	assert.True(t, code == LT(5))
	assert.Equal(t, "LT(5)", code.String())
	assert.Equal(t, "GF(256)", Default().String())
}

func TestDegreeOutOfRange(t *testing.T) {
	for _, degree := range []int{-1, 0, MaxDegree + 1, 256, 261} {
		code := LT(degree)
		_, ok := ByID(code.ID())
		assert.False(t, ok, code)
		assert.Panics(t, func() { code.NewDecoder(make([]byte, 1), 1) })
		assert.Panics(t, func() { encode(code, make([]byte, 1), 1, 0, 1) })
	}
}

func TestBadShape(t *testing.T) {
	for _, code := range []Code{Default(), LT(5)} {
		for _, shape := range [][2]int{{0, 1}, {4, 0}, {5, 2}, {MaxSymbols + 1, 1}} {
			message, size := make([]byte, shape[0]), shape[1]
			assert.Panics(t, func() { code.NewDecoder(message, size) }, shape)
			assert.Panics(t, func() { encode(code, message, size, 0, 1) }, shape)
		}
		assert.PanicsWithValue(t, "fec: symbols of 1 and 2 bytes in one call", func() {
			code.Encode([][]byte{{0}, {0, 0}}, []byte{1, 2}, 0)
		})
		assert.NotPanics(t, func() { code.Encode(nil, []byte{1}, 0) })
	}
}

func TestSinglePartIsCopied(t *testing.T) {
	message := []byte("one part")
	for _, code := range []Code{Default(), LT(1), LT(4), LT(MaxDegree)} {
		for _, index := range []uint32{0, 1, 2, 500, math.MaxUint32} {
			assert.Equal(t, message, encode(code, message, len(message), index, 1)[0])
			out := make([]byte, len(message))
			assert.Zero(t, code.NewDecoder(out, len(out)).Add(index, message))
			assert.Equal(t, message, out)
		}
	}
}

// TestGoldenSymbols pins the wire format to the examples in docs/codes.md.
func TestGoldenSymbols(t *testing.T) {
	message := []byte("CloudBurst sends coded symbols!!")
	for _, golden := range []struct {
		code   Code
		index  uint32
		symbol string
	}{
		{Default(), 1, "64427572"},
		{Default(), 8, "612d525e"},
		{Default(), 9, "7fa7d180"},
		{Default(), 135, "9b31396e"},
		{Default(), 136, "e770eac8"},
		{Default(), 4294967295, "ab7a1412"},
		{LT(1), 0, "6c732121"},
		{LT(3), 0, "737e6473"},
		{LT(3), 1, "6f77266f"},
		{LT(5), 0, "674c363c"},
		{LT(5), 1, "4f1e0d0b"},
		{LT(5), 4294967295, "184a7431"},
	} {
		symbol := encode(golden.code, message, 4, golden.index, 1)[0]
		assert.Equal(t, golden.symbol, hex.EncodeToString(symbol), "%v symbol %d", golden.code, golden.index)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	message := randomBytes(1, fullParts*fullSize)
	out := make([]byte, len(message))
	dst := makeSymbols(2*fullParts, fullSize)
	for _, code := range []Code{Default(), LT(5)} {
		// The race detector makes pools drop items at random, so take the best.
		fewest := math.Inf(1)
		for try := 0; try < 200 && fewest > 0; try++ {
			fewest = min(fewest, testing.AllocsPerRun(1, func() {
				code.Encode(dst[:fullParts+16], message, 16)
				d := code.NewDecoder(out, fullSize)
				for i, symbol := range dst[:fullParts+16] {
					d.Add(uint32(16+i), symbol)
				}
				d.Release()
			}))
		}
		assert.Zero(t, fewest, code)
	}
}
