package pathmgr

import (
	"math"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// dataProbes is how many timeouts in a row are answered with symbols. Later ones send pings.
	dataProbes = 2
	// allDownAfter is about how long no path may answer before all count as down.
	allDownAfter = 50 * time.Millisecond

	// A session earns one probe for every two packets of data that it sends, and one for each
	// probeTime that passes. It can save up one for each path, and at least minProbes. So its
	// probes cannot add much more to the load of a struggling peer than its data did.
	probeTime = 250 * time.Millisecond
	minProbes = 2 * assumedRoutes

	// ReviewInterval is the least time between two reviews of the paths.
	ReviewInterval = 2 * time.Millisecond
	// sampleEvery is how many bytes of data leave for each ping that measures an unused path.
	sampleEvery = 4 * BasePacketSize
)

// spendProbe takes a probe from the budget, and reports whether there was one. Half of the
// budget is reserved for the first probe of each timeout, so it does not take from that half.
func (m *Manager[T]) spendProbe(now time.Duration) bool { return m.spendUpTo(now, m.maxProbes()/2) }

func (m *Manager[T]) maxProbes() int { return max(len(m.set), minProbes) }

// spendUpTo takes a probe unless the budget would then be more than most probes below full.
func (m *Manager[T]) spendUpTo(now time.Duration, most int) bool {
	if m.budget.Room(now, probeTime, time.Duration(most)*probeTime) <= 0 {
		return false
	}
	m.budget.Spend(now, probeTime)
	return true
}

// OnAck notes that the peer has acknowledged something new, after the events for those packets.
//
// Packets of a higher priority may have overtaken the ones in flight, so their ACKs can show no
// loss. They prove that the peer answers, but do not put the probes off.
func (m *Manager[T]) OnAck(now time.Duration) {
	if m.LastAck, m.timeouts = now, min(m.timeouts, 1); m.ackedPriority >= m.history.LowestPriority() {
		m.timerStart, m.timeouts = now, 0
	}
	m.ackedPriority = 0
}

// Silent reports that the peer has left several probes in a row unanswered.
func (m *Manager[T]) Silent() bool { return m.timeouts > dataProbes }

// AllPathsDown reports that the peer has been Silent for so long that no path seems to work.
func (m *Manager[T]) AllPathsDown() bool {
	return m.Silent() && timer.Backoff(m.history.RTT.Timeout(), m.timeouts, timer.Never) > allDownAfter
}

// Stale reports that nothing has been sent or acknowledged for so long that any path may have died.
func (m *Manager[T]) Stale(now time.Duration) bool { return now-m.timerStart > timer.MaxBackoff/2 }

// Probe sends the probes that are due, and returns when the next is.
func (m *Manager[T]) Probe(now time.Duration) time.Duration {
	if m.LastActive == now && now >= m.reviewAt {
		m.review(now)
	}
	m.probeECN(now)
	next := min(m.probeMTU(now), m.keepAlive(now), m.probeDownPaths(now))
	// A new route can take all packets out of flight. A silent peer must still be probed then,
	// because only an ACK ends that state.
	if m.history.PacketsInFlight == 0 && !m.Silent() {
		return next
	}
	if now >= m.timeoutAt() {
		m.onTimeout(now)
	}
	return min(next, m.timeoutAt())
}

// timeoutAt returns when the probe timeout fires. The timeout doubles up to timer.MaxBackoff,
// or a sixteenth of the peer's silence if that is longer. So the end of an outage is soon noticed.
func (m *Manager[T]) timeoutAt() time.Duration {
	most := min(max(timer.MaxBackoff, (m.timerStart-m.Heard)/16), m.cfg.PeerTimeout/keepAlives)
	return m.timerStart + timer.Backoff(m.history.RTT.Timeout(), m.timeouts, most)
}

