package stream

import (
	"io"
	"math"

	"github.com/cloudburst/cloudburst/framing"
)

// inbound is the receiving half of a connection's stream.
type inbound struct {
	stream    framing.Assembler
	decoders  decoders
	limit     uint64 // granted to the peer; it never falls
	announced uint64 // the limit that the peer is sure to learn
	refused   bool   // a message of either kind found no room

	fin    bool
	final  uint64
	reset  bool // the stream ends in ErrReset, because the peer dropped our data
	unread bool // we closed with data unread
}

func (in *inbound) held() int { return in.stream.Buffered() + in.decoders.bytes() }

// complete reports whether the whole stream has arrived.
func (in *inbound) complete() bool { return in.fin && in.stream.Received() == in.final }

// Read moves received bytes to p. With none and no error, wait for Readable.
// An error comes only after all that was received before it.
func (c *Conn) Read(p []byte) (int, error) {
	in := &c.in
	n := in.stream.Take(p)
	if n > 0 {
		c.updateBudget()
		if !in.fin && c.grant()-in.announced >= uint64(c.readWindow()/4) {
			in.announced = in.limit
			c.sendReliably(1)
		}
		if in.stream.Taken() == in.stream.Received() {
			c.signalRoom()
		}
		return n, nil
	}
	if in.stream.Taken() < in.stream.Received() {
		return 0, nil
	}
	return 0, c.readErr(in.complete())
}

// Buffered returns the bytes that Read could return now.
func (c *Conn) Buffered() int { return int(c.in.stream.Received() - c.in.stream.Taken()) }

// signalRoom tells a sender that was refused, and has backed off, that there is room.
func (c *Conn) signalRoom() {
	if c.in.refused {
		c.in.refused = false
		c.sendReliably(2)
	}
}

// readErr returns the error for a reader that has taken everything. Whole tells
// whether the peer has sent all that it meant to.
func (c *Conn) readErr(whole bool) error {
	switch {
	case whole && c.in.reset:
		return ErrReset
	case whole:
		return io.EOF
	}
	return c.err
}

func (c *Conn) readWindow() int {
	if c.budget.scarce() {
		return min(c.env.Window, reserve)
	}
	return c.env.Window
}

// grant returns the offset below which the peer may send.
func (c *Conn) grant() uint64 {
	in := &c.in
	in.limit = max(in.limit, in.stream.Taken()+uint64(c.readWindow()), in.stream.Received())
	return in.limit
}

// onSymbol decodes a symbol. A STOP answers it, whether it was needed or not.
func (c *Conn) onSymbol(f *framing.Symbol) {
	c.queueStop()
	switch {
	case c.closed:
	case f.Unordered:
		c.onUnorderedSymbol(f)
	case !c.in.stream.Has(f.Message):
		c.onStreamSymbol(f)
	}
}

func (c *Conn) onStreamSymbol(f *framing.Symbol) {
	i := c.in.decoders.find(f.Message)
	if i < 0 && !c.admit(f.Message, f.Size) {
		return
	}
	message, whole, repaired := c.decode(&c.in.decoders, i, f)
	if whole {
		c.addMessage(f.Message, message, repaired)
	}
	if whole || i < 0 {
		c.updateBudget()
		c.finishIfIdle()
	}
}

// addMessage takes over a whole stream message.
func (c *Conn) addMessage(offset uint64, message []byte, repaired bool) {
	in := &c.in
	c.countMessage(len(message), repaired)
	before := in.stream.Received()
	in.stream.Add(offset, message)
	in.decoders.dropBelow(in.stream.Received())
	if in.stream.Received() > before {
		c.notify(Readable)
	}
}

// admit reports whether a new stream message may be held. The sender tries
// a refused one again, with backoff.
func (c *Conn) admit(offset uint64, size int) bool {
	ok := c.hasRoom(offset, size)
	if !ok {
		c.env.Refused++
		c.in.refused = true
	}
	return ok
}

func (c *Conn) hasRoom(offset uint64, size int) bool {
	in, end := &c.in, offset+uint64(size)
	switch {
	case end > in.limit, in.fin && end > in.final:
		return false
	case len(in.decoders)+in.stream.Early() >= maxOpenMessages:
		return false
	case in.held()+size > int(in.limit-in.stream.Taken()):
		return false // only messages that overlap can get here
	}
	return end <= in.stream.Taken()+reserve || c.budget.fits(size)
}

func (c *Conn) onFin(final uint64, unread bool) {
	if in := &c.in; !in.fin && final >= in.stream.Received() {
		in.fin, in.final, in.reset = true, final, unread
		c.notify(Readable)
	}
}

// dropDecoders gives up the messages that are not whole.
func (c *Conn) dropDecoders() {
	c.in.decoders.dropBelow(math.MaxUint64)
	if u := c.unordered; u != nil {
		u.decoders.dropBelow(math.MaxUint64)
	}
	c.updateBudget()
}

// dropInput gives up all that has not been read.
func (c *Conn) dropInput() {
	c.in.stream.Discard()
	if u := c.unordered; u != nil {
		u.discard()
	}
	c.dropDecoders()
}
