package recovery

import (
	"context"
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// BasePacketSize is the UDP payload that every IPv6 path carries, in bytes.
const BasePacketSize = 1232

// packetSizes are the UDP payloads that the search climbs. Each above the base
// holds the largest whole symbol under a common MTU: 1400, 1450, 1500, 4200
// and 9000 (8896 in some clouds).
var packetSizes = [...]int{
	BasePacketSize,
	framing.SymbolOverhead + 1280,
	framing.SymbolOverhead + 1344,
	framing.SymbolOverhead + 1408,
	framing.SymbolOverhead + 4096,
	framing.SymbolOverhead + 8768,
}

const (
	// searchAfter is the bytes of symbols that make larger packets worth probing for.
	searchAfter = 16 << 10
	// A size is given up after probeTries, and tried again after searchInterval.
	probeTries     = 3
	searchInterval = 30 * time.Second
	// Packets of some size are taken to fit no longer when blackHoleMisses of
	// them went missing over blackHoleAfter, and none arrived.
	blackHoleMisses = 3
	blackHoleAfter  = 100 * time.Millisecond
)

// mtuSearch finds the session's packet size by probing, and needs no ICMP (§7).
type mtuSearch struct {
	step   int // index in packetSizes
	sent   int // bytes of symbols since the search last rested
	tries  int
	nextAt time.Duration

	suspect      int // the size that goes missing; 0 if none
	misses       int
	suspectSince time.Duration
	missedAt     time.Duration
}

func (m *mtuSearch) size() int { return packetSizes[m.step] }

func (m *mtuSearch) arrived(now time.Duration, size int) {
	if size >= m.suspect {
		m.suspect = 0
	}
	if m.tries > 0 && size == packetSizes[m.step+1] {
		m.step++
		m.tries, m.nextAt = 0, now
	}
}

func (m *mtuSearch) missed(now time.Duration, size int) {
	switch {
	case size <= BasePacketSize || size > m.size():
	case m.suspect == 0, size < m.suspect && now-m.missedAt > blackHoleAfter:
		// Packets as large as an earlier suspect may never be sent again.
		m.suspect, m.misses, m.suspectSince, m.missedAt = size, 1, now, now
	case size >= m.suspect && now > m.missedAt:
		m.misses++
		m.missedAt = now
	}
}

// SearchMTU sends a probe of the next size if one is due, and returns when the
// next is.
func (l *History[T]) SearchMTU(now time.Duration) time.Duration {
	m := &l.mtu
	switch {
	case m.sent < searchAfter || m.step == len(packetSizes)-1:
		return timer.Never
	case now < m.nextAt:
		return m.nextAt
	case m.tries == probeTries:
		m.sent, m.tries, m.nextAt = 0, 0, now+searchInterval
		return timer.Never
	}
	for _, share := range l.Spread(2, 0) {
		l.sender.Ping(now, Ping{Slot: share.Slot, Urgent: true, Trial: true, Size: packetSizes[m.step+1]})
	}
	m.nextAt = now + max(l.rtt.Timeout(), 2*time.Millisecond)<<(2*m.tries)
	m.tries++
	return m.nextAt
}

// PacketSize returns the UDP payload that the paths are known to carry.
func (l *History[T]) PacketSize() int { return l.mtu.size() }

// WantLarger notes bytes of symbols that larger packets would have carried better.
func (l *History[T]) WantLarger(bytes int) { l.mtu.sent = min(l.mtu.sent+bytes, searchAfter) }

// CheckMTU falls back to BasePacketSize when large packets have stopped
// arriving, and reports whether it did.
func (l *History[T]) CheckMTU(now time.Duration) (fell bool) {
	m := &l.mtu
	if m.suspect == 0 || m.misses < blackHoleMisses || m.missedAt-m.suspectSince < blackHoleAfter {
		return false
	}
	l.log.LogAttrs(context.Background(), slog.LevelInfo, "path MTU fell", slog.Int("lost_size", m.suspect))
	*m = mtuSearch{nextAt: now}
	return true
}
