package stream

import "github.com/cloudburst/cloudburst/framing"

// Policy decides when the symbols of messages are sent. Its methods only record that there
// is work to do: they must neither send nor end a message.
type Policy interface {
	// Ready is called when a connection has a message to start.
	Ready(*Source)
	// Review is called when a message's need, or its number of symbols in flight, has changed.
	Review(*Message)
	// Resend is called when a message has gone unconfirmed for too long, or when the receiver
	// may now have room for a message that it refused.
	Resend(*Message)
	// Restart is called when a message has been cut again, which makes all symbols that
	// were sent useless.
	Restart(*Message)
}

// Source is a connection as a Policy sees it.
type Source Conn

// Waiting returns the bytes that wait to be started. If both stream data and unordered
// messages wait, it returns the greater of the stream's bytes and the next message's.
func (s *Source) Waiting() int {
	if m := s.unordered.nextToStart(); m != nil {
		return max(m.size, s.out.stream.Pending())
	}
	return s.out.stream.Pending()
}

// Long reports whether the waiting data is part of a long flow. Small writes never are,
// however many a busy connection makes.
func (s *Source) Long() bool {
	pending := s.out.stream.Pending()
	return s.out.background || s.out.flowBytes+pending > longFlow && pending > framing.MaxMessageSize/4
}

// Latest returns the message that was started last, or nil if that is finished.
func (s *Source) Latest() *Message { return s.out.latest.Get() }

// Start returns the next message, cut for packets of the given size, or nil if there is none.
// If another waits behind it, Policy.Ready is called again. Stream messages and unordered
// messages take turns.
func (s *Source) Start(packetSize int) *Message {
	c, o := (*Conn)(s), &s.out
	o.scheduled = false
	m := c.unordered.nextToStart()
	if c.streamReady() && (m == nil || o.streamsTurn) {
		long := s.Long()
		offset, data := o.stream.Next()
		m = o.messages.add(c, offset, data)
		m.long = long
		o.flowBytes = min(o.flowBytes+m.size, 2*longFlow)
		c.wakeWriter()
	}
	if m != nil {
		m.cut(packetSize)
		o.latest, o.streamsTurn = m.Ref(), m.delivery != nil
		c.traffic.MessagesSent++
		c.schedule()
	}
	return m
}
