package driver

import (
	"context"
	"net"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// messageCalls holds a connection's blocked calls of SendMessage and ReceiveMessage.
// An event wakes only those that can go on, however many there are.
type messageCalls struct {
	senders, receivers callQueue
	inFlight           map[*engine.Delivery]signal // the engine allows a few dozen
}

// callQueue lets calls of one kind try the engine one at a time, in the order of their
// arrival. The runtime keeps that order among the goroutines that wait for a channel.
type callQueue struct {
	turn  signal // holds a wake-up while no call has the turn
	retry signal // wakes the call that has the turn
}

func newCallQueue() callQueue {
	q := callQueue{turn: make(signal, 1), retry: make(signal, 1)}
	q.turn.wake()
	return q
}

func (m *messageCalls) changed(e engine.Event) {
	if e&engine.Readable != 0 {
		m.receivers.retry.wake()
	}
	if e&engine.Writable != 0 {
		m.senders.retry.wake()
	}
	if e&engine.Progress != 0 {
		for delivery, sender := range m.inFlight {
			if delivery.Done() || delivery.Err() != nil {
				sender.wake()
			}
		}
	}
}

func (c *Conn) messageCalls() *messageCalls {
	if c.messages == nil {
		c.messages = &messageCalls{newCallQueue(), newCallQueue(), make(map[*engine.Delivery]signal)}
	}
	return c.messages
}

// inTurn waits for the calls ahead in q, and then repeats try until it succeeds or fails.
func (c *Conn) inTurn(done <-chan struct{}, q callQueue, try func() (bool, error)) error {
	if c.driver.await(q.turn, nil, done) == nil {
		defer q.turn.wake()
	}
	for c.interrupted(done) == nil {
		if ok, err := try(); ok || err != nil {
			return err
		}
		_ = c.driver.await(q.retry, nil, done) // interrupted reports a context that has ended
	}
	return c.interrupted(done)
}

// SendMessage sends an unordered message, and waits until the peer has decoded it.
func (c *Conn) SendMessage(ctx context.Context, p []byte) error {
	return contextError(ctx, c.sendMessage(ctx.Done(), p))
}

func (c *Conn) sendMessage(done <-chan struct{}, p []byte) error {
	c.driver.Lock()
	defer c.driver.Unlock()
	if len(p) > framing.MaxMessageSize && c.interrupted(done) == nil {
		return engine.ErrTooLarge // it need not wait for its turn to learn that
	}
	m := c.messageCalls()
	var delivery *engine.Delivery
	err := c.inTurn(done, m.senders, func() (ok bool, err error) {
		delivery, err = c.engine.SendMessage(p)
		return delivery != nil, err
	})
	if err != nil {
		return err
	}
	m.inFlight[delivery] = make(signal, 1)
	defer delete(m.inFlight, delivery)
	c.driver.Flush()
	for !delivery.Done() {
		if err := c.interrupted(done); err != nil {
			delivery.Cancel()
			c.driver.Flush()
			return err
		}
		if err := delivery.Err(); err != nil {
			return err
		}
		_ = c.driver.await(m.inFlight[delivery], nil, done) // as in inTurn
	}
	return nil
}

// ReceiveMessage waits for the next unordered message.
func (c *Conn) ReceiveMessage(ctx context.Context) ([]byte, error) {
	message, err := c.receiveMessage(ctx.Done())
	return message, contextError(ctx, err)
}

func (c *Conn) receiveMessage(done <-chan struct{}) (message []byte, err error) {
	c.driver.Lock()
	defer c.driver.Unlock()
	err = c.inTurn(done, c.messageCalls().receivers, func() (ok bool, err error) {
		message, err = c.engine.ReceiveMessage()
		return message != nil, err
	})
	if err != nil {
		c.awaitClose(done) // for the same reason as in Read
	} else if c.engine.Urgent() {
		c.driver.Flush()
	}
	return message, err
}

// interrupted returns an error if the connection is closed or the call's context has ended.
func (c *Conn) interrupted(done <-chan struct{}) error {
	switch {
	case c.closed:
		return net.ErrClosed
	case ended(done):
		return errCancelled
	}
	return nil
}
