package driver

import (
	"context"
	"net"
	"slices"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// messageCalls holds a connection's blocked calls of SendMessage and
// ReceiveMessage. An event wakes only those that can go on.
type messageCalls struct {
	senders   WaitQueue // for room
	receivers WaitQueue
	flying    WaitQueue // senders whose message is on its way
	flights   []flight  // the same; the engine allows a few dozen
}

type flight struct {
	delivery *engine.Delivery
	sender   *Waiter
}

func (m *messageCalls) changed(e engine.Event) {
	if e&engine.Readable != 0 {
		m.receivers.WakeFirst()
	}
	if e&engine.Writable != 0 {
		m.senders.WakeFirst()
	}
	if e&engine.Progress != 0 {
		for _, f := range m.flights {
			if f.delivery.Done() || f.delivery.Err() != nil {
				f.sender.Wake()
			}
		}
	}
}

func (c *Conn) messageCalls() *messageCalls {
	if c.messages == nil {
		c.messages = new(messageCalls)
	}
	return c.messages
}

// inTurn repeats try until it reports success or fails, behind the calls that are
// in line already.
func (c *Conn) inTurn(done <-chan struct{}, line *WaitQueue, try func() (bool, error)) error {
	place := line.Join()
	defer func() {
		first := line.First() == place
		if line.Leave(place); first {
			line.WakeFirst() // there may be enough for it too, or the same error
		}
	}()
	for {
		if err := c.wanted(done); err != nil {
			return err
		}
		if line.First() == place {
			if ok, err := try(); ok || err != nil {
				return err
			}
		}
		place.Wait(done, c.set.Driver)
	}
}

// SendMessage sends an unordered message, and waits until the peer has decoded it.
func (c *Conn) SendMessage(ctx context.Context, p []byte) error {
	return contextError(ctx, c.sendMessage(ctx.Done(), p))
}

func (c *Conn) sendMessage(done <-chan struct{}, p []byte) error {
	c.set.Lock()
	defer c.set.Unlock()
	if len(p) > framing.MaxMessageSize && c.wanted(done) == nil {
		return engine.ErrTooLarge // without waiting in line for it
	}
	m := c.messageCalls()
	var f flight
	err := c.inTurn(done, &m.senders, func() (ok bool, err error) {
		f.delivery, err = c.engine.SendMessage(p)
		return f.delivery != nil, err
	})
	if err != nil {
		return err
	}
	f.sender = m.flying.Join()
	m.flights = append(m.flights, f)
	defer func() {
		i := slices.Index(m.flights, f)
		m.flights = slices.Delete(m.flights, i, i+1)
		m.flying.Leave(f.sender)
	}()
	c.set.Flush()
	for !f.delivery.Done() {
		if err := c.wanted(done); err != nil {
			f.delivery.Cancel()
			c.set.Flush()
			return err
		}
		if err := f.delivery.Err(); err != nil {
			return err
		}
		f.sender.Wait(done, c.set.Driver)
	}
	return nil
}

// ReceiveMessage waits for the next unordered message.
func (c *Conn) ReceiveMessage(ctx context.Context) ([]byte, error) {
	message, err := c.receiveMessage(ctx.Done())
	return message, contextError(ctx, err)
}

func (c *Conn) receiveMessage(done <-chan struct{}) ([]byte, error) {
	c.set.Lock()
	defer c.set.Unlock()
	var message []byte
	err := c.inTurn(done, &c.messageCalls().receivers, func() (ok bool, err error) {
		message, err = c.engine.ReceiveMessage()
		return message != nil, err
	})
	if err != nil {
		c.awaitClose(done) // as Read does
		return nil, err
	}
	if c.engine.Urgent() {
		c.set.Flush()
	}
	return message, nil
}

// wanted returns why a call must end whose context has the given Done channel, or nil.
func (c *Conn) wanted(done <-chan struct{}) error {
	switch {
	case c.closed:
		return net.ErrClosed
	case ended(done):
		return errCancelled
	}
	return nil
}
