package stream

import "github.com/cloudburst/cloudburst/framing"

// Policy decides when the symbols of messages leave. Its methods only take note.
type Policy interface {
	// Ready tells of a connection that has a message to start.
	Ready(*Source)
	// Review tells of a message whose need or symbols in flight have changed.
	Review(*Message)
	// Resend tells of a message that has gone without a STOP for too long.
	Resend(*Message)
	// Restart tells of a message that was cut anew, and so has no symbol out.
	Restart(*Message)
}

// Source is a connection as a Policy sees it.
type Source Conn

// Waiting returns the bytes that wait to be started.
func (s *Source) Waiting() int {
	pending := s.out.stream.Pending()
	if d := s.unordered.nextToStart(); d != nil {
		return max(len(d.data), pending)
	}
	return pending
}

// Long reports whether what waits is part of a long flow. Small writes are not,
// however many a busy connection makes.
func (s *Source) Long() bool {
	pending := s.out.stream.Pending()
	return s.out.background || s.out.flowBytes+pending > longFlow && pending > framing.MaxMessageSize/4
}

// Latest returns the message that was started last, if it is still open.
func (s *Source) Latest() *Message { return s.out.latest.Get() }

// Start returns the next message, cut for packets of the given size, or nil if
// there is none. If another waits behind it, the policy is told so again. The
// stream and unordered messages take turns.
func (s *Source) Start(packetSize int) *Message {
	c, o := (*Conn)(s), &s.out
	if c.mux == nil {
		return nil
	}
	o.scheduled = false
	var m *Message
	switch u := c.unordered; {
	case u.nextToStart() != nil && (!u.wentLast || !c.streamReady()):
		m, u.wentLast = c.startDelivery(u.nextToStart(), packetSize), true
	case c.streamReady():
		long := s.Long()
		offset, data := o.stream.Next()
		m = c.newMessage(offset, data, packetSize)
		m.long = long
		o.messages.Push(openMessage{offset: m.id, m: m})
		o.flowBytes = min(o.flowBytes+m.size, 2*longFlow)
		if u != nil {
			u.wentLast = false
		}
		c.wakeWriter()
	default:
		return nil
	}
	o.latest = m.Ref()
	c.schedule()
	return m
}
