package fec

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestFieldMatchesKernels(t *testing.T) {
	elements, products := make([]byte, 256), make([]byte, 256)
	for i := range elements {
		elements[i] = byte(i)
	}
	for _, a := range elements {
		setScaled(products, a, elements)
		for b, product := range products {
			if mul(a, byte(b)) != product || b != 0 && div(product, byte(b)) != a {
				t.Fatalf("%d × %d is %d in the kernels and %d here", a, b, product, mul(a, byte(b)))
			}
		}
	}
}

func TestFirstRepairIsParity(t *testing.T) {
	assert.Equal(t, [][]byte{{1}, {2}, {4}, {7}}, encode(Default(), []byte{1, 2, 4}, 1, 0, 4))
}

func TestBatchEqualsSingleSymbols(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		message, size := drawMessage(t)
		first := rapid.OneOf(rapid.Uint32Range(0, 300), rapid.Uint32Range(60, 256), rapid.Uint32Min(math.MaxUint32-40)).Draw(t, "first")
		for i, symbol := range encode(Default(), message, size, first, rapid.IntRange(1, 150).Draw(t, "n")) {
			require.Equal(t, encode(Default(), message, size, first+uint32(i), 1)[0], symbol, "symbol %d", i)
		}
	})
}

// checkAnyK feeds k distinct symbols out of the first k+repairs, shuffled and
// with duplicates.
func checkAnyK(t require.TestingT, message []byte, size, repairs int, random *rand.Rand) {
	k := len(message) / size
	symbols := encode(Default(), message, size, 0, k+repairs)
	out := bytes.Repeat([]byte{0x5a}, len(message))
	d := Default().NewDecoder(out, size)
	defer d.Release()
	order := random.Perm(len(symbols))[:k]
	for n, i := range order {
		require.Equal(t, k-n-1, d.Add(uint32(i), symbols[i]))
		again := order[random.IntN(n+1)]
		require.Equal(t, k-n-1, d.Add(uint32(again), symbols[again]))
	}
	require.Equal(t, message, out)
}

func TestAnyKSymbolsDecode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		message, size := drawMessage(t)
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "order"), 0))
		checkAnyK(t, message, size, rapid.IntRange(0, cauchyRows).Draw(t, "repairs"), random)
	})
}

func TestEveryPartCountDecodes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for k := 1; k <= MaxSymbols; k++ {
		for _, repairs := range []int{0, 1, 16, cauchyRows} {
			checkAnyK(t, randomBytes(byte(k), k*65), 65, repairs, random)
		}
	}
}

// Pseudo-random rows are sometimes dependent. The decoder must then ask for
// more, keep the useful ones, and still get the message right.
func TestRandomRows(t *testing.T) {
	const k, size, trials = 6, 3, 5000
	message, out := randomBytes(1, k*size), make([]byte, k*size)
	random := rand.New(rand.NewPCG(3, 4))
	extra := 0
	for range trials {
		d := Default().NewDecoder(out, size)
		need, added := k, 0
		for _, i := range random.Perm(k)[:random.IntN(k-1)] {
			need = d.Add(uint32(i), message[i*size:][:size])
			added++
		}
		for ; need > 0; added++ {
			index := k + cauchyRows + random.Uint32N(1<<31)
			need = d.Add(index, encode(Default(), message, size, index, 1)[0])
		}
		d.Release()
		require.Equal(t, message, out)
		extra += added - k
	}
	assert.InDelta(t, trials/255, extra, 12)
}
