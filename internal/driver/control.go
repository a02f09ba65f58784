package driver

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/udp"
)

// controlTimeout is how long a socket waits for the application's Control.
const controlTimeout = time.Second

var errControlBlocked = errors.New("cloudburst: Control has not returned within a second")

// GuardControl returns a function that calls control, always returns, and does so within
// controlTimeout. It returns nil for nil.
//
// Engines open sockets in the middle of a step, with the driver's lock held. So control
// runs on a goroutine of its own, and a panic or a long wait becomes an error. While one
// call is overdue, further ones fail at once, so that it holds the driver up only once.
func GuardControl(control udp.Control) udp.Control {
	if control == nil {
		return nil
	}
	var overdue atomic.Int64
	return func(network, address string, c syscall.RawConn) error {
		if overdue.Load() > 0 {
			return errControlBlocked
		}
		result := make(chan error, 2)
		go func() {
			// The first result counts, so this one does only if control did not return.
			defer func() { result <- fmt.Errorf("cloudburst: panic in Control: %v", recover()) }()
			result <- control(network, address, c)
		}()
		select {
		case err := <-result:
			return err
		case <-time.After(controlTimeout):
		}
		overdue.Add(1)
		go func() {
			<-result //nolint:errcheck // the socket has been given up
			overdue.Add(-1)
		}()
		return errControlBlocked
	}
}
