package stream

import (
	"cmp"
	"sort"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// maxOpenMessages is the most stream messages from the first undecoded one
	// on (§6). It bounds the receiver's decoders and the size of a STOP.
	maxOpenMessages = 128
	// maxPending is the most bytes that wait to be cut into messages. More would
	// only lengthen the queue that the application cannot see.
	maxPending = 4 * framing.MaxMessageSize
	// longFlow is the bytes sent without a pause that make a flow long.
	longFlow = 256 << 10
)

// outbound is the sending half of a connection's stream.
type outbound struct {
	stream    framing.Cutter
	messages  ring.Queue[openMessage] // by offset
	latest    Ref                     // the message started last, of either kind
	acked     uint64
	limit     uint64 // granted by the peer
	flowBytes int    // bytes started since all were last acknowledged
	lost      error  // why written bytes were dropped before the peer confirmed them

	scheduled  bool // the policy knows that there is a message to start
	blocked    bool // a Write was cut short
	closed     bool
	peerClosed bool
	broken     bool // written data has been dropped
	background bool // nobody waits for what is left to send
}

type openMessage struct {
	offset uint64
	m      *Message // nil once decoded
}

// Unacked returns the bytes written that the peer is not known to have.
func (c *Conn) Unacked() int { return int(c.out.stream.Written() - c.out.acked) }

// SendLast notes that nobody waits for what the connection has left to send, as after
// a cancelled request. It is still delivered, but behind the data of other connections.
func (c *Conn) SendLast() { c.out.background = true }

// writeErr returns why nothing more can be sent, or nil.
func (c *Conn) writeErr() error {
	switch {
	case c.err != nil:
		return c.err
	case c.out.closed || c.out.broken:
		return ErrBrokenPipe
	}
	return nil
}

// Write accepts as much of p as the peer has granted and the buffers hold.
// After a short count without an error, wait for Writable.
func (c *Conn) Write(p []byte) (int, error) {
	o := &c.out
	if err := c.writeErr(); err != nil || len(p) == 0 {
		return 0, err
	}
	if o.peerClosed {
		// As with TCP, one write succeeds. TLS counts on it for its closing alert.
		o.broken = true
		if len(p) > framing.MaxMessageSize {
			return 0, ErrBrokenPipe
		}
		o.lost = cmp.Or(o.lost, ErrBrokenPipe)
		return len(p), nil
	}
	n := min(len(p), c.writeRoom())
	o.blocked = n < len(p)
	start := o.stream.Written()
	if n > 0 {
		o.stream.Append(p[:n])
		c.traffic.BytesSent += uint64(n)
		c.updateBudget()
		c.schedule()
	}
	c.timeWrite(start, start+uint64(len(p)))
	return n, nil
}

func (c *Conn) writeRoom() int {
	o, buffered := &c.out, c.env.Window
	if c.budget.scarce() {
		buffered = min(buffered, reserve)
	}
	room := max(0, min(buffered-c.Unacked(), maxPending-o.stream.Pending()))
	return int(min(uint64(room), o.limit-min(o.limit, o.stream.Written())))
}

// wakeWriter tells a blocked writer once there is room worth waking for.
func (c *Conn) wakeWriter() {
	if !c.out.blocked {
		return
	}
	if room := c.writeRoom(); room >= framing.MaxMessageSize || room > 0 && c.out.stream.Pending() == 0 {
		c.out.blocked = false
		c.notify(Writable)
	}
}

// Blocked reports whether a Write waits for the peer to read.
func (c *Conn) Blocked() bool { return c.out.blocked && c.out.stream.Written() >= c.out.limit }

// Pending returns the bytes written that no message holds yet.
func (c *Conn) Pending() int { return c.out.stream.Pending() }

// streamReady reports whether a stream message can be started.
func (c *Conn) streamReady() bool {
	return c.out.stream.Pending() > 0 && c.out.messages.Len() < maxOpenMessages
}

// schedule tells the policy if the connection has a message to start.
func (c *Conn) schedule() {
	if c.mux != nil && !c.out.scheduled && (c.streamReady() || c.unordered.nextToStart() != nil) {
		c.out.scheduled, c.mux.written = true, true
		c.mux.policy.Ready((*Source)(c))
		c.mux.session.Wake()
	}
}

// openMessages iterates over the messages that are started and not decoded.
func (c *Conn) openMessages(yield func(*Message) bool) {
	for i := range c.out.messages.Len() {
		if m := c.out.messages.At(i).m; m != nil && !yield(m) {
			return
		}
	}
	if u := c.unordered; u != nil {
		for i := range u.deliveries.Len() {
			if m := (*u.deliveries.At(i)).m; m != nil && !yield(m) {
				return
			}
		}
	}
}

// onStreamStop applies what a STOP says of our stream.
func (c *Conn) onStreamStop(f *framing.Stop) {
	o := &c.out
	started := o.stream.Written() - uint64(o.stream.Pending())
	if f.Received > started {
		return
	}
	o.limit = max(o.limit, f.Limit)
	if f.Received > o.acked {
		o.acked = f.Received
		for o.messages.Len() > 0 && o.messages.At(0).offset < o.acked {
			if m := o.messages.Pop().m; m != nil {
				m.release()
			}
		}
		if c.Unacked() == 0 {
			o.flowBytes = 0
		}
		c.progressed()
		c.schedule()
	}
	for _, need := range f.Needs {
		i := sort.Search(o.messages.Len(), func(i int) bool { return o.messages.At(i).offset >= need.Message })
		if i == o.messages.Len() {
			continue
		}
		switch open := o.messages.At(i); {
		case open.offset != need.Message || open.m == nil:
		case need.Symbols == 0:
			open.m.release()
			open.m = nil
			c.notify(Progress)
		default:
			open.m.onNeed(need.Symbols)
		}
	}
	c.wakeWriter()
	c.timeStop()
}

func (c *Conn) progressed() {
	c.stops.progress = true
	c.notify(Progress)
}

// onPeerClosed drops what the peer will never read.
func (c *Conn) onPeerClosed(unread bool) {
	if o := &c.out; !o.peerClosed {
		o.peerClosed = true
		o.broken = unread || o.blocked
		c.noteLoss(ErrBrokenPipe)
		c.dropOutput()
		c.notify(allEvents)
	}
}

// dropOutput gives up all that the peer does not have yet.
func (c *Conn) dropOutput() {
	o := &c.out
	o.broken = o.broken || c.Unacked() > 0
	for o.messages.Len() > 0 {
		if m := o.messages.Pop().m; m != nil {
			m.release()
		}
	}
	for o.stream.Pending() > 0 {
		_, data := o.stream.Next()
		buffer.Put(data)
	}
	o.acked = o.stream.Written()
	c.endBlocked()
	c.cancelDeliveries()
	c.updateBudget()
}
