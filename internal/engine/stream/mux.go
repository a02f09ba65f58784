package stream

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// maxGones bounds the queue of Gone frames. If one is dropped, the peer repeats its STOP.
	maxGones = 256
	// lastGones is how many Gone frames AppendLastGones repeats. They fit in one packet.
	lastGones = 100
)

// Session is what a Mux needs from the session that owns it.
type Session interface {
	// Wake is called when there is something to send.
	Wake()
	// Timeout returns how long an answer from the peer may take.
	Timeout() time.Duration
	// OnUnknownConn handles a STOP for a connection that the Mux does not have. If it
	// accepts the connection, it returns it.
	OnUnknownConn(*framing.Stop) *Conn
	// OnOpenFailed handles a connection that fails before it is established. It reports
	// whether it has withdrawn the connection to try it again.
	OnOpenFailed(*Conn, error) bool
}

// Mux holds the connections of one session, and the frames that they have yet to send.
type Mux struct {
	Bundler Bundler

	env     *Env
	session Session
	policy  Policy
	log     *slog.Logger

	conns      map[uint64]*Conn
	timers     timer.Heap[*Conn]
	progressAt time.Duration // the latest Conn.progressAt

	written bool // see HasNewData

	stops  ring.Queue[*Conn]  // connections with a STOP to send; it is encoded only when it leaves
	gones  ring.Queue[uint64] // connection numbers for Gone frames
	ended  ring.Queue[uint64] // those of the last connections whose close a Gone frame confirmed
	copies int                // see Copies
	asks   bool               // see Asks
}

// Init readies a zero Mux for use.
func (x *Mux) Init(env *Env, session Session, policy Policy, log *slog.Logger) {
	*x = Mux{env: env, session: session, policy: policy, log: log, conns: make(map[uint64]*Conn)}
	x.Bundler.conn = Conn{env: env, mux: x, id: wire.BundleConn, established: true}
}

// Len returns the number of connections.
func (x *Mux) Len() int { return len(x.conns) }

// sorted returns the connections by number, so that a seeded run does not depend on map order.
func (x *Mux) sorted() []*Conn {
	return slices.SortedFunc(maps.Values(x.conns), func(a, b *Conn) int { return cmp.Compare(a.id, b.id) })
}

// AddTraffic adds the counts of all connections to sum.
func (x *Mux) AddTraffic(sum *Traffic) {
	for _, c := range x.conns {
		sum.Add(&c.traffic)
	}
	sum.Add(&x.Bundler.conn.traffic)
}

func (x *Mux) attach(c *Conn, id uint64) {
	c.mux, c.id = x, id
	x.conns[id], x.Bundler.conn.budget = c, cmp.Or(x.Bundler.conn.budget, c.budget)
	x.env.Conns++
	c.budget.count(1)
}

// Open asks the server for a connection with the given number.
func (x *Mux) Open(c *Conn, id uint64) {
	x.attach(c, id)
	c.sendReliably(2)
}

// Accept adds a connection that the client asked for.
func (x *Mux) Accept(c *Conn, id uint64, port uint16) {
	x.attach(c, id)
	c.establish(port)
}

// Withdraw takes back a connection that is opening, so that another Mux can open it.
func (x *Mux) Withdraw(c *Conn) {
	c.dropInput()
	c.detach()
	c.in, c.stops, c.unordered = inbound{}, stopState{}, unordered{}
}

// SendGone tells the peer at once that there is no such connection.
func (x *Mux) SendGone(id uint64) {
	x.queueGone(id)
	x.sendNow(2)
}

// confirmClose sends the Gone frame that a peer waits for after it has closed a connection.
func (x *Mux) confirmClose(id uint64) {
	if x.SendGone(id); x.ended.Len() == lastGones {
		x.ended.Pop()
	}
	x.ended.Push(id)
}

// AppendLastGones repeats the latest of those confirmations.
func (x *Mux) AppendLastGones(b []byte) []byte {
	for i := range x.ended.Len() {
		b = framing.Gone{Conn: *x.ended.At(i)}.Append(b)
	}
	return b
}

// Repeat sends every connection's STOP again at once, on so many paths.
func (x *Mux) Repeat(copies int) {
	for _, c := range x.sorted() {
		c.sendStopNow(copies)
	}
}

// Fail ends every connection with err.
func (x *Mux) Fail(err error) {
	for _, c := range x.sorted() {
		c.Fail(err)
	}
	// The bundles' connection is in none of the counts that finish would lower for an attached one.
	hidden := &x.Bundler.conn
	x.timers.Stop(&hidden.stops.timer)
	hidden.mux = nil
	hidden.finish()
}

