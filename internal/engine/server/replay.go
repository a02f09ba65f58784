package server

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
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

// timeWaitTable remembers the IDs of ended sessions, so that a late or replayed packet with
// a valid cookie cannot start one again. It keeps two generations, and forgets the older when
// the newer is full or as old as a cookie can be. From then on it refuses the cookies that
// were issued before a forgotten session ended, so forgetting early is safe too.
type timeWaitTable struct {
	older, newer map[uint64]bool
	newerFrom    time.Duration // all sessions in older ended before this
	validFrom    time.Duration // all forgotten sessions ended before this
}

func (t *timeWaitTable) add(now time.Duration, id uint64) {
	if t.newer == nil || len(t.newer) >= maxTimeWait/2 || now-t.newerFrom >= cookieLifetime {
		*t = timeWaitTable{older: t.newer, newer: make(map[uint64]bool), newerFrom: now + 1, validFrom: t.newerFrom}
	}
	t.newer[id] = true
}

func (t *timeWaitTable) has(id uint64) bool { return t.newer[id] || t.older[id] }

// tooOld reports whether a cookie could belong to a forgotten session.
func (t *timeWaitTable) tooOld(issued time.Duration) bool { return issued < t.validFrom }
