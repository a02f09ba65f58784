package sweepmap

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMapKeepsLiveEntriesAtBoundedCost(t *testing.T) {
	const puts, live = 10_000, 100
	var m Map[int, int]
	checks := 0
	for now := 1; now <= puts; now++ {
		m.Put(now, now, func(born int) bool { checks++; return now-born >= live })
		require.LessOrEqual(t, m.Len(), 2*live+minSweep)
		oldest := max(1, now-live+1)
		require.Equal(t, oldest, m.Get(oldest))
	}
	require.Less(t, checks, 2*puts)
	m.Delete(puts)
	require.Zero(t, m.Get(puts))
}
