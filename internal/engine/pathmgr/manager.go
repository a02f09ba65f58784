// Package pathmgr manages the paths of a session in the sending direction.
//
// A [Manager] hears what package recovery finds out about packets. From that it decides
// which paths carry data, when to probe a path or a silent peer, how large packets may be,
// whether they are ECN-capable, and when the peer counts as dead. It knows no connection
// and no address. "§" refers to docs/protocol.md.
package pathmgr

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// assumedRoutes is how many disjoint routes we take to lie behind a session's paths.
	assumedRoutes = 4
	// An endpoint that has seen loss expects more, until alarmTime has passed or alarmPackets
	// have been delivered.
	alarmTime    = time.Second
	alarmPackets = 256
)

// Sender sends the packets that a Manager asks for.
type Sender[T recovery.Payload] interface {
	// Ping sends an ack-eliciting packet without data.
	Ping(now time.Duration, p Ping)
	// Retry may send a further symbol of the payload's message on a slot, asking for an
	// immediate ACK. It reports whether it did.
	Retry(now time.Duration, payload T, slot int) bool
	// PathBad tells that a new source port would probably do better than the given path.
	PathBad(now time.Duration, slot int)
}

// Ping describes a packet that is sent only to be acknowledged.
type Ping struct {
	Slot         int
	Priority     uint8
	ImmediateAck bool
	Trial        bool // as in recovery.Packet
	ECT          bool // send it as ECN-capable, even while other packets are not
	Size         int  // pad it to so many bytes
}

// Alarm lets the sessions of an endpoint warn each other of loss. A session that is nearly
// idle cannot find a fault before its next message meets it, but it shares switches with
// the others. The zero value is off.
type Alarm struct {
	until   time.Duration
	packets int // of data that must be delivered to end it sooner
}

// Raise turns the alarm on, or keeps it on.
func (a *Alarm) Raise(now time.Duration) { *a = Alarm{now + alarmTime, alarmPackets} }

// On reports whether any session has lately seen loss.
func (a *Alarm) On(now time.Duration) bool { return now < a.until && a.packets > 0 }

// Config is the settings of a Manager.
type Config struct {
	PeerTimeout time.Duration
	Client      bool   // this end owns the source ports, and keeps them known to NATs
	Alarm       *Alarm // shared by the sessions of an endpoint
}

// Manager is the path management of one session. Others only read its exported fields.
type Manager[T recovery.Payload] struct {
	Heard       time.Duration // when the last packet came
	LastAck     time.Duration // when an ACK last had news
	SilentSince time.Duration // when the first packet left that is still unanswered, or Never
	LastActive  time.Duration // when data last came or went
	KnownBad    paths.Mask    // the result of Bad at the last review

	cfg     Config
	history *recovery.History[T]
	sender  Sender[T]

	set    paths.Set // the history's paths
	shares []paths.Share

	ackedSentAt [framing.MaxPaths]time.Duration // when the newest acknowledged packet of each path left
	pings       [framing.MaxPaths]uint8         // unanswered, since each path went down

	// Probes; see probe.go.
	timerStart    time.Duration // of the probe timeout
	timeouts      int           // in a row
	ackedPriority uint8         // the lowest in the ACK that is being handled
	turn          int           // the place in history.Paths that was probed last
	budget        timer.Bucket
	reviewAt      time.Duration
	unsampled     int           // bytes of data since an unused path was measured
	validatedAt   time.Duration // when the idle paths last had to answer a ping

	// Keep-alives and the peer timeout; see liveness.go.
	dataSentAt  time.Duration
	flightStart time.Duration // when a packet last left with no other in flight
	expectsData bool          // we sent the last data, or the last that came left its message incomplete
	maxIdle     time.Duration // the longest silence before a keep-alive
	keepAliveAt time.Duration // when the latest left
	paused      time.Duration // for how long this process has not run since the last packet came
	resumedAt   time.Duration // when its last long pause ended

	mtu mtuSearch
	ecn ecnCheck
}

// Init readies a zero Manager for a peer that has just been heard.
func (m *Manager[T]) Init(now time.Duration, history *recovery.History[T], sender Sender[T], cfg Config) {
	*m = Manager[T]{cfg: cfg, history: history, sender: sender, Heard: now, LastActive: now, SilentSince: timer.Never}
	if m.maxIdle = cfg.PeerTimeout / keepAlives; cfg.Client {
		m.maxIdle = m.maxIdle * 3 / 4 // the client pings first, so that only one end has to
	}
}

// Route gives a slot a new route, on which nothing is known yet. The path is down until
// a packet on it is acknowledged.
func (m *Manager[T]) Route(now time.Duration, slot int) *recovery.Path[T] {
	p := m.history.Route(now, slot)
	for len(m.set) <= slot {
		m.set = append(m.set, nil)
	}
	m.set[slot], m.pings[slot] = &p.Path, 0
	return p
}

