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

// liveness is when the peer was last heard, and when it is next pinged (§4).
type liveness struct {
	heard       time.Duration // when the last packet came
	lastAck     time.Duration // when an ACK last had news
	silentSince time.Duration // when the first packet left that is still unanswered, or Never
	activeAt    time.Duration // when data last came or went
	dataSentAt  time.Duration
	expectsData bool // we sent the last data, or the last that came left its message incomplete

	maxIdle     time.Duration // the longest silence before a keep-alive
	keepAliveAt time.Duration // when the latest left

	paused    time.Duration // for how long this process has not run since the last packet came
	resumedAt time.Duration // when its last long pause ended
}

// keepAliveInterval is a little shorter on a client, so that only one end has to ping.
func keepAliveInterval(cfg Config) time.Duration {
	if cfg.Client {
		return cfg.PeerTimeout / keepAlives * 3 / 4
	}
	return cfg.PeerTimeout / keepAlives
}

// OnPacket notes that the peer has been heard.
func (l *liveness) OnPacket(now time.Duration) {
	l.heard, l.silentSince, l.paused = now, timer.Never, 0
}

// OnData notes that the peer has sent a symbol, and whether its message needs more.
func (l *liveness) OnData(now time.Duration, incomplete bool) {
	l.activeAt, l.expectsData = now, incomplete
}

// LimitKeepAlive has an idle peer pinged after at most d of silence from now on.
func (l *liveness) LimitKeepAlive(d time.Duration) { l.maxIdle = min(l.maxIdle, d) }

// Heard returns when the last packet came.
func (l *liveness) Heard() time.Duration { return l.heard }

// LastAck returns when the peer last acknowledged a packet.
func (l *liveness) LastAck() time.Duration { return l.lastAck }

// SilentSince returns since when the peer has owed an answer, or Never.
func (l *liveness) SilentSince() time.Duration { return l.silentSince }

// LastActive returns when data last came or went.
func (l *liveness) LastActive() time.Duration { return l.activeAt }

// JustWentIdle reports that a keep-alive has just left, and no data for a second.
func (l *liveness) JustWentIdle(now time.Duration) bool {
	return l.keepAliveAt == now && now-l.activeAt > time.Second
}

// OnPause notes that this process has not run for some time, up to now. It could neither ask
// nor hear meanwhile, so that time does not count as the peer's silence.
func (m *Manager[T]) OnPause(now, pause time.Duration) {
	m.paused += pause
	if pause > m.cfg.PeerTimeout/keepAlives {
		m.resumedAt = now
	}
	if m.silentSince != timer.Never {
		m.silentSince += pause
	}
}

// Expiry returns when the peer counts as dead, unless it is heard before. A peer that sends
// packets but acknowledges none counts as dead too.
func (m *Manager[T]) Expiry() time.Duration {
	expiry := m.heard + m.paused + m.cfg.PeerTimeout
	// Behind a queue of several seconds, a few lost ACKs take longer than the peer timeout.
	wait := max(m.cfg.PeerTimeout, ackTimeouts*m.history.RTT.Timeout())
	for p := range m.Paths {
		if sentAt, ok := p.OldestInFlight(); ok {
			expiry = min(expiry, max(max(sentAt, m.lastAck)+m.paused, m.resumedAt)+wait)
		}
	}
	return expiry
}

// keepAlive pings an idle peer, and returns when to do so next. If the ping is lost, the
// probe timeout repeats it.
func (m *Manager[T]) keepAlive(now time.Duration) time.Duration {
	interval := m.maxIdle
	if m.cfg.Client && m.expectsData {
		interval = min(interval, max(earlyKeepAlive+m.history.RTT.Timeout(), 2*(m.heard-m.activeAt)))
	}
	if due := coalesce(max(m.heard, m.keepAliveAt), interval); now < due {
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
