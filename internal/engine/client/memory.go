package client

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/sweepmap"
)

const (
	// refusalMemory is how long an ICMP error is remembered. A host limits the rate of its
	// errors, so the next dials may get none.
	refusalMemory = 3 * time.Second
	// balancerMemory is how long an address is known to have several instances.
	balancerMemory = time.Minute
)

// Memory is what a Client leaves to the next one: its port numbers, and the history of
// the addresses that it has left. The zero value is empty.
type Memory struct {
	rings     map[netip.Addr]*socketRing // by local address
	histories sweepmap.Map[netip.AddrPort, history]
}

// history is what is worth knowing of a dialled address even without a session.
type history struct {
	refusal      error // from ICMP, with no answer since
	refusalRTT   time.Duration
	refusedUntil time.Duration

	balancedUntil time.Duration

	dial   backoff // of hellos for dials
	silent bool    // the latest are unanswered, so the next dial continues the backoff
}

func (h *history) refuse(now time.Duration, cause error, rtt time.Duration) {
	h.refusal, h.refusalRTT, h.refusedUntil = cause, rtt, now+refusalMemory
}

// stale reports that the history no longer says anything.
func (h *history) stale(now time.Duration) bool {
	return now >= max(h.refusedUntil, h.balancedUntil) && (!h.silent || now > h.dial.at+time.Second)
}

func (m *Memory) ring(local netip.Addr) *socketRing {
	if m.rings == nil {
		m.rings = make(map[netip.Addr]*socketRing)
	}
	if m.rings[local] == nil {
		m.rings[local] = new(socketRing)
	}
	return m.rings[local]
}
