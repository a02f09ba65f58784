package congestion

import "time"

// pacer is a token bucket. It is as deep as a whole burst on a quiet network,
// where long batches save system calls, and grows shallower with each sign that
// a queue is short.
type pacer struct {
	tokens  int // may be negative
	depth   int
	filled  time.Duration
	waiting bool // the sender has stopped for tokens
}

func newPacer() pacer { return pacer{tokens: burstWindow, depth: burstWindow} }

// fill adds tokens up to now. A sender that woke late may catch up, by a window
// at most; otherwise a busy host would never reach its rate.
func (p *pacer) fill(now time.Duration, rate float64, window int) {
	most := max(p.depth, p.tokens)
	if p.waiting {
		most = max(most, window)
	}
	if earned := rate * (now - p.filled).Seconds(); earned >= 1 {
		p.tokens, p.filled = int(min(float64(p.tokens)+earned, float64(most))), now
	}
}

func (p *pacer) tighten() { p.setDepth(min(p.depth, max(p.depth/4, 8*Segment))) }
func (p *pacer) loosen()  { p.setDepth(min(p.depth+p.depth/32, burstWindow)) }

// restrict suits a policer, whose own bucket may be small.
func (p *pacer) restrict() { p.setDepth(4 * Segment) }

func (p *pacer) setDepth(depth int) { p.depth, p.tokens = depth, min(p.tokens, depth) }

// rest lets a sender that was idle send its window at once.
func (p *pacer) rest(window int) { p.tokens = max(p.tokens, min(window, burstWindow)) }
