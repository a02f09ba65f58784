package engine

import (
	"maps"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

const (
	// refusalMemory is how long an ICMP error stands for those that its host holds back.
	refusalMemory = 3 * time.Second
	// balancerMemory is how long an address is known to have several instances.
	balancerMemory = time.Minute
	// minNotes is how many notes gather before the first sweep.
	minNotes = 64
)

// Memory is what a Client leaves to the next one: its port numbers, and notes on
// the servers that it has left. The zero value is empty.
type Memory struct {
	rings   map[netip.Addr]*socketRing // by local address
	notes   map[netip.AddrPort]note
	sweepAt int
}

// note is what is worth knowing of a server address without a session.
type note struct {
	refusal   error // from ICMP, with no answer since
	refusedAt time.Duration
	rtt       time.Duration // of the refusal

	balancedUntil time.Duration
	hellos        timer.Bucket // that it has left unanswered
}

func (n *note) refuse(now time.Duration, cause error, rtt time.Duration) {
	n.refusal, n.refusedAt, n.rtt = cause, now, rtt
}

func (n *note) refusing(now time.Duration) bool {
	return n.refusal != nil && now < n.refusedAt+refusalMemory
}

func (n *note) stale(now time.Duration) bool {
	return !n.refusing(now) && now >= n.balancedUntil && n.hellos.Debt(now) == 0
}

// recall takes out the note on addr, which may be blank.
func (m *Memory) recall(now time.Duration, addr netip.AddrPort) note {
	n := m.notes[addr]
	if delete(m.notes, addr); n.stale(now) {
		return note{}
	}
	return n
}

func (m *Memory) remember(now time.Duration, addr netip.AddrPort, n note) {
	if n.stale(now) {
		return
	}
	if len(m.notes) >= m.sweepAt {
		live := make(map[netip.AddrPort]note)
		maps.DeleteFunc(m.notes, func(_ netip.AddrPort, n note) bool { return n.stale(now) })
		maps.Copy(live, m.notes)
		m.notes, m.sweepAt = live, 2*len(live)+minNotes
	}
	m.notes[addr] = n
}