// Paths returns the paths in the order of their slots.
func (m *Manager[T]) Paths() []*recovery.Path[T] { return m.history.Paths }

// Slots returns the slots in use.
func (m *Manager[T]) Slots() paths.Mask { return m.set.All() }

// Bad returns the paths that a new source port would probably beat.
func (m *Manager[T]) Bad(now time.Duration) paths.Mask { return m.set.Bad(now) }

// Sent enters an ack-eliciting packet in the history. No timeout waits for a trial, or for
// a ping on a path that is down.
func (m *Manager[T]) Sent(now time.Duration, p *recovery.Path[T], packet recovery.Packet[T]) {
	data := packet.HasPayload()
	awaited := data || !packet.Trial && p.Up()
	m.history.Sent(now, p, packet, awaited)
	if data {
		m.LastActive, m.dataSentAt, m.expectsData = now, now, true
		m.budget.Spend(now, -probeTime/2) // each packet of data earns half a probe
		m.unsampled = min(m.unsampled+int(packet.Size), sampleEvery)
	}
	if awaited {
		if m.SilentSince = min(m.SilentSince, now); m.history.PacketsInFlight == 1 {
			m.flightStart, m.timerStart = now, now
		}
		// Further data may queue behind what has left and delay its ACK, so it restarts the
		// timeout. Once that has fired it does not, or a dead peer would never look silent.
		if data && m.timeouts == 0 && packet.Priority == m.history.LowestPriority() {
			m.timerStart = now
		}
	}
}

// OnPacketEvent takes news of a packet from the history.
func (m *Manager[T]) OnPacketEvent(now time.Duration, e *recovery.Event[T]) {
	p := e.Path
	switch e.Outcome {
	case recovery.Acked:
		if e.HasPayload() && m.cfg.Alarm.On(now) {
			m.cfg.Alarm.packets--
		}
		m.ackedPriority = max(m.ackedPriority, e.Priority)
		m.mtu.onAcked(now, int(e.Size), e.Trial)
		if e.Newest && e.OnCurrentRoute() {
			p.SetUp()
			m.pings[p.Slot], m.ackedSentAt[p.Slot] = 0, e.SentAt
		}
		if e.Newest && e.ECT {
			m.ecn.onAcked(now, e.Trial, e.NotECT)
		}
	case recovery.Late:
		if p.Up() && e.HasPayload() {
			m.validateIdlePaths(now, e.SentAt)
		}
		p.SetDown(now)
	case recovery.Lost:
		if e.CountsAsLoss() && p.Up() {
			m.cfg.Alarm.Raise(now)
		}
	}
	if e.WasInFlight && e.HasPayload() && e.Outcome != recovery.Acked {
		m.mtu.onMissed(now, int(e.Size))
	}
}

// validateIdlePaths follows a late packet. Whatever broke its path may have broken others,
// so those that have not been tried lately must answer a ping before they carry its repairs.
func (m *Manager[T]) validateIdlePaths(now, lateSentAt time.Duration) {
	if now < m.validatedAt+alarmTime && m.validatedAt != 0 {
		return
	}
	m.validatedAt = now
	for _, p := range m.history.Paths {
		if p.InFlight == 0 && m.ackedSentAt[p.Slot] < lateSentAt {
			p.SetDown(now)
		}
	}
}

// Deal shares packets out among at most width paths, giving each to the path on which it
// should arrive first. The result is valid until the next call of Deal or Best.
func (m *Manager[T]) Deal(packets, width int, avoid paths.Mask) []paths.Share {
	return m.deal(paths.Load{Packets: packets, Width: width, Avoid: avoid})
}

// Best returns one packet for each of the n best paths, or for as many as there are.
func (m *Manager[T]) Best(n int, avoid paths.Mask) []paths.Share {
	return m.deal(paths.Load{Packets: n, Width: n, Avoid: avoid, Apart: true})
}

func (m *Manager[T]) deal(load paths.Load) []paths.Share {
	// A lone burst has a whole route's rate on each path. A backlogged sender uses all paths
	// at once, so each has only its part. Assuming more would move the traffic from path to
	// path in waves, and leave links idle.
	parts := assumedRoutes
	if m.history.Backlogged {
		parts = max(parts, len(m.set))
	}
	load.PerPacket = time.Duration(float64(parts*m.PacketSize()) * float64(time.Second) / m.history.DeliveryRate())
	load.RTT = m.history.RTT.Smoothed()
	m.shares = m.set.Deal(m.shares[:0], load)
	return m.shares
}
