package workload

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"
)

// A Result is what one run measured.
type Result struct {
	Latencies       []time.Duration // of each call, or of each round
	Sizes           []int           // of each call in Latencies, if the load has a Distribution
	Lags            []time.Duration // open loop: how late each call was issued; part of its latency
	Calls, Failures int
	Bytes           int64   // in the responses of the calls that succeeded
	Goodput         float64 // bits of those responses per second
	CallRate        float64 // those calls per second
	FirstError      string
}

// A tally is one worker's share of a Result.
type tally struct {
	latencies []time.Duration
	sizes     []int
	failures  int
	bytes     int64
	err       error // the first, unless a later one is ErrCorrupt
	end       time.Time
}

// A job is a call that arrives at some time after the start of the run.
type job struct {
	at   time.Duration
	size int
}

// Run issues calls for the duration and waits for the last. The same seed gives
// the same arrivals and sizes. Failed calls are counted; a wrong byte is an error.
func (p *Pool) Run(duration time.Duration, seed uint64) (Result, error) {
	tallies := make([]tally, len(p.workers))
	var res Result
	var err error
	start := time.Now()
	switch {
	case p.load.Rate > 0:
		jobs := p.schedule(duration, seed)
		start = time.Now()
		res.Lags, err = p.runOpen(start, jobs, tallies)
	case p.load.Rounds:
		res.Latencies = p.runRounds(start.Add(duration), seed, tallies)
	default:
		p.runClosed(start.Add(duration), seed, tallies)
	}
	if err = cmp.Or(err, p.ctx.Err()); err != nil {
		return Result{}, err
	}
	if p.corrupt.Load() {
		return Result{}, ErrCorrupt
	}
	for _, t := range tallies {
		if errors.Is(t.err, ErrCorrupt) {
			return Result{}, t.err
		}
		if t.err != nil && res.FirstError == "" {
			res.FirstError = t.err.Error()
		}
		if !p.load.Rounds {
			res.Latencies, res.Sizes = append(res.Latencies, t.latencies...), append(res.Sizes, t.sizes...)
		}
		res.Calls += len(t.latencies)
		res.Failures += t.failures
		res.Bytes += t.bytes
		// Each worker has its own clock, so that a straggler does not dilute the rest.
		seconds := max(duration, t.end.Sub(start)).Seconds()
		res.Goodput += 8 * float64(t.bytes) / seconds
		res.CallRate += float64(len(t.latencies)-t.failures) / seconds
	}
	return res, nil
}

// time makes a call that was due at a given time, and returns how long it took since.
func (w *worker) time(due time.Time, size int, t *tally) time.Duration {
	timeout := w.pool.load.Timeout
	err := os.ErrDeadlineExceeded // unless there is time left after the wait for a worker
	if time.Since(due) < timeout {
		err = w.call(size, due.Add(timeout))
	}
	t.end = time.Now()
	latency := t.end.Sub(due)
	if err == nil && latency >= timeout {
		err = os.ErrDeadlineExceeded
	}
	if err == nil {
		t.bytes += int64(size)
	} else {
		latency = timeout
		t.failures++
		if t.err == nil || errors.Is(err, ErrCorrupt) {
			t.err = err
		}
	}
	t.latencies = append(t.latencies, latency)
	if w.pool.load.Distribution != nil {
		t.sizes = append(t.sizes, size)
	}
	return latency
}

func (p *Pool) schedule(duration time.Duration, seed uint64) []job {
	rng := rand.New(rand.NewPCG(seed, 0))
	var jobs []job
	for at := rng.ExpFloat64() / p.load.Rate; at < duration.Seconds(); at += rng.ExpFloat64() / p.load.Rate {
		jobs = append(jobs, job{time.Duration(at * float64(time.Second)), p.load.drawSize(rng)})
	}
	return jobs
}

// runOpen issues each job on time, to the worker that has been free for longest.
func (p *Pool) runOpen(start time.Time, jobs []job, tallies []tally) (lags []time.Duration, err error) {
	alarm, err := newAlarm(p.ctx)
	if err != nil {
		return nil, err
	}
	defer alarm.close()
	queue := make(chan job, len(jobs))
	issuing, stop := context.WithCancel(p.ctx)
	var wg sync.WaitGroup
	for i, w := range p.workers {
		wg.Go(func() {
			for j := range queue {
				w.time(start.Add(j.at), j.size, &tallies[i])
				w.redial(issuing)
			}
		})
	}
	lags = make([]time.Duration, 0, len(jobs))
	for _, j := range jobs {
		if err = alarm.sleep(j.at - time.Since(start)); err != nil {
			break
		}
		lags = append(lags, time.Since(start)-j.at)
		queue <- j
	}
	stop()
	close(queue)
	wg.Wait()
	return lags, err
}

func (p *Pool) runClosed(end time.Time, seed uint64, tallies []tally) {
	issuing, stop := context.WithDeadline(p.ctx, end)
	defer stop()
	var wg sync.WaitGroup
	for i, w := range p.workers {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			for issuing.Err() == nil {
				w.time(time.Now(), p.load.drawSize(rng), &tallies[i])
				w.redial(issuing)
			}
		})
	}
	wg.Wait()
}

func (p *Pool) runRounds(end time.Time, seed uint64, tallies []tally) (rounds []time.Duration) {
	rng := rand.New(rand.NewPCG(seed, 0))
	latencies := make([]time.Duration, len(p.workers))
	for start := time.Now(); start.Before(end) && p.ctx.Err() == nil; start = time.Now() {
		var wg sync.WaitGroup
		for i, w := range p.workers {
			size := p.load.drawSize(rng)
			wg.Go(func() { latencies[i] = w.time(start, size, &tallies[i]) })
		}
		wg.Wait()
		rounds = append(rounds, slices.Max(latencies))
	}
	return rounds
}
