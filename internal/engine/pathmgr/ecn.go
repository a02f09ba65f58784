package pathmgr

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// ecnCheck finds out whether ECN-capable packets arrive as such (§8). It tries with pings,
// so no data is at risk on a network that drops them.
type ecnCheck struct {
	echoed   bool // the peer reports marks
	on       bool
	stripped bool // a packet has lost its ECT since the latest trial left
	tries    int
	nextAt   time.Duration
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
	for _, share := range m.Best(2, 0) {
		m.sender.Ping(now, Ping{Slot: share.Slot, ImmediateAck: true, Trial: true, ECT: true}) // an ACK tells only of its highest packet
	}
	e.nextAt = now + timer.Backoff(4*m.history.RTT.Timeout(), 2*e.tries, retryInterval)
	e.tries, e.stripped = e.tries+1, false
}

// onAcked takes the ACK of an ECN-capable packet. A network that clears ECT may clear CE
// marks too. We would then miss congestion that others see, so we stop using ECN.
func (e *ecnCheck) onAcked(now time.Duration, trial, stripped bool) {
	switch {
	case stripped:
		e.on, e.stripped, e.nextAt = false, true, now+retryInterval
	case trial && !e.stripped:
		e.on, e.tries = true, 0
	}
}
