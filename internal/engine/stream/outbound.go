package stream

import (
	"cmp"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
)

const (
	// maxOpenMessages is the greatest span of the stream's send window, in messages
	// (§6). It bounds the receiver's decoders and the size of a STOP.
	maxOpenMessages = 128
	// maxPending is the most bytes that wait to be cut into messages. More would
	// only lengthen the queue that the application cannot see.
	maxPending = 4 * framing.MaxMessageSize
	// A flow is long once it has sent longFlow bytes without all of them being acknowledged.
	longFlow = 256 << 10
)

// outbound is the sending half of a connection's stream.
type outbound struct {
	stream    framing.Cutter // the bytes that no message holds yet
	messages  sendWindow
	latest    Ref    // the message that was started last, of either kind
	acked     uint64 // the peer has confirmed the stream up to this offset
	limit     uint64 // the peer's flow-control limit
	flowBytes int    // the bytes started since everything was last acknowledged
	lost      error  // why written bytes were dropped before the peer confirmed them

	scheduled   bool // the policy knows that there is a message to start
	streamsTurn bool // the message that was started last was an unordered one
	blocked     bool // a Write was cut short, and waits for Writable
	closed      bool // the stream has been ended
	peerClosed  bool // the peer reads no more
	broken      bool // written data has been dropped, so further writes fail
	background  bool // nobody waits for what is left to send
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

// Write accepts as much of p as flow control and the buffers allow. If it returns a short
// count and no error, the caller waits for Writable.
func (c *Conn) Write(p []byte) (int, error) {
	o := &c.out
	if err := c.writeErr(); err != nil || len(p) == 0 {
		return 0, err
	}
	if o.peerClosed {
		// As with TCP, the first write after the peer has closed succeeds, and its bytes are
		// dropped. TLS relies on that when it sends its closing alert.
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

// writeRoom returns the most bytes that Write could accept now.
func (c *Conn) writeRoom() int {
	o := &c.out
	room := max(0, min(c.window()-c.Unacked(), maxPending-o.stream.Pending()))
	return int(min(uint64(room), o.limit-min(o.limit, o.stream.Written())))
}

// wakeWriter wakes a blocked writer when a whole message fits. Less room is enough if nothing
// is pending, since the connection would otherwise go idle.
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
	return c.out.stream.Pending() > 0 && c.out.messages.span() < maxOpenMessages
}

// schedule tells the policy if the connection has a message to start.
func (c *Conn) schedule() {
	if c.mux != nil && !c.out.scheduled && (c.streamReady() || c.unordered.nextToStart() != nil) {
		c.out.scheduled, c.mux.written = true, true
		c.mux.policy.Ready((*Source)(c))
		c.mux.session.Wake()
	}
}

// openMessages iterates over the messages of both kinds that are started and not confirmed.
func (c *Conn) openMessages(yield func(*Message) bool) {
	for _, open := range [...][]*Message{c.out.messages.open, c.unordered.messages.open} {
		for _, m := range open {
			if m.started() && !yield(m) {
				return
			}
		}
	}
}

// sending reports whether any message waits for the peer's confirmation.
func (c *Conn) sending() bool { return !c.out.messages.empty() || !c.unordered.messages.empty() }

// onStreamStop applies what a STOP says about our stream.
func (c *Conn) onStreamStop(f *framing.Stop) {
	o := &c.out
	if f.Received > o.stream.Written()-uint64(o.stream.Pending()) {
		return // The peer confirms bytes that were never sent.
	}
	o.limit = max(o.limit, f.Limit)
	if f.Received > o.acked {
		if o.acked = f.Received; c.Unacked() == 0 {
			o.flowBytes = 0
		}
		c.stops.progress = true
		c.notify(Progress)
	}
	o.messages.onNeeds(f.Needs)
	if o.messages.remove(func(m *Message) bool { return m.id < o.acked || m.decoded }) {
		c.schedule()
	}
	c.wakeWriter()
	c.timeDelivery()
	c.timeWait()
}

// onPeerClosed handles the news that the peer reads no more, and drops what it has not confirmed.
func (c *Conn) onPeerClosed(unread bool) {
	if o := &c.out; !o.peerClosed {
		o.peerClosed = true
		o.broken = unread || o.blocked
		c.noteLoss(ErrBrokenPipe)
		c.dropOutput()
		c.notify(allEvents)
	}
}

// dropOutput discards everything that the peer has not confirmed.
func (c *Conn) dropOutput() {
	o := &c.out
	o.broken = o.broken || c.Unacked() > 0
	o.messages.remove(anyMessage)
	for o.stream.Pending() > 0 {
		_, data := o.stream.Next()
		buffer.Put(data)
	}
	o.acked, o.blocked = o.stream.Written(), false
	c.timeWait()
	c.finishUnordered(anyMessage)
	c.updateBudget()
}
