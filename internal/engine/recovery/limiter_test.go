package recovery

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestSilentPeersLeaveHalfOfTheProbesToLiveOnes(t *testing.T) {
	var r ProbeLimiter
	require.True(t, r.take(0, probeBurst/2, false))
	require.False(t, r.take(0, 1, false))
	require.True(t, r.take(0, probeBurst/2, true))
	require.False(t, r.take(0, 1, true))
	require.True(t, r.take(probeGap, 1, true))
}

func TestOnlyManyTimeoutsOfManySessionsStretchThem(t *testing.T) {
	slack := func(sessions, timeouts int, silence, after time.Duration) time.Duration {
		var r ProbeLimiter
		r.Share(sessions, time.Minute)
		for range timeouts {
			r.timedOut(0, silence)
		}
		return r.Slack(after)
	}
	require.Equal(t, 100*sessionSlack, slack(fewSessions+100, 10_000, 0, 0))
	require.Zero(t, slack(fewSessions, 10_000, 0, 0))
	require.Zero(t, slack(fewSessions+100, timeoutBurst, 0, 0))
	require.Zero(t, slack(fewSessions+100, 10_000, freshSilence, 0), "peers that are gone")
	require.Zero(t, slack(fewSessions+100, 10_000, 0, 200*sessionSlack), "it passes")
}