// onTimeout sends probes, whose ACKs will show which earlier packets are missing. The first two
// timeouts in a row send a symbol for each assumed route, which may also complete a message.
// Later ones send two pings. The budget limits all of these.
func (m *Manager[T]) onTimeout(now time.Duration) {
	// A ping takes the lowest priority in flight, so that it overtakes none of those packets.
	priority := m.history.LowestPriority()
	oldest, place := m.history.Oldest()
	probes := assumedRoutes
	switch m.timeouts++; {
	case m.Silent():
		probes, m.ecn.on = 2, false // the network may have begun to drop ECN-capable packets
	case m.timeouts == 1 && oldest.Open():
		// The first probe follows the missing packet. If that path works, the ACK shows the
		// packet as lost. An ACK on another would show it as late, and take the path out of use.
		m.turn = place - 1
	}
	for i := 0; i < probes && (i == 0 && m.spendUpTo(now, m.maxProbes()) || m.spendProbe(now)); i++ {
		p := m.nextToProbe(!m.Silent())
		if m.Silent() || !oldest.Open() || !p.Up() || !m.sender.Retry(now, oldest, p.Slot) {
			m.sender.Ping(now, Ping{Slot: p.Slot, ImmediateAck: true, Priority: priority})
		}
	}
	m.timerStart = now
}

// nextToProbe returns the paths in turn. If preferUp is set, it skips those that are down,
// unless all are.
func (m *Manager[T]) nextToProbe(preferUp bool) *recovery.Path[T] {
	all := m.history.Paths
	for range len(all) + 1 {
		if m.turn = (m.turn + 1) % len(all); !preferUp || all[m.turn].Up() {
			break
		}
	}
	return all[m.turn]
}

// review finds the bad paths, and pings one that has carried nothing lately. Data avoids a path
// that once looked slow, so only such a ping can show that it is fast again.
func (m *Manager[T]) review(now time.Duration) {
	m.reviewAt = now + max(ReviewInterval, m.history.RTT.Smoothed()/2)
	if m.unsampled == sampleEvery {
		if slot, ok := m.set.Scout(now); ok && m.spendProbe(now) {
			m.sender.Ping(now, Ping{Slot: slot})
			m.unsampled = 0
		}
	}
	bad := m.set.Bad(now)
	for _, p := range m.history.Paths {
		if (bad &^ m.KnownBad).Has(p.Slot) {
			m.sender.PathBad(now, p.Slot)
		}
	}
	m.KnownBad = bad
}

// probeDownPaths pings the paths that are down, with backoff, and returns when the next ping is
// due. A client also pings paths that are up but unused, so that NATs do not forget their ports.
func (m *Manager[T]) probeDownPaths(now time.Duration) time.Duration {
	next := timer.Never
	if m.Silent() { // onTimeout is already pinging the paths in turn
		return next
	}
	for _, p := range m.history.Paths {
		if p.Up() && !m.cfg.Client {
			continue
		}
		if now >= m.pingAt(p) {
			if m.pings[p.Slot] == 1 && m.LastAck > p.LastSent {
				m.cfg.Alarm.Raise(now) // the peer answers, but not on this path
			}
			// The budget does not limit a path's first ping, or one that keeps its port known to NATs.
			if p.Up() || m.pings[p.Slot] == 0 || now-p.LastSent >= refreshInterval || m.spendProbe(now) {
				m.sender.Ping(now, Ping{Slot: p.Slot, ImmediateAck: !p.Up()})
			}
			if !p.Up() && m.pings[p.Slot] < math.MaxUint8 {
				m.pings[p.Slot]++
			}
		}
		next = min(next, max(m.pingAt(p), now+recovery.ShortAckDelay))
	}
	return next
}

// pingAt returns when probeDownPaths should next ping a path.
func (m *Manager[T]) pingAt(p *recovery.Path[T]) time.Duration {
	if p.Up() {
		return coalesce(p.LastSent, refreshInterval)
	}
	return p.LastSent + timer.Backoff(m.history.RTT.Timeout(), int(m.pings[p.Slot]), refreshInterval)
}
