package stream

import (
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// unorderedWindow is the most message numbers from the oldest unfinished one
	// on (§6). The receiver remembers that many in one word.
	unorderedWindow = 64
	// maxInbox is the most messages that wait for ReceiveMessage.
	maxInbox = 4096
)

// unordered is a connection's whole messages, which travel beside its stream.
type unordered struct {
	deliveries ring.Queue[*Delivery] // numbered from floor on; the first is unfinished
	floor      uint64
	sending    int // bytes
	wentLast   bool

	decoders  decoders
	inbox     ring.Queue[[]byte]
	receiving int    // bytes in the inbox
	base      uint64 // the peer has finished with its messages below this
	done      uint64 // bit i: message base+i was decoded
}

// Delivery is an unordered message on its way.
type Delivery struct {
	conn     *Conn
	id       uint64
	data     []byte   // until it is started
	m        *Message // from then until it is finished
	size     int
	finished bool
	decoded  bool
}

// Done reports whether the peer has decoded the message.
func (d *Delivery) Done() bool { return d.decoded }

// Err returns why the message will never be confirmed, or nil.
func (d *Delivery) Err() error {
	switch {
	case !d.finished || d.decoded:
		return nil
	case d.conn.err != nil:
		return d.conn.err
	}
	return ErrBrokenPipe
}

// Cancel stops sending the message, and has the peer free its decoder. The
// message may have arrived all the same.
func (d *Delivery) Cancel() {
	if !d.finished {
		d.finish()
		d.conn.advanceFloor()
		d.conn.sendReliably(2)
	}
}

func (d *Delivery) finish() {
	if d.m != nil {
		d.m.release()
	}
	buffer.Put(d.data)
	d.m, d.data, d.finished = nil, nil, true
	d.conn.unordered.sending -= d.size
}

func (c *Conn) useUnordered() *unordered {
	if c.unordered == nil {
		c.unordered = new(unordered)
	}
	return c.unordered
}

// busy reports whether a delivery is unfinished. Like nextToStart, it works on nil.
func (u *unordered) busy() bool { return u != nil && u.deliveries.Len() > 0 }

// nextToStart returns the smallest delivery that waits. Taken in order, each of a
// backlog would start just as its sender gives it up. The span keeps a large one
// from waiting for ever.
func (u *unordered) nextToStart() (next *Delivery) {
	if u == nil {
		return nil
	}
	for i := range u.deliveries.Len() {
		if d := *u.deliveries.At(i); d.m == nil && !d.finished && (next == nil || d.size < next.size) {
			next = d
		}
	}
	return next
}

// SendMessage copies p and starts to deliver it. With neither a Delivery nor an
// error, wait for Writable.
func (c *Conn) SendMessage(p []byte) (*Delivery, error) {
	if len(p) > framing.MaxMessageSize {
		return nil, ErrTooLarge
	}
	if err := c.writeErr(); err != nil {
		return nil, err
	}
	if c.out.peerClosed {
		return nil, ErrBrokenPipe
	}
	u := c.useUnordered()
	if !c.established || u.deliveries.Len() == unorderedWindow || !c.mayHold(u.sending, len(p)) {
		return nil, nil
	}
	d := new(Delivery)
	c.deliver(d, append(buffer.Get(len(p))[:0], p...))
	c.traffic.BytesSent += uint64(len(p))
	c.schedule()
	return d, nil
}

// deliver makes d the next unordered message, and takes over data.
func (c *Conn) deliver(d *Delivery, data []byte) {
	u := c.unordered
	*d = Delivery{conn: c, id: u.floor + uint64(u.deliveries.Len()), data: data, size: len(data)}
	u.deliveries.Push(d)
	u.sending += len(data)
	c.updateBudget()
}

// mayHold reports whether size bytes of unordered messages fit beside those held.
func (c *Conn) mayHold(held, size int) bool {
	return held+size <= reserve || held+size <= c.env.Window && c.budget.fits(size)
}

func (c *Conn) startDelivery(d *Delivery, packetSize int) *Message {
	d.m = c.newMessage(d.id, d.data, packetSize)
	d.m.delivery, d.data = d, nil
	return d.m
}

// advanceFloor forgets the finished deliveries at the front, and reports whether one
// of them was cancelled.
func (c *Conn) advanceFloor() (cancelled bool) {
	u := c.unordered
	for u.busy() && (*u.deliveries.At(0)).finished {
		d := u.deliveries.Pop()
		cancelled = cancelled || !d.decoded
		if c.carriesBundles() {
			c.mux.Bundler.spare = append(c.mux.Bundler.spare, d)
		}
		u.floor++
	}
	if c.out.closed && !u.busy() {
		c.sendReliably(CloseCopies) // the end of the stream waited for this
	}
	c.updateBudget()
	c.notify(Writable | Progress)
	return cancelled
}

