package pathmgr

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// ecnCheck finds out whether ECN-capable packets arrive as such (§8). It tries with pings,
// so no data is at risk on a network that drops them.
type ecnCheck struct {
	echoed bool // the peer reports marks
	on     bool
	tries  int
	nextAt time.Duration
}

// EnableECN notes that the peer reports ECN marks.
func (m *Manager[T]) EnableECN() { m.ecn.echoed = true }

// ECT reports whether packets should be sent as ECN-capable.
func (m *Manager[T]) ECT() bool { return m.ecn.on }

// probeECN sends ECN-capable pings beside data, until one has arrived intact.
func (m *Manager[T]) probeECN(now time.Duration) {
	e := &m.ecn
	if e.on || !e.echoed || m.dataSentAt != now || now < e.nextAt || !m.spendProbe(now) {
		return
	}
	// An ACK tells only whether its highest packet kept ECT, so it must not wait for further ones.
	m.sender.Ping(now, Ping{Slot: m.nextToProbe(true).Slot, ImmediateAck: true, Trial: true, ECT: true})
	e.nextAt = now + timer.Backoff(4*m.history.RTT.Timeout(), 2*e.tries, retryInterval)
	e.tries++
}

// onAcked takes the ACK of an ECN-capable packet. A network that clears ECT may clear CE
// marks too. We would then miss congestion that others see, so we stop using ECN.
func (e *ecnCheck) onAcked(now time.Duration, trial, stripped bool) {
	switch {
	case stripped:
		e.on, e.nextAt = false, now+retryInterval
	case trial:
		e.on, e.tries = true, 0
	}
}
