package congestion

import (
	"math/bits"
	"time"
)

const (
	// markGain is DCTCP's g (RFC 8257).
	markGain = 1.0 / 16
	// markMemory is the rounds for which a mark shows that the queue marks.
	markMemory = 64

	// Under classicRTT, the hosts' jitter would pass for a swing of the queue.
	classicRTT = 300 * time.Microsecond
	// A classic cut is swingGain times the swing, which a round's mean understates.
	// DCTCP's cuts stay under leastClassic. CUBIC's are about a half: we answer at the
	// end of a round, and it is often cut twice meanwhile.
	swingGain    = 1.15
	leastClassic = 0.2
	mostClassic  = 0.6
)

// markWatch tells what ECN marks ask of the window. That depends on who shares
// the queue: DCTCP gives up a little for a mark, and CUBIC as much as for a loss
// (RFC 3168), so either answer alone would starve one of them or us.
//
// On a full link the round trip is in proportion to all windows together. How far
// it swings between two marks therefore shows how deep the flows cut, and we cut
// as deep.
type markWatch struct {
	alpha  float64   // smoothed fraction of bytes marked
	memory int       // rounds left of markMemory
	rounds int       // ever
	paths  [2]uint32 // with a mark in this markMemory of rounds, and in the one before

	calm   int           // rounds since marks last cut the window
	trough time.Duration // the least mean round trip of those
	swing  float64       // smoothed part of the round trip that goes away between marks
}

func newMarkWatch() markWatch { return markWatch{alpha: 0.5, swing: 0.45} }

// seen reports whether the queue marks.
func (m *markWatch) seen() bool { return m.memory > 0 }

// everywhere tells congestion that we cannot steer around: a mark, while most
// paths in use have had some lately. Marks on a few only move traffic off those.
func (m *markWatch) everywhere(r *round) bool {
	marked := m.paths[0] | m.paths[1]
	return r.fresh && 2*bits.OnesCount32(marked&r.paths) >= bits.OnesCount32(r.paths)
}

func (m *markWatch) endRound(r *round) {
	if m.memory = max(m.memory-1, 0); r.marked > 0 {
		m.memory = markMemory
	}
	if r.all > 0 {
		m.alpha += markGain * (float64(r.marked)/float64(r.all) - m.alpha)
	}
	if m.rounds++; m.rounds%markMemory == 0 {
		m.paths = [2]uint32{0, m.paths[0]}
	}
}

// calmRound takes a round that cut nothing.
func (m *markWatch) calmRound(r *round) {
	if m.calm++; r.samples > 0 {
		m.trough = min(m.trough, r.meanRTT())
	}
}

// classicCut takes a round with marks everywhere. It returns the part of the window
// to give up as for a loss, or 0 to answer as DCTCP does.
func (m *markWatch) classicCut(r *round) (part float64) {
	if r.samples == 0 {
		return 0
	}
	crest := max(r.meanRTT(), 1)
	if m.calm > 1 && m.trough > 0 {
		m.swing += (max(1-float64(m.trough)/float64(crest), 0) - m.swing) / 2
	}
	if m.calm > 1 && swingGain*m.swing > leastClassic {
		part = min(swingGain*m.swing, mostClassic)
	}
	m.calm, m.trough = 0, crest
	return part
}
