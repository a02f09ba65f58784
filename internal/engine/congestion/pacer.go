package congestion

import "time"

const (
	// maxQuantum is the most that a sender that is held back saves up for one batch.
	maxQuantum = 8 * Segment
	// minPause is the shortest wait that is worth a timer.
	minPause = 20 * time.Microsecond
)

// quantum returns the bytes in one batch. Batches save system calls, and also keep ACKs short,
// since each takes one path.
func quantum(window int) int { return min(maxQuantum, window/8) }

// pacer is a token bucket, in bytes.
type pacer struct {
	tokens   int // negative after an overdraft
	filledAt time.Duration
	waiting  bool // the sender has stopped for tokens
}

// fill adds the tokens earned up to now.
//
// A backlogged sender can save up only a few packets, so that its bursts fit a short queue.
// Any other can save a whole window, and so sends a short message at once. One that waited for
// tokens and was woken late may catch up, or a busy host would never reach its rate.
func (p *pacer) fill(now time.Duration, rate float64, window int, backlogged bool) {
	depth := window
	if backlogged && !p.waiting {
		depth = max(quantum(window), int(rate*minPause.Seconds()))
	}
	if earned := rate * (now - p.filledAt).Seconds(); earned >= 1 {
		p.tokens, p.filledAt = int(min(float64(p.tokens)+earned, float64(max(depth, Segment)))), now
	}
	p.waiting = false
}
