package engine

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// Traffic counts what was sent and received.
type Traffic = stream.Traffic

// Drops counts discarded packets by cause. Send is the driver's to fill in.
type Drops struct{ Malformed, Version, Unknown, Limit, Send uint64 }

// Histogram counts durations.
type Histogram = stream.Histogram

// LimitTimes is how long senders have been held back, by congestion.Limit. The time for
// Unlimited stays zero.
type LimitTimes [congestion.ByReader + 1]time.Duration

// setLimit notes what holds the sender back from now on.
func (s *Session) setLimit(now time.Duration, limit congestion.Limit) {
	if s.limit != congestion.Unlimited {
		s.limitedFor[s.limit] += now - s.limitAt
		s.ep.Counters.LimitedFor[s.limit] += now - s.limitAt
	}
	s.limit, s.limitAt = limit, now
}

// Totals sums up an endpoint.
type Totals struct {
	Traffic
	Drops         Drops
	Conns         int
	Sessions      int
	Opened        uint64
	Undelivered   uint64
	PathsUp       int
	PathsDown     int
	PathsReplaced uint64
	RTTSum        time.Duration                // over Sessions
	PacingRate    float64                      // bytes/s, summed over the sessions that are sending
	Limited       [congestion.ByReader + 1]int // sessions by limit; for ByReader, connections
	LimitedFor    LimitTimes                   // summed in the same way
	Delivery      Histogram
}

// Add adds the totals of another endpoint.
func (t *Totals) Add(o *Totals) {
	t.Traffic.Add(&o.Traffic)
	t.Delivery.Add(&o.Delivery)
	t.Drops.Malformed += o.Drops.Malformed
	t.Drops.Version += o.Drops.Version
	t.Drops.Unknown += o.Drops.Unknown
	t.Drops.Limit += o.Drops.Limit
	t.Drops.Send += o.Drops.Send
	t.Conns += o.Conns
	t.Sessions += o.Sessions
	t.Opened += o.Opened
	t.Undelivered += o.Undelivered
	t.PathsUp += o.PathsUp
	t.PathsDown += o.PathsDown
	t.PathsReplaced += o.PathsReplaced
	t.RTTSum += o.RTTSum
	t.PacingRate += o.PacingRate
	for limit, n := range o.Limited {
		t.Limited[limit] += n
		t.LimitedFor[limit] += o.LimitedFor[limit]
	}
}

// Totals returns the counts of all connections, past and present.
func (e *Core) Totals() Totals {
	t := e.Counters
	t.Traffic.Add(&e.env.Past)
	t.Conns, t.Opened, t.Undelivered, t.Sessions, t.Delivery = e.env.Conns, e.env.Opened, e.env.Undelivered, len(e.Sessions), e.env.Delivery
	t.Limited[congestion.ByReader], t.LimitedFor[congestion.ByReader] = e.env.Waits.Count, e.env.BlockedFor()
	t.Drops.Limit += e.env.Refused
	t.Drops.Malformed += e.env.Malformed
	for _, s := range e.Sessions {
		t.RTTSum += s.history.RTT.Smoothed()
		if t.Limited[s.limit]++; s.history.InFlight > 0 || s.limit != congestion.Unlimited {
			t.PacingRate += s.congestion.Rate()
		}
		s.Conns.AddTraffic(&t.Traffic)
		for p := range s.Paths {
			if p.Up() {
				t.PathsUp++
			} else {
				t.PathsDown++
			}
		}
	}
	return t
}

// Stats is a snapshot of a connection and, until it is done, of its session.
type Stats struct {
	Traffic
	RTT   time.Duration
	MTU   int // of IP packets
	Paths []PathStats

	Window     int     // bytes
	PacingRate float64 // bytes/s
	ECN        bool
	Limit      congestion.Limit
	LimitedFor LimitTimes
	Delivery   Histogram
}

// PathStats is a snapshot of a path in the sending direction.
type PathStats struct {
	Route       Route
	Up          bool
	RTT         time.Duration
	Loss        float64
	PacketsSent uint64
	PacketsLost uint64
}

// Stats returns a snapshot of the connection.
func (c *Conn) Stats() Stats {
	stats := Stats{Traffic: c.Traffic()}
	if s := c.session(); s != nil {
		stats.RTT, stats.MTU = s.history.RTT.Smoothed(), s.PathManager.PacketSize()+ipOverhead(s.Origin.Remote.Addr())
		stats.Window, stats.PacingRate, stats.ECN = s.congestion.Window(), s.congestion.Rate(), s.PathManager.ECT()
		stats.LimitedFor = s.limitedFor
		if stats.Limit = s.limit; stats.Limit == congestion.Unlimited && c.Blocked() {
			stats.Limit = congestion.ByReader
		}
		for p := range s.Paths {
			stats.Paths = append(stats.Paths, PathStats{p.Route, p.Up(), p.RTT(), p.Loss(), p.PacketsSent, p.PacketsLost})
		}
	}
	stats.Delivery, stats.LimitedFor[congestion.ByReader] = c.Timing()
	return stats
}

// ipOverhead returns the bytes of the IP and UDP headers.
func ipOverhead(addr netip.Addr) int {
	if addr.Is4() {
		return 28
	}
	return 48
}