func (c *Conn) cancelDeliveries() {
	if u := c.unordered; u.busy() {
		for i := range u.deliveries.Len() {
			if d := *u.deliveries.At(i); !d.finished {
				d.finish()
			}
		}
		c.advanceFloor()
	}
}

// describe adds the state of both directions to a STOP.
func (u *unordered) describe(f *framing.Stop) {
	f.Flags |= framing.FlagUnordered
	f.Floor, f.Base, f.Done = u.floor, u.base, u.done
	for i := range u.decoders {
		f.UnorderedNeeds = append(f.UnorderedNeeds, u.decoders[i].asNeed())
	}
}

func (c *Conn) onUnorderedStop(f *framing.Stop) {
	u := c.useUnordered()
	u.advanceBase(f.Floor)
	for _, need := range f.UnorderedNeeds {
		if i := need.Message - u.floor; i < uint64(u.deliveries.Len()) {
			if m := (*u.deliveries.At(int(i))).m; m != nil {
				m.onNeed(need.Symbols)
			}
		}
	}
	decoded := false
	for i := range u.deliveries.Len() {
		// Below Base the shift is huge, and gives 0.
		if d := *u.deliveries.At(i); d.m != nil && f.Done>>(d.m.id-f.Base)&1 != 0 {
			d.finish()
			d.decoded, decoded = true, true
		}
	}
	if decoded {
		c.stops.progress = true
		if c.advanceFloor() { // only now can the peer learn of it, and free its decoder
			c.sendReliably(2)
		}
	}
}

// advanceBase forgets the peer's messages below base.
func (u *unordered) advanceBase(base uint64) {
	if base > u.base {
		u.done >>= base - u.base
		u.base = base
		u.decoders.dropBelow(base)
	}
}

func (c *Conn) onUnorderedSymbol(f *framing.Symbol) {
	u := c.useUnordered()
	if f.Message >= unorderedWindow {
		u.advanceBase(f.Message - unorderedWindow + 1)
	}
	if f.Message < u.base || u.done>>(f.Message-u.base)&1 != 0 || c.in.fin {
		return
	}
	i := u.decoders.find(f.Message)
	if i < 0 && (u.inbox.Len() >= maxInbox || !c.makeRoom(f.Message, f.Size)) {
		c.env.Refused++
		c.in.refused = true
		return
	}
	message, whole, repaired := c.decode(&u.decoders, i, f)
	switch {
	case !whole:
	case c.carriesBundles():
		u.done |= 1 << (f.Message - u.base)
		c.mux.Bundler.unpack(message, repaired)
	default:
		u.done |= 1 << (f.Message - u.base)
		c.countMessage(len(message), repaired)
		u.inbox.Push(message)
		u.receiving += len(message)
		c.mux.sendNow(1) // SendMessage waits for this STOP
		c.notify(Readable)
	}
	if whole || i < 0 {
		c.updateBudget()
	}
}

// makeRoom reports whether a new unordered message may have a decoder. If need be
// it gives up those of later messages. One of them may have been cancelled, and we
// would not learn that until this one is finished.
func (c *Conn) makeRoom(id uint64, size int) bool {
	u := c.unordered
	if c.mayHold(u.receiving+u.decoders.bytes(), size) {
		return true
	}
	later := func(d decoder) bool { return d.id > id }
	held := u.receiving
	for _, d := range u.decoders {
		if !later(d) {
			held += d.size
		}
	}
	if !c.mayHold(held, size) {
		return false
	}
	u.decoders.drop(later)
	return true
}

// ReceiveMessage returns a whole message, which is never nil. With neither a
// message nor an error, wait for Readable.
func (c *Conn) ReceiveMessage() ([]byte, error) {
	u := c.unordered
	if u == nil || u.inbox.Len() == 0 {
		return nil, c.readErr(c.in.fin)
	}
	pooled := u.inbox.Pop()
	defer buffer.Put(pooled)
	u.receiving -= len(pooled)
	c.signalRoom()
	c.updateBudget()
	return append([]byte{}, pooled...), nil
}

func (u *unordered) discard() { u.inbox, u.receiving = ring.Queue[[]byte]{}, 0 }
