package recovery

import (
	"context"
	"log/slog"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

// ecnCheck finds out whether ECT packets arrive as such (§8). Only its own pings
// are at risk where they do not.
type ecnCheck struct {
	echoed   bool // the peer reports marks
	on       bool
	stripped bool // since the latest trial left
	tries    int
	nextAt   time.Duration
}

// EnableECN notes that the peer echoes marks.
func (l *History[T]) EnableECN() { l.ecn.echoed = true }

// ECT reports whether packets should be sent as ECN-capable.
func (l *History[T]) ECT() bool { return l.ecn.on }

// checkECN sends ECT pings while payload flows, until one has arrived intact.
func (l *History[T]) checkECN(now time.Duration) {
	e := &l.ecn
	if e.on || !e.echoed || l.loadedAt != now || now < e.nextAt || !l.limiter.take(now, 2, false) {
		return
	}
	for _, share := range l.Spread(2, 0) {
		l.sender.Ping(now, Ping{Slot: share.Slot, Urgent: true, Trial: true, ECT: true})
	}
	e.nextAt = now + timer.Backoff(4*l.rtt.Timeout(), 2*e.tries, searchInterval)
	e.tries, e.stripped = e.tries+1, false
}

// onECT takes the news that an ECT packet has arrived, perhaps without it.
func (l *History[T]) onECT(now time.Duration, sent *sentPacket[T], stripped bool) {
	switch e := &l.ecn; {
	case stripped:
		// What strips ECT may strip CE too, and we would push aside those who see it.
		if e.on {
			l.log.LogAttrs(context.Background(), slog.LevelInfo, "ECN is stripped")
		}
		e.on, e.stripped, e.nextAt = false, true, now+searchInterval
	case sent.state == trial && !e.stripped:
		e.on, e.tries = true, 0
	}
}