// Recut cuts open messages again if their packets are larger than packetSize (§7).
func (x *Mux) Recut(packetSize int) {
	for _, c := range append(x.sorted(), &x.Bundler.conn) {
		for m := range c.openMessages {
			if m.PacketSize() <= packetSize {
				continue
			}
			if m.cut(packetSize); x.Bundler.carries(m) {
				m.need = 0 // Its bundle is restarted in its place.
			} else {
				x.policy.Restart(m)
			}
		}
	}
}

// bundleConn returns the bundles' connection, or nil before the first real one and after Fail.
func (x *Mux) bundleConn() *Conn {
	if x.Bundler.conn.budget == nil || x.Bundler.conn.done {
		return nil
	}
	return &x.Bundler.conn
}

// OnStop handles a Stop frame.
func (x *Mux) OnStop(f *framing.Stop) {
	c := x.conns[f.Conn]
	if f.Conn == wire.BundleConn {
		f.Flags &= framing.FlagUnordered | framing.FlagAsk // That connection is never opened or closed.
		c = x.bundleConn()
	} else if c == nil {
		c = x.session.OnUnknownConn(f)
	}
	if c != nil {
		c.onStop(f)
	}
}

// OnGone handles a Gone frame.
func (x *Mux) OnGone(f framing.Gone) {
	if c := x.conns[f.Conn]; c != nil {
		c.onGone()
	}
}

// OnSymbol handles a symbol and counts its packet. It reports whether the
// symbol's message needs more.
func (x *Mux) OnSymbol(f *framing.Symbol) (incomplete bool) {
	traffic, c := &x.env.Past, x.conns[f.Conn]
	if f.Conn == wire.BundleConn && f.Unordered {
		c = x.bundleConn()
	}
	if c == nil {
		x.queueGone(f.Conn)
	} else if incomplete = c.onSymbol(f); !c.done {
		traffic = &c.traffic
	}
	traffic.PacketsReceived++
	return incomplete
}

// HasNewData reports whether a connection has had something new to send since the
// last call.
func (x *Mux) HasNewData() (written bool) {
	written, x.written = x.written, false
	return written
}

// RunTimers retransmits for the connections whose timers have expired.
func (x *Mux) RunTimers(now time.Duration) {
	for x.timers.Next() <= now {
		x.timers.Pop().onTimer(now)
	}
}

// Deadline returns when RunTimers is next needed.
func (x *Mux) Deadline() time.Duration { return x.timers.Next() }

// sendNow makes the queued frames leave with the next flush, on at least so many paths.
func (x *Mux) sendNow(copies int) { x.copies = max(x.copies, copies) }

// queueGone queues a Gone frame. A run of symbols for one connection gets only one.
func (x *Mux) queueGone(id uint64) {
	if n := x.gones.Len(); n < maxGones && (n == 0 || *x.gones.At(n - 1) != id) {
		x.gones.Push(id)
	}
	x.session.Wake()
}

// Waiting reports whether AppendFrames has anything to add.
func (x *Mux) Waiting() bool { return x.stops.Len() > 0 || x.gones.Len() > 0 }

// Copies returns on how many paths the queued frames must be sent now. It is 0 if they may
// be delayed, to share a packet with other frames.
func (x *Mux) Copies() int { return x.copies }

// Asks reports whether any STOP that was encoded since the last Flushed asks for an answer.
func (x *Mux) Asks() bool { return x.asks }

// Flushed notes that all frames have left.
func (x *Mux) Flushed() { x.copies, x.asks = 0, false }

// AppendFrames appends the waiting frames to b, as long as it stays within room bytes.
func (x *Mux) AppendFrames(now time.Duration, b []byte, room int) []byte {
	for ; x.stops.Len() > 0; x.stops.Pop() {
		c := *x.stops.At(0)
		if c.mux != x {
			continue // The connection has ended since its STOP was queued.
		}
		n := len(b)
		if b = c.nextStop().Append(b); len(b) > room {
			b = b[:n]
			break
		}
		c.stopSent(now)
	}
	const goneSize = 10
	for x.gones.Len() > 0 && len(b)+goneSize <= room {
		b = framing.Gone{Conn: x.gones.Pop()}.Append(b)
	}
	return b
}

// Trim frees the storage that was kept from the last burst.
func (x *Mux) Trim() { x.stops.Trim() }
