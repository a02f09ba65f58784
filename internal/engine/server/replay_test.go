package server

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cloudburst/cloudburst/internal/engine"
)

func TestIDWindowRemembersItsSpanAndRefusesWhatIsOlder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			w    idWindow
			next uint64
		)
		used := make(map[uint64]bool)
		steps := rapid.OneOf(rapid.Int64Range(-5, 5), rapid.Int64Range(-2*engine.OpenSpan, 2*engine.OpenSpan), rapid.Just[int64](1<<40))
		for _, step := range rapid.SliceOf(steps).Draw(t, "steps") {
			if id := uint64(max(0, int64(next)+step)); !w.used(id) {
				w.use(id)
				used[id], next = true, max(next, id+1)
			}
			for id := next - min(next, engine.OpenSpan+2); id < next+2; id++ {
				if want := used[id] || id+engine.OpenSpan < next; w.used(id) != want {
					t.Fatalf("used(%d) is not %t, with next %d", id, want, next)
				}
			}
		}
	})
}

func TestTimeWaitTableStopsEveryOldCookie(t *testing.T) {
	for _, gap := range []time.Duration{0, time.Microsecond, 10 * time.Millisecond} {
		const sessions = 2 * maxTimeWait
		var g timeWaitTable
		for id := range uint64(sessions) {
			g.add(time.Duration(id)*gap, id)
		}
		require.LessOrEqual(t, len(g.older)+len(g.newer), maxTimeWait)
		for id := range uint64(sessions) {
			// A session's cookies were issued before it ended.
			if !g.has(id) && !g.tooOld(time.Duration(id)*gap) {
				t.Fatalf("with gap %v, session %d could come back", gap, id)
			}
		}
		require.False(t, g.has(sessions))
		require.False(t, g.tooOld(sessions*gap+1), "a fresh cookie")
	}
}

func TestTimeWaitTableForgetsOnceCookiesHaveExpired(t *testing.T) {
	var g timeWaitTable
	require.False(t, g.tooOld(0))
	g.add(0, 1)
	g.add(cookieLifetime, 2)
	require.True(t, g.has(1))
	g.add(cookieLifetime+1, 3)
	g.add(2*cookieLifetime+2, 4)
	require.False(t, g.has(1))
	require.True(t, g.has(3))
}
