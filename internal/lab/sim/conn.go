package sim

import "github.com/cloudburst/cloudburst/internal/engine"

// A Conn is an engine.Conn whose endpoint is flushed after every call that may
// have given it something to send. No method blocks.
type Conn struct {
	*engine.Conn

	owner    *endpoint
	onChange func(engine.Event)
	events   engine.Event // not yet passed to onChange
}

func (e *endpoint) newConn(ec *engine.Conn) *Conn {
	c := &Conn{Conn: ec, owner: e}
	ec.Observe((*observer)(c))
	return c
}

// OnChange makes f the connection's application. It runs once with every event
// set, so that it misses nothing, and then after each change. It runs outside
// the engine, and so may use any connection.
func (c *Conn) OnChange(f func(engine.Event)) {
	c.onChange = f
	(*observer)(c).Changed(engine.Readable | engine.Writable | engine.Progress)
}

// observer implements engine.Observer.
type observer Conn

func (o *observer) Changed(ev engine.Event) {
	if o.events == 0 {
		o.owner.changed = append(o.owner.changed, (*Conn)(o))
		o.owner.Wake()
	}
	o.events |= ev
}

func (c *Conn) notify() {
	ev := c.events
	c.events = 0
	if c.onChange != nil {
		c.onChange(ev)
	}
}

// Wake schedules a Flush, as is needed after cancelling an engine.Delivery.
func (c *Conn) Wake() { c.owner.Wake() }

// Read returns 0 and no error if there is nothing to read yet.
func (c *Conn) Read(p []byte) (int, error) {
	c.Wake()
	return c.Conn.Read(p)
}

// Write takes as much of p as the window allows.
func (c *Conn) Write(p []byte) (int, error) {
	c.Wake()
	c.SetTime(c.owner.host.clock.Now())
	return c.Conn.Write(p)
}

// SendMessage returns nil and no error if there is no room yet.
func (c *Conn) SendMessage(p []byte) (*engine.Delivery, error) {
	c.Wake()
	return c.Conn.SendMessage(p)
}

// ReceiveMessage returns nil and no error if there is no message yet.
func (c *Conn) ReceiveMessage() ([]byte, error) {
	c.Wake()
	return c.Conn.ReceiveMessage()
}

// CloseWrite ends the outgoing stream.
func (c *Conn) CloseWrite() {
	c.Wake()
	c.Conn.CloseWrite()
}

// Close ends both directions, after delivering what was written.
func (c *Conn) Close() {
	c.Wake()
	c.Conn.Close()
}

// Abort resets the connection.
func (c *Conn) Abort() {
	c.Wake()
	c.Conn.Abort()
}
