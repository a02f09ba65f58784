package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/ring"
)

const (
	// openSpan is the most connection numbers from the oldest that a client is
	// still opening on (§6). The server remembers that many.
	openSpan = 1024
	// maxTimeWait bounds the ended sessions that a server remembers by ID.
	maxTimeWait = 1 << 14
)

// idWindow remembers which connection numbers of a session have been used, so
// that a late packet cannot open one twice.
type idWindow struct {
	next uint64 // above all used numbers
	bits [openSpan / 64]uint64
}

func (w *idWindow) used(id uint64) bool {
	return id < w.next && (w.next-id > openSpan || w.bits[id%openSpan/64]>>(id%64)&1 != 0)
}

// use marks a number that is not used yet.
func (w *idWindow) use(id uint64) {
	for n := max(w.next, id-min(id, openSpan)); n < id; n++ {
		w.bits[n%openSpan/64] &^= 1 << (n % 64)
	}
	w.next = max(w.next, id+1)
	w.bits[id%openSpan/64] |= 1 << (id % 64)
}

// timeWaitTable remembers ended sessions while a cookie could bring them back.
type timeWaitTable struct {
	ids      map[uint64]struct{}
	timeWait ring.Queue[endedSession]
	// floor is the end of the latest session forgotten. A cookie must be newer to
	// start a session, so forgetting early, when full, is safe too.
	floor  time.Duration
	forgot bool // floor is set
}

type endedSession struct {
	id    uint64
	ended time.Duration
}

func (g *timeWaitTable) add(now time.Duration, id uint64) {
	for g.timeWait.Len() >= maxTimeWait || g.timeWait.Len() > 0 && now-g.timeWait.At(0).ended > cookieLifetime {
		old := g.timeWait.Pop()
		delete(g.ids, old.id)
		g.floor, g.forgot = old.ended, true
	}
	if g.ids == nil {
		g.ids = make(map[uint64]struct{})
	}
	g.ids[id] = struct{}{}
	g.timeWait.Push(endedSession{id, now})
}

func (g *timeWaitTable) has(id uint64) bool {
	_, ok := g.ids[id]
	return ok
}

// tooOld reports whether a cookie could belong to a forgotten session.
func (g *timeWaitTable) tooOld(issued time.Duration) bool { return g.forgot && issued <= g.floor }
