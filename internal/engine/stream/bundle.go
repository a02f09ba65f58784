package stream

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// PieceOverhead is the most that a write takes of a bundle beside its own bytes.
const PieceOverhead = wire.PieceOverhead

// stopRoom is the bytes of a bundle that pieces leave to STOPs.
const stopRoom = 4 << 10

// Bundler codes the writes of several connections, and their STOPs, as one
// message (§8). It is an unordered message of a connection that the application
// never sees, so it is repaired and confirmed like any other.
//
// A bundle only carries. Each write in it stays an open message of its own
// connection until that one's STOP confirms it. If the receiver refused it, it
// is sent again by itself, so a stalled reader holds up no bundle.
type Bundler struct {
	mux     *Mux
	enabled bool
	budget  *Budget     // that of the connections; nil until there has been one
	conn    *Conn       // nil until either end has sent a bundle
	content []byte      // of the bundle being filled
	own     int         // bytes of writes in it
	spare   []*Delivery // of finished bundles
}

// Enable notes that the peer takes bundles.
func (b *Bundler) Enable() { b.enabled = true }

// carrier returns nil if no connection has been there to send or receive a write.
func (b *Bundler) carrier() *Conn {
	if b.conn == nil && b.budget != nil {
		b.conn = &Conn{env: b.mux.env, budget: b.budget, mux: b.mux, id: wire.BundleConn, established: true, unordered: new(unordered)}
	}
	return b.conn
}

// Takes reports whether all that waits on s can join the bundle being filled, or
// start one, within limit bytes.
func (b *Bundler) Takes(s *Source, limit int) bool {
	c := (*Conn)(s)
	return b.enabled && c.mux == b.mux && c.streamReady() && c.unordered.nextToStart() == nil &&
		c.Pending() <= wire.MaxPiece &&
		len(b.content)+wire.PieceOverhead+c.Pending() <= min(limit, framing.MaxMessageSize-stopRoom) &&
		(b.conn == nil || b.conn.unordered.deliveries.Len() < unorderedWindow)
}

// Add puts what waits on s into the bundle. Takes must have agreed.
func (b *Bundler) Add(s *Source, packetSize int) {
	m := s.Start(packetSize)
	u := b.carrier().unordered
	m.bundle, m.need = u.floor+uint64(u.deliveries.Len())+1, 0
	piece := wire.Piece{Conn: s.id, Offset: m.id, Data: m.data[:m.size]}
	b.content = piece.Append(buffer.Grow(b.content, len(b.content)+wire.PieceOverhead+m.size))
	b.own += m.size
	s.traffic.WireBytesSent += uint64(m.size)
	b.mux.env.packed = append(b.mux.env.packed, m.conn)
}

// Finish adds the STOPs that wait, and returns the bundle.
func (b *Bundler) Finish(now time.Duration, packetSize int) *Message {
	c, env := b.carrier(), b.mux.env
	for _, packed := range env.packed {
		packed.armTimer(now)
	}
	clear(env.packed)
	env.packed = env.packed[:0]
	b.addStops(now)

	var d *Delivery
	if n := len(b.spare); n > 0 {
		d, b.spare = b.spare[n-1], b.spare[:n-1]
	} else {
		d = new(Delivery)
	}
	c.deliver(d, b.content)
	m := c.startDelivery(d, packetSize)
	// The writes are counted on their own connections. The sum comes out right.
	c.traffic.WireBytesSent -= uint64(b.own)
	c.traffic.MessagesSent--
	b.content, b.own = nil, 0
	return m
}

// addStops leaves out those that must take several paths at once, and those with
// needs, which are right only behind the reports that they count.
func (b *Bundler) addStops(now time.Duration) {
	x := b.mux
	const mostForOne = 80 // bytes, without needs
	for n := x.stops.Len(); n > 0 && x.copies <= 1 && len(b.content)+mostForOne <= framing.MaxMessageSize; n-- {
		switch c := x.stops.Pop(); {
		case c.mux != x:
		case c.unordered != nil || len(c.in.decoders) > 0 || c.in.stream.Early() > 0:
			x.stops.Push(c)
		default:
			b.content = c.nextStop().Append(buffer.Grow(b.content, len(b.content)+mostForOne))
			c.stopSent(now)
		}
	}
}

// carries reports whether m is in a bundle that is still on its way.
func (b *Bundler) carries(m *Message) bool {
	if m.bundle == 0 {
		return false
	}
	u := b.conn.unordered
	i := m.bundle - 1 - u.floor
	return i < uint64(u.deliveries.Len()) && !(*u.deliveries.At(int(i))).finished
}

// onStop takes of a STOP only what it says of bundles.
func (b *Bundler) onStop(f *framing.Stop) {
	f.Flags &= framing.FlagUnordered | framing.FlagAsk
	if c := b.carrier(); c != nil {
		c.onStop(f)
	}
}

// unpack hands out the content of a bundle, and takes over its storage.
func (b *Bundler) unpack(content []byte, repaired bool) {
	x, sc := b.mux, &b.mux.env.scanner
	var piece wire.Piece
	for sc.Reset(content); sc.ScanAll(); {
		switch {
		case sc.Kind == framing.KindStop && sc.Stop.Conn != wire.BundleConn:
			x.OnStop(&sc.Stop)
		case sc.Kind != wire.KindPiece || !piece.Parse(sc.Optional):
			x.env.Malformed++
		case x.conns[piece.Conn] == nil:
			x.queueGone(piece.Conn)
		default:
			x.conns[piece.Conn].onPiece(&piece, repaired)
		}
	}
	if sc.Err() != nil {
		x.env.Malformed++
	}
	sc.Reset(nil)
	buffer.Put(content)
	b.conn.signalRoom()
}

// close gives up the bundles in both directions.
func (b *Bundler) close() {
	if c := b.conn; c != nil && !c.done {
		b.mux.timers.Stop(&c.stops.timer)
		c.mux = nil
		c.finish()
	}
}

func (c *Conn) carriesBundles() bool { return c.mux != nil && c == c.mux.Bundler.conn }

// onPiece takes a stream message that came whole, in a bundle.
func (c *Conn) onPiece(p *wire.Piece, repaired bool) {
	c.queueStop()
	// A message that has a decoder is left to it. Held twice, it could take the
	// room of one before it for good.
	if c.closed || c.in.stream.Has(p.Offset) || c.in.decoders.find(p.Offset) >= 0 || !c.admit(p.Offset, len(p.Data)) {
		return
	}
	c.addMessage(p.Offset, append(buffer.Get(len(p.Data))[:0], p.Data...), repaired)
	c.updateBudget()
	c.finishIfIdle()
}
