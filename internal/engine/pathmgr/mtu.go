package pathmgr

import (
	"errors"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// BasePacketSize is the UDP payload that every IPv6 path carries, in bytes.
const BasePacketSize = 1232

// ErrMTU ends a session whose paths carry small packets, but not those of BasePacketSize.
var ErrMTU = errors.New("path MTU is too small: short packets arrive, but 1232 bytes of UDP payload do not")

// packetSizes are the UDP payloads that the search tries in turn. Each above the base holds
// the largest whole symbol under a common MTU: 1400, 1450, 1500, 4200 and 9000 (8896 in
// some clouds).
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
	// A size is given up after searchTries. It, or ECN, is tried again after retryInterval.
	searchTries   = 3
	retryInterval = 30 * time.Second

	// When a large packet is missing and none as large has arrived for confirmAfter, we send
	// probes of that size and of the base size side by side. The MTU has fallen if
	// blackHoleProbes of the base size arrive, and none of the larger. Loss and rate limits hit
	// both sizes nearly alike, so they do not pass for that (RFC 8899 §4.3).
	confirmAfter    = 50 * time.Millisecond
	blackHoleProbes = 8

	// A missing packet of at most the base size is checked in the same way, beside the shortest
	// of pings. There is no smaller size to change to, so the check is in no hurry: it begins after
	// confirmBaseAfter, and ends the session only after the peer timeout. Packets of up to
	// alwaysFits bytes fit in IPv4's minimum of 576, and are not checked.
	confirmBaseAfter = time.Second
	alwaysFits       = 548
)

// mtuSearch finds the session's packet size by probing, and needs no ICMP (§7).
type mtuSearch struct {
	step   int // index in packetSizes
	wanted int // bytes of symbols that larger packets would have carried
	tries  int
	nextAt time.Duration

	suspect   int           // the size of a missing packet; 0 once one as large has arrived
	since     time.Duration // when it went missing, or when a probe of the base size last arrived
	confirmAt time.Duration
	controls  int // smaller probes that have arrived since
}

// PacketSize returns the UDP payload that the paths are known to carry.
func (m *Manager[T]) PacketSize() int { return packetSizes[m.mtu.step] }

// WantLarger notes bytes of symbols that larger packets would have carried better.
func (m *Manager[T]) WantLarger(bytes int) { m.mtu.wanted = min(m.mtu.wanted+bytes, searchAfter) }

func (s *mtuSearch) onAcked(now time.Duration, size int, trial bool) {
	switch {
	case size >= s.suspect:
		s.suspect, s.controls = 0, 0
	case trial && size == BasePacketSize:
		s.controls++
		s.since, s.confirmAt = now, now
	case trial && s.suspect <= BasePacketSize:
		s.controls++
	}
	if s.tries > 0 && size == packetSizes[s.step+1] {
		s.step++
		s.tries, s.nextAt = 0, now
	}
}

func (s *mtuSearch) onMissed(now time.Duration, size int) {
	switch {
	case size > packetSizes[s.step]: // it left before the packet size fell
	case s.suspect > BasePacketSize, s.suspect != 0 && now-s.since >= confirmBaseAfter: // a check is under way
	case size > BasePacketSize:
		s.suspect, s.controls, s.since, s.confirmAt = size, 0, now, now+confirmAfter
	case size > alwaysFits && s.suspect == 0:
		s.suspect, s.since, s.confirmAt = size, now, now+confirmBaseAfter
	}
}

// MTUTooSmall reports that the session should end with ErrMTU.
func (m *Manager[T]) MTUTooSmall(now time.Duration) bool {
	s := &m.mtu
	return s.controls >= blackHoleProbes && s.suspect <= BasePacketSize && now-s.since >= m.cfg.PeerTimeout
}

// CheckMTU returns to BasePacketSize if larger packets have stopped arriving. It then returns
// the size that failed, and otherwise 0.
func (m *Manager[T]) CheckMTU(now time.Duration) (failed int) {
	if m.mtu.controls >= blackHoleProbes && m.mtu.suspect > BasePacketSize {
		failed, m.mtu = m.mtu.suspect, mtuSearch{nextAt: now}
	}
	return failed
}

// probeMTU sends the probes that are due, and returns when the next are.
func (m *Manager[T]) probeMTU(now time.Duration) time.Duration {
	s, timeout := &m.mtu, m.history.RTT.Timeout()
	switch {
	case m.Silent():
		return timer.Never
	case s.suspect != 0:
		if s.suspect > BasePacketSize && now-s.since > confirmBaseAfter+2*timeout {
			s.suspect, s.controls = BasePacketSize, 0 // probes of that size do not arrive either
		}
		if now >= s.confirmAt {
			control := BasePacketSize
			if s.suspect <= BasePacketSize {
				control = 0
			}
			m.sendTrials(now, s.suspect)
			m.sendTrials(now, control)
			s.confirmAt = now + max(2*timeout, 4*confirmAfter)
		}
		return s.confirmAt
	case s.wanted < searchAfter || s.step == len(packetSizes)-1:
		return timer.Never
	case now < s.nextAt:
		return s.nextAt
	case s.tries == searchTries:
		s.wanted, s.tries, s.nextAt = 0, 0, now+retryInterval
		return timer.Never
	}
	m.sendTrials(now, packetSizes[s.step+1])
	s.nextAt = now + max(timeout, 2*time.Millisecond)<<(2*s.tries)
	s.tries++
	return s.nextAt
}

// sendTrials sends a probe of the given size on each of the two best paths.
func (m *Manager[T]) sendTrials(now time.Duration, size int) {
	for _, share := range m.Best(2, 0) {
		m.sender.Ping(now, Ping{Slot: share.Slot, Trial: true, Size: size})
	}
}
