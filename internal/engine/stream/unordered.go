package stream

import (
	"cmp"
	"math"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// unorderedWindow is the greatest span of unfinished unordered messages (§6). The
	// receiver tracks that many in one 64-bit word.
	unorderedWindow = 64
	// maxInbox is the most messages that wait for ReceiveMessage.
	maxInbox = 4096
)

// unordered is the state of a connection's unordered messages, in both directions. They
// are sent and decoded like stream messages, but each is delivered as soon as it is whole,
// and its sender may cancel it. The ID of such a message is its number in the send window.
type unordered struct {
	messages      sendWindow // includes those that have not been started
	sendBytes     int        // the sum of their sizes
	lastCancelled uint64     // the highest number that was cancelled, or 0

	decoders   decoders
	inbox      ring.Queue[[]byte] // whole messages that the application has not taken
	inboxBytes int
	base       uint64 // the peer has finished with its messages below this number
	done       uint64 // bit i is set if message base+i has been decoded
}

// used reports whether a STOP has anything to say about unordered messages.
func (u *unordered) used() bool { return u.messages.next|u.base|u.done != 0 || len(u.decoders) > 0 }

// Delivery tells the application what became of an unordered message.
type Delivery struct {
	conn    *Conn
	m       *Message // nil once the message is finished
	decoded bool
}

// Done reports whether the peer has decoded the message.
func (d *Delivery) Done() bool { return d.decoded }

// Err returns why the message will never be confirmed, or nil.
func (d *Delivery) Err() error {
	if d.m != nil || d.decoded {
		return nil
	}
	return cmp.Or(d.conn.err, ErrBrokenPipe)
}

// Cancel stops sending the message, and tells the peer to free its decoder. The message
// may have arrived all the same.
func (d *Delivery) Cancel() {
	if c := d.conn; d.m != nil {
		c.unordered.lastCancelled = max(c.unordered.lastCancelled, d.m.id)
		c.finishUnordered(func(m *Message) bool { return m.delivery == d })
		c.sendReliably(2)
	}
}

// SendMessage copies p and starts to deliver it. If it returns neither a Delivery nor an
// error, the caller waits for Writable and tries again.
func (c *Conn) SendMessage(p []byte) (*Delivery, error) {
	switch u, err := &c.unordered, c.writeErr(); {
	case len(p) > framing.MaxMessageSize:
		return nil, ErrTooLarge
	case err != nil || c.out.peerClosed:
		return nil, cmp.Or(err, ErrBrokenPipe)
	case !c.established || u.messages.span() == unorderedWindow || !c.mayHold(u.sendBytes+len(p), len(p)):
		return nil, nil
	}
	d := &Delivery{conn: c}
	d.m = c.addUnordered(d, append(buffer.Get(len(p))[:0], p...))
	c.traffic.BytesSent += uint64(len(p))
	c.schedule()
	return d, nil
}

// addUnordered queues a message that takes over data, and whose outcome is written to d.
func (c *Conn) addUnordered(d *Delivery, data []byte) *Message {
	u := &c.unordered
	m := u.messages.add(c, u.messages.next, data)
	m.delivery = d
	u.sendBytes += len(data)
	c.updateBudget()
	return m
}

// mayHold reports whether one direction may buffer total bytes of unordered messages, of
// which added bytes are not charged to the budget yet.
func (c *Conn) mayHold(total, added int) bool {
	return total <= reserve || total <= c.env.Window && c.budget.fits(added)
}

// nextToStart returns the smallest message that has not been started, or nil. If a backlog
// were served in order, each message would start just as its sender's deadline cancels it.
// A large message cannot starve, because the window stops moving until it is finished.
func (u *unordered) nextToStart() (next *Message) {
	for _, m := range u.messages.open {
		if !m.started() && (next == nil || m.size < next.size) {
			next = m
		}
	}
	return next
}

// finishUnordered releases the messages that are finished, and reports whether there were any.
func (c *Conn) finishUnordered(finished func(*Message) bool) bool {
	if !c.unordered.messages.remove(finished) {
		return false
	}
	if c.out.closed && c.unordered.messages.empty() {
		c.sendReliably(CloseCopies) // Fin was held back until now.
	}
	c.updateBudget()
	c.notify(Writable | Progress)
	return true
}

// onUnorderedStop applies what a STOP says about unordered messages.
func (c *Conn) onUnorderedStop(f *framing.Stop) {
	u := &c.unordered
	u.advanceBase(f.Floor)
	u.messages.onNeeds(f.UnorderedNeeds)
	floor := u.messages.floor()
	for _, m := range u.messages.open {
		// For a message below Base the subtraction wraps, and the shift gives 0.
		m.decoded = m.started() && f.Done>>(m.id-f.Base)&1 != 0
	}
	if c.finishUnordered(func(m *Message) bool { return m.decoded }) {
		c.stops.progress = true
	}
	// The peer frees the decoder of a cancelled message only when our floor passes it.
	if floor < u.lastCancelled && floor < u.messages.floor() {
		c.sendReliably(2)
	}
}

// advanceBase forgets the peer's messages below base.
func (u *unordered) advanceBase(base uint64) {
	if base > u.base {
		u.done >>= base - u.base
		u.base = base
		u.decoders.drop(0, base)
	}
}

// see slides the receive window so that it holds the given message, and reports whether
// that message has yet to be delivered.
func (u *unordered) see(id uint64) bool {
	u.advanceBase(max(id+1, unorderedWindow) - unorderedWindow)
	return id >= u.base && u.done>>(id-u.base)&1 == 0
}

// makeRoom reports whether a new unordered message may have a decoder. If memory is short,
// it drops the decoders of later messages. One of those may have been cancelled, which the
// peer cannot tell us until this message is finished, so keeping them could deadlock.
func (c *Conn) makeRoom(id uint64, size int) bool {
	u := &c.unordered
	if u.inbox.Len() >= maxInbox || !c.mayHold(u.inboxBytes+u.decoders.bytes(id)+size, size) {
		return false
	}
	if !c.mayHold(u.inboxBytes+u.decoders.bytes(math.MaxUint64)+size, size) {
		u.decoders.drop(id, math.MaxUint64)
	}
	return true
}

// onUnorderedMessage takes over a whole unordered message.
func (c *Conn) onUnorderedMessage(id uint64, message []byte, repaired bool) {
	u := &c.unordered
	u.done |= 1 << (id - u.base)
	if c.carriesBundles() {
		c.mux.Bundler.unpack(message, repaired)
		return
	}
	c.countMessage(len(message), repaired)
	u.inbox.Push(message)
	u.inboxBytes += len(message)
	c.mux.sendNow(1) // The peer's application waits for this STOP.
	c.notify(Readable)
}

// ReceiveMessage returns a whole message, which is never nil. If it returns neither a
// message nor an error, the caller waits for Readable and tries again.
func (c *Conn) ReceiveMessage() ([]byte, error) {
	u := &c.unordered
	if u.inbox.Len() == 0 {
		return nil, c.readErr(c.in.fin)
	}
	pooled := u.inbox.Pop()
	defer buffer.Put(pooled)
	u.inboxBytes -= len(pooled)
	c.signalRoom()
	c.updateBudget()
	return append([]byte{}, pooled...), nil
}
