package server

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// maxTimeWait bounds the ended sessions that a server remembers by ID.
const maxTimeWait = 1 << 14

// idWindow remembers which connection numbers of a session have been used, so
// that a late packet cannot open one twice.
type idWindow struct {
	next uint64 // above all used numbers
	bits [engine.OpenSpan / 64]uint64
}

func (w *idWindow) used(id uint64) bool {
	return id < w.next && (w.next-id > engine.OpenSpan || w.bits[id%engine.OpenSpan/64]>>(id%64)&1 != 0)
}

// use marks a number that is not used yet.
func (w *idWindow) use(id uint64) {
	for n := max(w.next, id-min(id, engine.OpenSpan)); n < id; n++ {
		w.bits[n%engine.OpenSpan/64] &^= 1 << (n % 64)
	}
	w.next = max(w.next, id+1)
	w.bits[id%engine.OpenSpan/64] |= 1 << (id % 64)
}

// timeWaitTable remembers ended sessions while a cookie could bring them back.
type timeWaitTable struct {
	ids   map[uint64]struct{}
	queue ring.Queue[endedSession]
	// floor is the end of the latest session forgotten. A cookie must be newer to
	// start a session, so forgetting early, when full, is safe too.
	floor  time.Duration
	forgot bool // floor is set
}

type endedSession struct {
	id    uint64
	ended time.Duration
}

func (t *timeWaitTable) add(now time.Duration, id uint64) {
	for t.queue.Len() >= maxTimeWait || t.queue.Len() > 0 && now-t.queue.At(0).ended > cookieLifetime {
		old := t.queue.Pop()
		delete(t.ids, old.id)
		t.floor, t.forgot = old.ended, true
	}
	if t.ids == nil {
		t.ids = make(map[uint64]struct{})
	}
	t.ids[id] = struct{}{}
	t.queue.Push(endedSession{id, now})
}

func (t *timeWaitTable) has(id uint64) bool {
	_, ok := t.ids[id]
	return ok
}

// tooOld reports whether a cookie could belong to a forgotten session.
func (t *timeWaitTable) tooOld(issued time.Duration) bool { return t.forgot && issued <= t.floor }
