package cloudburst

import (
	"math"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// Stats is a snapshot of one connection. Connections between one Dialer and
// one server share their paths and congestion control, so they differ only in
// Traffic, Limit, LimitedFor.Reader and Delivery. A packet that holds the writes of
// several connections counts in [Totals]; each connection counts only its own bytes of it.
type Stats struct {
	Traffic

	RTT      time.Duration // smoothed over all paths
	MTU      int           // size of the largest IP packet in use, in bytes
	Offloads Offloads
	Paths    []PathStats

	// These describe congestion control, which [Config.Burst] goes without.
	ECN        bool  // packets are ECN-capable: the peer echoes marks, and the network keeps them
	Window     int   // the most bytes in flight
	PacingRate int64 // the highest rate beyond a first burst, in bit/s
	Limit      Limit // what holds the sender back now

	// LimitedFor is how long each limit has held the sender back so far. To learn why a
	// call was slow, compare snapshots from before and after it. A wait that still lasts counts
	// up to the present for Reader, and up to the latest packet or timer for the others.
	LimitedFor LimitTimes
	// Delivery has the times from a Write until the peer's confirmation of its last byte
	// arrived. They include any wait for room in the peer's buffer, and the time for which
	// the peer delays a confirmation. A connection times one Write at a time, so writes
	// that overlap are sampled. SendMessage and writes that never arrive do not count.
	Delivery Histogram
}

// Limit names what holds a sender back.
type Limit string

// The limits.
const (
	LimitNone      Limit = "none"      // all that was written has been sent
	LimitWindow    Limit = "window"    // the congestion window is full
	LimitPacing    Limit = "pacing"    // the pacing rate
	LimitAllowance Limit = "allowance" // the receiver is sharing its link among many senders
	LimitReader    Limit = "reader"    // the peer's application does not read fast enough
)

var limits = [...]Limit{
	congestion.Unlimited: LimitNone, congestion.ByWindow: LimitWindow, congestion.ByPacing: LimitPacing,
	congestion.ByCredit: LimitAllowance, congestion.ByReader: LimitReader,
}

// Limited counts the senders that each [Limit] holds back now.
type Limited struct {
	Window, Pacing, Allowance int // peers
	Reader                    int // connections
}

// LimitTimes is the time spent under each [Limit]. The wait for the reader can overlap
// with the others, which exclude each other.
type LimitTimes struct {
	Window, Pacing, Allowance time.Duration // of all connections to a peer together
	Reader                    time.Duration // of each connection
}

func newLimitTimes(t engine.LimitTimes) LimitTimes {
	return LimitTimes{
		Window: t[congestion.ByWindow], Pacing: t[congestion.ByPacing],
		Allowance: t[congestion.ByCredit], Reader: t[congestion.ByReader],
	}
}

// Histogram counts durations in fixed buckets. Every field only grows.
type Histogram struct {
	Counts [20]uint64    // Counts[i] has the durations above Bound(i-1), up to and including Bound(i)
	Sum    time.Duration // of all durations
}

// Bound returns the upper bound of bucket i. The first is 25 µs, and each is twice the one
// before, up to about 6.6 s. The last bucket has the largest Duration as its bound.
func (h Histogram) Bound(i int) time.Duration {
	if i >= len(h.Counts)-1 {
		return math.MaxInt64
	}
	return stream.FirstBound << max(i, 0)
}

// Totals sums up all connections of a Listener or a Dialer, past and present.
// Its wire counts include the feedback and probes that connections share.
type Totals struct {
	Traffic

	Conns         int    // open CloudBurst connections
	Opened        uint64 // CloudBurst connections ever established
	Fallbacks     uint64 // plain TCP connections ever handed out
	Buffered      int64  // bytes held for all connections, in both directions
	PathsUp       int
	PathsDown     int
	PathsReplaced uint64        // source ports given up for fresh ones, because of loss or silence
	RTT           time.Duration // mean over the current peers
	Offloads      Offloads
	Drops         Drops
	PacingRate    int64 // bit/s, summed over the peers that are being sent to
	Limited       Limited

	// FallbackConns is how many of the plain TCP connections are still open.
	FallbackConns int
	// Undelivered counts the connections that were reset or timed out before the peer had
	// confirmed all that was written to them, whether before Close or after it.
	Undelivered uint64

	// LimitedFor is summed over peers and connections, so it can grow faster than the
	// clock. A wait that still lasts counts up to the latest packet or timer.
	LimitedFor LimitTimes
	// Delivery is the sum of [Stats.Delivery] over all connections.
	Delivery Histogram
}

// Traffic counts what was sent and received. Every field only grows.
type Traffic struct {
	BytesSent        uint64 // accepted from the application
	BytesReceived    uint64 // decoded for the application
	WireBytesSent    uint64 // UDP payload, with headers and repair symbols
	PacketsSent      uint64
	PacketsReceived  uint64
	PacketsLost      uint64 // sent, and known not to have arrived
	PacketsMarked    uint64 // sent, and known to have arrived with an ECN mark
	MessagesSent     uint64
	MessagesReceived uint64
	MessagesRepaired uint64 // received messages that a repair symbol completed
	RepairsSent      uint64 // symbols beyond the fewest that a message needs
	ExtraRounds      uint64 // times a message needed more than its first burst
}

// Overhead returns the wire bytes sent for each application byte, or 0 before
// any was sent.
func (t Traffic) Overhead() float64 {
	if t.BytesSent == 0 {
		return 0
	}
	return float64(t.WireBytesSent) / float64(t.BytesSent)
}

// Drops counts the packets that this host discarded, by cause.
type Drops struct {
	Malformed uint64 // truncated, corrupt, or of another protocol
	Version   uint64 // of a wire version that this release does not speak
	Unknown   uint64 // for no live session, or with a bad cookie
	Limit     uint64 // refused by a limit in Config
	Send      uint64 // refused by the operating system
}

// Offloads tells which UDP batching features of the kernel are in use.
type Offloads struct {
	GSO bool // segmentation of what is sent
	GRO bool // merging of what is received
}

// PathStats describes one path in the sending direction.
type PathStats struct {
	Local, Remote netip.AddrPort
	State         PathState
	RTT           time.Duration // smoothed
	Loss          float64       // recent fraction of packets lost, 0 to 1
	PacketsSent   uint64
	PacketsLost   uint64
}

// PathState tells whether a path carries data.
type PathState string

// The states of a path.
const (
	PathUp   PathState = "up"   // carries data
	PathDown PathState = "down" // does not answer; it is probed or replaced
)

// Stats returns a snapshot of the connection. Once the connection is over, only
// its Traffic, Offloads, Delivery and LimitedFor.Reader are left.
func (c *Conn) Stats() Stats {
	d := c.driver
	d.Lock()
	defer d.Unlock()
	c.engine.SetTime(driver.Now())
	s := c.engine.Stats()
	stats := Stats{
		Traffic: Traffic(s.Traffic), RTT: s.RTT, MTU: s.MTU, Offloads: Offloads(d.Offloads()),
		ECN: s.ECN, Window: s.Window, PacingRate: int64(8 * s.PacingRate), Limit: limits[s.Limit],
		LimitedFor: newLimitTimes(s.LimitedFor), Delivery: Histogram(s.Delivery),
	}
	for _, p := range s.Paths {
		state := PathDown
		if p.Up {
			state = PathUp
		}
		stats.Paths = append(stats.Paths, PathStats{
			Local: d.LocalAddr(p.Route), Remote: p.Route.Remote, State: state,
			RTT: p.RTT, Loss: p.Loss, PacketsSent: p.PacketsSent, PacketsLost: p.PacketsLost,
		})
	}
	return stats
}

// Stats returns the dialer's totals. It takes time in proportion to the open
// connections.
func (d *Dialer) Stats() Totals {
	if !d.started() {
		return Totals{}
	}
	fallbacks, open := d.dialer.Fallbacks()
	return newTotals(d.shards.Totals(), d.budget, fallbacks, open)
}

func newTotals(t driver.Totals, budget *engine.Budget, fallbacks uint64, fallbackConns int) Totals {
	return Totals{
		Traffic: Traffic(t.Traffic), Drops: Drops(t.Drops), Offloads: Offloads(t.Offloads),
		Conns: t.Conns, Opened: t.Opened, Undelivered: t.Undelivered, Buffered: budget.Used(),
		Fallbacks: fallbacks, FallbackConns: fallbackConns,
		PathsUp: t.PathsUp, PathsDown: t.PathsDown, PathsReplaced: t.PathsReplaced,
		RTT: t.RTTSum / time.Duration(max(t.Sessions, 1)), PacingRate: int64(8 * t.PacingRate),
		LimitedFor: newLimitTimes(t.LimitedFor), Delivery: Histogram(t.Delivery),
		Limited: Limited{
			Window: t.Limited[congestion.ByWindow], Pacing: t.Limited[congestion.ByPacing],
			Allowance: t.Limited[congestion.ByCredit], Reader: t.Limited[congestion.ByReader],
		},
	}
}
