package stream

import (
	"io"
	"math"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// inbound is the receiving half of a connection's stream.
type inbound struct {
	stream     framing.Assembler
	decoders   decoders
	limit      uint64 // the flow-control limit: the peer may send below it, and it never falls
	advertised uint64 // the highest limit that the peer is sure to learn
	refused    bool   // a message of either kind has found no room since the last signalRoom

	fin    bool   // the peer has ended its stream
	final  uint64 // the stream's length, once fin is set
	reset  bool   // the stream ends in ErrReset, because the peer dropped our data
	unread bool   // we closed with data unread
}

// held returns the bytes of the stream that are buffered, whole messages or not.
func (in *inbound) held() int { return in.stream.Buffered() + in.decoders.bytes(math.MaxUint64) }

// complete reports whether the whole stream has arrived.
func (in *inbound) complete() bool { return in.fin && in.stream.Received() == in.final }

// Read moves received bytes to p. If it returns neither bytes nor an error, the caller waits
// for Readable. An error is returned only after all the bytes that came before it.
func (c *Conn) Read(p []byte) (int, error) {
	in := &c.in
	if c.Buffered() == 0 {
		return 0, c.readErr(in.complete())
	}
	n := in.stream.Take(p)
	c.updateBudget()
	// A window update is sent each time the limit has moved by a quarter of the window.
	if !in.fin && c.raiseLimit()-in.advertised >= uint64(c.window()/4) {
		in.advertised = in.limit
		c.sendReliably(1)
	}
	if c.Buffered() == 0 {
		c.signalRoom()
	}
	return n, nil
}

// Buffered returns the bytes that Read could return now.
func (c *Conn) Buffered() int { return int(c.in.stream.Received() - c.in.stream.Taken()) }

// signalRoom tells a sender whose message was refused that it need not wait out its backoff.
func (c *Conn) signalRoom() {
	if c.in.refused {
		c.in.refused = false
		c.sendReliably(2)
	}
}

// readErr returns the error for a reader that has taken everything. The argument tells
// whether all that the peer meant to send has arrived.
func (c *Conn) readErr(complete bool) error {
	switch {
	case complete && c.in.reset:
		return ErrReset
	case complete:
		return io.EOF
	}
	return c.err
}

// raiseLimit moves the flow-control limit to a window beyond what has been read, and returns it.
func (c *Conn) raiseLimit() uint64 {
	in := &c.in
	in.limit = max(in.limit, in.stream.Taken()+uint64(c.window()), in.stream.Received())
	return in.limit
}

// streamHasRoom reports whether a new stream message may be buffered.
func (c *Conn) streamHasRoom(offset uint64, size int) bool {
	in, end := &c.in, offset+uint64(size)
	switch {
	case end > in.limit, in.fin && end > in.final:
		return false
	case len(in.decoders)+in.stream.Early() >= maxOpenMessages:
		return false
	case in.held()+size > int(in.limit-in.stream.Taken()):
		return false // Only a peer that sends overlapping messages can get here.
	}
	return end <= in.stream.Taken()+reserve || c.budget.fits(size)
}

// onStreamMessage takes over a whole stream message.
func (c *Conn) onStreamMessage(offset uint64, message []byte, repaired bool) {
	in := &c.in
	c.countMessage(len(message), repaired)
	before := in.stream.Received()
	in.stream.Add(offset, message)
	in.decoders.drop(0, in.stream.Received())
	if in.stream.Received() > before {
		c.notify(Readable)
	}
	c.finishIfIdle()
}

// onFin notes the length of the peer's stream, and whether the peer closed with data unread.
func (c *Conn) onFin(final uint64, unread bool) {
	if in := &c.in; !in.fin && final >= in.stream.Received() {
		in.fin, in.final, in.reset = true, final, unread
		c.notify(Readable)
	}
}

// dropDecoders discards the messages that are not whole.
func (c *Conn) dropDecoders() {
	c.in.decoders.drop(0, math.MaxUint64)
	c.unordered.decoders.drop(0, math.MaxUint64)
	c.updateBudget()
}

// dropInput discards everything that has not been read.
func (c *Conn) dropInput() {
	c.in.stream.Discard()
	c.unordered.inbox, c.unordered.inboxBytes = ring.Queue[[]byte]{}, 0
	c.dropDecoders()
}
