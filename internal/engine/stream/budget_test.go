package stream

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

const testLimit, testPiece = 64 << 20, 4 << 10

func TestGreedyClientsSettleAtEqualShares(t *testing.T) {
	whole := NewBudget(testLimit)
	first := whole.Share()
	for !first.scarce() {
		first.charge(testPiece)
	}
	assert.InDelta(t, testLimit/2, first.Used(), testPiece)

	// Each client's application reads a piece, and it sends more unless its windows have shrunk.
	shares := []*Budget{first, whole.Share(), whole.Share()}
	for range testLimit / testPiece {
		for _, share := range shares {
			if share.charge(-int(min(share.Used(), testPiece))); !share.scarce() {
				share.charge(2 * testPiece)
			}
		}
	}
	for _, share := range shares {
		assert.InEpsilon(t, testLimit/4, share.Used(), 0.01)
	}
}

func TestAHoarderLeavesRoomForOthers(t *testing.T) {
	whole := NewBudget(testLimit)
	hoarder, other := whole.Share(), whole.Share()
	for hoarder.fits(testPiece) {
		hoarder.charge(testPiece)
	}
	assert.InDelta(t, testLimit*7/8, whole.Used(), testPiece)
	assert.False(t, other.scarce())
	assert.True(t, other.fits(4<<20))
	assert.False(t, other.fits(testLimit/8+1))
}
