package driver

import (
	"context"
	"errors"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// This file has the waits of calls that take a context. A context is the application's
// code, so under a lock such a call uses only its Done channel.

// errCancelled stands for a context's error while a lock is held.
var errCancelled = errors.New("context ended")

// signal holds at most one wake-up. It must have a capacity of one.
type signal chan struct{}

// wake ends the present wait for s, or else the next one.
func (s signal) wake() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Changed implements the engine's observer.
func (s signal) Changed(engine.Event) { s.wake() }

// await releases the lock until one of the channels is ready, any of which may be nil.
// It returns errCancelled for done.
func (d *Driver) await(wake <-chan struct{}, timer <-chan time.Time, done <-chan struct{}) error {
	d.Unlock()
	defer d.Lock()
	select {
	case <-wake:
	case <-timer:
	case <-done:
		return errCancelled
	}
	return nil
}

// ended reports whether a context's Done channel is closed.
func ended(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// contextError replaces errCancelled with the error of ctx. Call it without the lock.
func contextError(ctx context.Context, err error) error {
	if errors.Is(err, errCancelled) {
		return ctx.Err()
	}
	return err
}
