// Package timer has the engine's deadlines. It reads no clock: times are
// durations since any fixed origin.
package timer

import (
	"math"
	"time"
)

// Never is the deadline of something that has nothing to do.
const Never = time.Duration(math.MaxInt64)

// MaxBackoff bounds every retry interval, and so the wait after an outage.
const MaxBackoff = 500 * time.Millisecond

// Timer is one owner's place in a Heap.
type Timer struct {
	at    time.Duration
	place int // index in the heap plus one; 0 when not set
}

// IsSet reports whether the timer is in a heap.
func (t *Timer) IsSet() bool { return t.place != 0 }

// After reports whether the timer is set for a time after at.
func (t *Timer) After(at time.Duration) bool { return t.IsSet() && t.at > at }

// Heap is a min-heap of deadlines, so that the cost of a packet does not grow
// with the number of connections. The zero value is empty.
type Heap[T any] struct{ heap []entry[T] }

type entry[T any] struct {
	*Timer
	owner T
}

// Next returns the earliest deadline.
func (h *Heap[T]) Next() time.Duration {
	if len(h.heap) == 0 {
		return Never
	}
	return h.heap[0].at
}

// Peek returns the owner of the earliest deadline.
func (h *Heap[T]) Peek() T { return h.heap[0].owner }

// Pop removes the earliest deadline and returns its owner.
func (h *Heap[T]) Pop() T {
	first := h.heap[0]
	h.Stop(first.Timer)
	return first.owner
}

// Reset sets or moves the deadline of t, which belongs to owner.
func (h *Heap[T]) Reset(t *Timer, owner T, at time.Duration) {
	if !t.IsSet() {
		h.heap = append(h.heap, entry[T]{t, owner})
		t.place = len(h.heap)
	}
	t.at = at
	h.fix(t.place - 1)
}

// Stop removes the deadline of t, if it has one.
func (h *Heap[T]) Stop(t *Timer) {
	if !t.IsSet() {
		return
	}
	i, last := t.place-1, len(h.heap)-1
	h.swap(i, last)
	h.heap[last] = entry[T]{}
	h.heap, t.place = h.heap[:last], 0
	if i < last {
		h.fix(i)
	}
}

func (h *Heap[T]) fix(i int) {
	for ; i > 0 && h.heap[i].at < h.heap[(i-1)/2].at; i = (i - 1) / 2 {
		h.swap(i, (i-1)/2)
	}
	for {
		least := i
		for child := 2*i + 1; child <= 2*i+2 && child < len(h.heap); child++ {
			if h.heap[child].at < h.heap[least].at {
				least = child
			}
		}
		if least == i {
			return
		}
		h.swap(i, least)
		i = least
	}
}

func (h *Heap[T]) swap(i, j int) {
	h.heap[i], h.heap[j] = h.heap[j], h.heap[i]
	h.heap[i].place, h.heap[j].place = i+1, j+1
}

// Backoff returns base doubled n times, but no more than most, or than base
// if that is greater.
func Backoff(base time.Duration, n int, most time.Duration) time.Duration {
	return max(base, min(base<<min(n, 20), most))
}
