package stream

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// stopRoom is the bytes of a bundle that are kept free for STOP frames.
	stopRoom = 4 << 10
	// maxBareStop is the most bytes in a STOP frame that lists no needs.
	maxBareStop = 80
)

// Bundler packs small writes of several connections, and their STOP frames, into one
// message (§8), so that they share packets and repair symbols. A bundle is an unordered
// message of a hidden connection, and is repaired and confirmed like any other.
//
// The confirmation of a bundle says nothing about the writes in it. Each remains an open
// message of its own connection until that connection's STOP confirms it. If the receiver
// has no room for one, it is sent again by itself, so a stalled reader blocks no bundle.
type Bundler struct {
	// conn is the hidden connection. It uses the budget of the session's first connection,
	// and the peer's bundles are ignored until there has been one.
	conn     Conn
	enabled  bool
	content  []byte   // of the bundle that is being filled
	delivery Delivery // shared by all bundles, since nobody waits for their outcome
}

// Enable notes that the peer accepts bundles.
func (b *Bundler) Enable() { b.enabled = true }

// Takes reports whether all that waits on s can be added to the bundle that is being
// filled, without making it larger than limit bytes.
func (b *Bundler) Takes(s *Source, limit int) bool {
	c := (*Conn)(s)
	return b.enabled && c.mux == b.conn.mux && c.streamReady() && c.unordered.nextToStart() == nil &&
		c.Pending() <= wire.MaxPiece &&
		len(b.content)+wire.PieceOverhead+c.Pending() <= min(limit, framing.MaxMessageSize-stopRoom) &&
		b.conn.unordered.messages.span() < unorderedWindow
}

// Add puts what waits on s into the bundle. Takes must have returned true for it.
func (b *Bundler) Add(now time.Duration, s *Source, packetSize int) {
	m := s.Start(packetSize)
	m.bundle, m.need = b.conn.unordered.messages.next+1, 0
	m.ArmTimer(now)
	piece := wire.Piece{Conn: s.id, Offset: m.id, Data: m.data[:m.size]}
	b.content = piece.Append(buffer.Grow(b.content, len(b.content)+wire.PieceOverhead+m.size))
	// The write's bytes count for its own connection. They are subtracted here because the
	// hidden connection will count the bundle's packets in full.
	s.traffic.WireBytesSent += uint64(m.size)
	b.conn.traffic.WireBytesSent -= uint64(m.size)
}

// Finish adds the queued STOP frames to the bundle, and returns it.
//
// It leaves out STOPs that must be sent on several paths. It also leaves out those that list
// needs, because a need is correct only if it arrives after the ACKs for the same symbols.
func (b *Bundler) Finish(now time.Duration, packetSize int) *Message {
	x := b.conn.mux
	for n := x.stops.Len(); n > 0 && x.copies <= 1 && len(b.content)+maxBareStop <= framing.MaxMessageSize; n-- {
		switch c := x.stops.Pop(); {
		case c.mux != x: // The connection has ended since its STOP was queued.
		case c.carriesBundles() || c.unordered.used() || len(c.in.decoders) > 0 || c.in.stream.Early() > 0:
			x.stops.Push(c)
		default:
			b.content = c.nextStop().Append(buffer.Grow(b.content, len(b.content)+maxBareStop))
			c.stopSent(now)
		}
	}
	m := b.conn.addUnordered(&b.delivery, b.content)
	m.cut(packetSize)
	b.content = nil
	return m
}

// carries reports whether m is in a bundle that the peer has not confirmed yet.
func (b *Bundler) carries(m *Message) bool {
	return m.bundle != 0 && b.conn.unordered.messages.find(m.bundle-1) != nil
}

// unpack passes the frames in a received bundle to their connections, and recycles content.
func (b *Bundler) unpack(content []byte, repaired bool) {
	x, sc := b.conn.mux, &b.conn.env.scanner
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

// carriesBundles reports whether c is the hidden connection of a Bundler.
func (c *Conn) carriesBundles() bool { return c.id == wire.BundleConn }

// onPiece handles a stream message that arrived whole, in a bundle.
func (c *Conn) onPiece(p *wire.Piece, repaired bool) {
	c.queueStop()
	// If the message is also arriving as symbols, its decoder is left to finish it. Held
	// twice, it could permanently take the room that an earlier message needs.
	if !c.closed && !c.in.stream.Has(p.Offset) && c.in.decoders.find(p.Offset) == nil && c.admit(false, p.Offset, len(p.Data)) {
		c.onStreamMessage(p.Offset, append(buffer.Get(len(p.Data))[:0], p.Data...), repaired)
		c.updateBudget()
	}
}
