package schedule

import (
	"math"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
)

const (
	// longRTT is the round trip from which a loss takes so long to repair that every message
	// gets repairs in advance.
	longRTT = 2 * time.Millisecond
	// staleAfter is how long a session trusts paths that carry no data.
	staleAfter = time.Second
	// minRisk is added to the measured loss rate, which rests on few packets. A measured rate
	// under an eighth of it counts as none.
	minRisk = 0.01
	maxRisk = 0.25
	// margin is the standard deviations of loss that repairs cover. About one burst in a
	// thousand then falls short.
	margin = 3.2
	// cheapRepair is the number of symbols from which one repair costs too little to be saved.
	cheapRepair = 32
)

// Risk estimates the chance that a session's next packet will not arrive in time.
type Risk struct {
	Net    *recovery.Measurements
	Alarm  *pathmgr.Alarm
	Always bool // never trust the paths
}

// High reports whether the session has reason to expect a costly loss: the round trip is long,
// or this session or another of the endpoint has lately seen loss.
func (r *Risk) High(now time.Duration) bool {
	return r.Net.Loss >= minRisk/8 || r.Alarm.On(now) || r.Net.RTT.Min() >= longRTT || r.Always
}

// Loss returns the fraction of packets that repairs should cover. It is 0 while the session
// trusts its paths: the risk is not High, and data has lately got through.
func (r *Risk) Loss(now time.Duration) float64 {
	if !r.High(now) && now-r.Net.DeliveredAt < staleAfter {
		return 0
	}
	return min(r.Net.Loss+minRisk, maxRisk)
}

// repairsFor returns how many symbols beyond n are needed for n to arrive, nearly always,
// when the given fraction is lost.
func repairsFor(n int, loss float64) int {
	expected := float64(n) * loss / (1 - loss)
	return max(int(math.Ceil(expected+margin*math.Sqrt(expected))), min(n/cheapRepair, 1))
}
