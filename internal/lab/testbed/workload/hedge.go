package workload

import (
	"errors"
	"net"
	"os"
	"time"
)

// A hedge makes each call to one server twice, on connections of two pools, and
// takes the first answer. The slower connection finishes in the background, and
// meanwhile later calls use the others.
type hedge struct {
	pool *Pool           // whose calls are hedged
	idle [2]chan *worker // of each of the two pools
}

// connectHedged gives p its workers, which have no connections of their own.
func (p *Pool) connectHedged(servers []DialFunc) error {
	hedges := make([]hedge, min(len(servers), p.load.Callers))
	load := p.load
	load.Hedged = false
	for side := range 2 {
		inner, err := Connect(p.ctx, load, servers...)
		if err != nil {
			return err
		}
		p.inner = append(p.inner, inner)
		for i := range hedges {
			hedges[i].pool, hedges[i].idle[side] = p, make(chan *worker, load.Callers/len(hedges)+1)
		}
		for i, w := range inner.workers {
			hedges[i%len(hedges)].idle[side] <- w
		}
	}
	for i := range load.Callers {
		p.workers = append(p.workers, &worker{pool: p, hedge: &hedges[i%len(hedges)]})
	}
	return nil
}

// call fails only if both attempts do.
func (h *hedge) call(size int, deadline time.Time) error {
	timeout := time.NewTimer(time.Until(deadline))
	defer timeout.Stop()
	results := make(chan error, len(h.idle))
	unused, failures := h.idle, 0
	for {
		select {
		case w := <-unused[0]:
			unused[0] = nil
			h.attempt(0, w, size, deadline, results)
		case w := <-unused[1]:
			unused[1] = nil
			h.attempt(1, w, size, deadline, results)
		case err := <-results:
			if failures++; err == nil || failures == len(h.idle) {
				return err
			}
		case <-timeout.C:
			return os.ErrDeadlineExceeded
		case <-h.pool.ctx.Done():
			return net.ErrClosed
		}
	}
}

func (h *hedge) attempt(side int, w *worker, size int, deadline time.Time, results chan<- error) {
	h.pool.attempts.Go(func() {
		err := w.call(size, deadline)
		if errors.Is(err, ErrCorrupt) {
			h.pool.corrupt.Store(true)
		}
		results <- err
		w.redial(h.pool.ctx)
		h.idle[side] <- w
	})
}
