package pathmgr

import (
	"math/bits"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// keepAlives is how many keep-alive intervals fit in the peer timeout.
	keepAlives = 5
	// refreshInterval is the longest that a client leaves a port unused. A NAT may forget
	// the port after 30 s, and a lost ping needs time for its retries.
	refreshInterval = 20 * time.Second
	// earlyKeepAlive is the silence after which a client pings if it expects data. A NAT may
	// have moved it to other ports, and the server learns those only from its packets.
	earlyKeepAlive = 250 * time.Millisecond
	// ackTimeouts is the fewest probe timeouts that a peer gets to acknowledge a packet.
	ackTimeouts = 8
)

// OnPacket notes that the peer has been heard.
func (m *Manager[T]) OnPacket(now time.Duration) {
	m.Heard, m.SilentSince, m.paused = now, timer.Never, 0
}

// OnData notes that the peer has sent a symbol, and whether its message needs more.
func (m *Manager[T]) OnData(now time.Duration, incomplete bool) {
	m.LastActive, m.expectsData = now, incomplete
}

// LimitKeepAlive has an idle peer pinged after at most d of silence from now on.
func (m *Manager[T]) LimitKeepAlive(d time.Duration) { m.maxIdle = min(m.maxIdle, d) }

// JustWentIdle reports that a keep-alive has just left, and no data for a second.
func (m *Manager[T]) JustWentIdle(now time.Duration) bool {
	return m.keepAliveAt == now && now-m.LastActive > time.Second
}

// OnPause notes that this process has not run for some time, up to now. It could neither ask
// nor hear meanwhile, so that time does not count as the peer's silence.
func (m *Manager[T]) OnPause(now, pause time.Duration) {
	m.paused += pause
	if pause > m.cfg.PeerTimeout/keepAlives {
		m.resumedAt = now
	}
	if m.SilentSince != timer.Never {
		m.SilentSince += pause
	}
}

// Expiry returns when the peer counts as dead, unless it is heard before. A peer that sends
// packets but acknowledges none counts as dead too.
func (m *Manager[T]) Expiry() time.Duration {
	expiry := m.Heard + m.paused + m.cfg.PeerTimeout
	if m.history.PacketsInFlight == 0 {
		return expiry
	}
	// Behind a queue of several seconds, a few lost ACKs take longer than the peer timeout.
	wait := max(m.cfg.PeerTimeout, ackTimeouts*m.history.RTT.Timeout())
	return min(expiry, max(max(m.flightStart, m.LastAck)+m.paused, m.resumedAt)+wait)
}

// keepAlive pings an idle peer, and returns when to do so next. If the ping is lost, the
// probe timeout repeats it.
func (m *Manager[T]) keepAlive(now time.Duration) time.Duration {
	interval := m.maxIdle
	if m.cfg.Client && m.expectsData {
		interval = min(interval, max(earlyKeepAlive+m.history.RTT.Timeout(), 2*(m.Heard-m.LastActive)))
	}
	if due := coalesce(max(m.Heard, m.keepAliveAt), interval); now < due {
		return due
	}
	if !m.Silent() {
		m.sender.Ping(now, Ping{Slot: m.nextToProbe(true).Slot})
	}
	m.keepAliveAt = now
	return coalesce(now, interval)
}

// coalesce returns a time up to an eighth less than one interval after since. The times of all
// sessions fall on one grid, so that a process with many idle peers wakes once for several pings.
func coalesce(since, interval time.Duration) time.Duration {
	step := time.Duration(1) << bits.Len64(uint64(interval/16))
	return (since + interval) / step * step
}
