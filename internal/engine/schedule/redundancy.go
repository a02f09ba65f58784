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
	// trustTime is how long a session trusts paths that carry no data.
	trustTime = time.Second
	// A session is busy once it has sent for busyGap without a pause of that length.
	busyGap = 4 * recovery.LongAckDelay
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

	sentAt    time.Duration // when symbols last left
	busySince time.Duration // when they began to leave without a pause of busyGap
}

// high reports whether the session has reason to expect a costly loss: the round trip is long,
// or this session or another of the endpoint has lately seen loss.
func (r *Risk) high(now time.Duration) bool {
	return r.Net.Loss >= minRisk/8 || r.Alarm.On(now) || r.Net.RTT.Min() >= longRTT || r.Always
}

// Loss returns the fraction of packets that repairs should cover. It is 0 while the session
// trusts its paths: the risk is not high, and data has lately got through.
func (r *Risk) Loss(now time.Duration) float64 {
	if !r.high(now) && now-r.Net.DeliveredAt < trustTime {
		return 0
	}
	return min(r.Net.Loss+minRisk, maxRisk)
}

// OnSend notes that symbols leave, and reports whether the peer may delay their ACK for long.
//
// A long delay saves a packet if the ACK can then leave with the next message, but it also
// delays the repair of a loss. So it pays only in a busy session that expects no loss.
func (r *Risk) OnSend(now time.Duration) (delayAck bool) {
	if now-r.sentAt > busyGap {
		r.busySince = now
	}
	r.sentAt = now
	return now-r.busySince > busyGap && !r.high(now)
}

// repairsFor returns how many symbols beyond n are needed for n to arrive, nearly always,
// when the given fraction is lost.
func repairsFor(n int, loss float64) int {
	expected := float64(n) * loss / (1 - loss)
	return max(int(math.Ceil(expected+margin*math.Sqrt(expected))), min(n/cheapRepair, 1))
}
