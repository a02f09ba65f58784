package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// feedbackEvery is the most packets that arrive before feedback leaves.
const feedbackEvery = 32

// ECN codepoints.
const notECT, ce = 0b00, 0b11

// AckTracker records the counted packets that arrive (§5). The zero value is ready.
type AckTracker struct {
	SeqOrigin uint32 // as in Config

	slots   []arrivals
	packets int  // since the last report
	urgent  bool // the report must leave with the next flush
	back    int  // the slot of the latest urgent probe, plus one
}

// arrivals records the counted packets that came on one path.
type arrivals struct {
	highest uint32
	count   uint32
	recent  uint64
	marks   uint16        // packets with CE
	plain   bool          // highest had neither ECT nor CE
	at      time.Duration // when highest came
	// repeats is how many more feedback frames report this path. It is two after
	// news, so that one lost frame costs nothing.
	repeats uint8
}

// Gap returns how many packets a counted one skips on its path.
func (r *AckTracker) Gap(h *framing.Header) int {
	if int(h.Path) >= len(r.slots) {
		return 0
	}
	return max(int(int32(h.Seq-r.slots[h.Path].highest))-1, 0)
}

// Arrived records a counted packet that reached the host at the given time, and
// reports whether it is new.
func (r *AckTracker) Arrived(at time.Duration, h *framing.Header, ecn uint8) bool {
	for len(r.slots) <= int(h.Path) {
		r.slots = append(r.slots, arrivals{highest: r.SeqOrigin, count: r.SeqOrigin})
	}
	a := &r.slots[h.Path]
	if ahead := int32(h.Seq - a.highest); ahead > 0 {
		a.highest, a.recent, a.at = h.Seq, a.recent<<ahead|1, at
		a.plain = ecn == notECT
	} else if bit := uint64(1) << -int64(ahead); a.recent&bit == 0 {
		a.recent |= bit
	} else {
		return false
	}
	if ecn == ce {
		a.marks++
	}
	a.count++
	a.repeats = 2
	r.packets++
	r.urgent = r.urgent || h.Urgent || r.packets >= feedbackEvery
	if h.Urgent && r.packets <= 2 { // a probe, and not the end of a burst
		r.back = int(h.Path) + 1
	}
	return true
}

// Waiting reports whether there is news.
func (r *AckTracker) Waiting() bool { return r.packets > 0 }

// Urgent reports whether it must leave at once.
func (r *AckTracker) Urgent() bool { return r.urgent }

// Back returns the slot that brought an urgent probe since the last Flushed.
// The peer hears on it.
func (r *AckTracker) Back() (slot int, ok bool) { return r.back - 1, r.back > 0 }

// Flushed notes that all news has left.
func (r *AckTracker) Flushed() { r.urgent, r.back = false, 0 }

// AppendReports appends the reports that are due. They stay due until Reported.
func (r *AckTracker) AppendReports(now time.Duration, reports []framing.Report) []framing.Report {
	for slot := range r.slots {
		if a := &r.slots[slot]; a.repeats > 0 {
			reports = append(reports, framing.Report{Path: uint8(slot), Highest: a.highest, Count: a.count, Recent: a.recent, Hold: now - a.at})
		}
	}
	return reports
}

// AppendMarks appends what ECN adds to the reports that are due, if anything.
func (r *AckTracker) AppendMarks(marks []wire.Mark) []wire.Mark {
	for slot := range r.slots {
		if a := &r.slots[slot]; a.repeats > 0 && (a.plain || a.marks != 0) {
			marks = append(marks, wire.Mark{Path: uint8(slot), Plain: a.plain, Count: a.marks})
		}
	}
	return marks
}

// Reported notes that the result of AppendReports is on its way.
func (r *AckTracker) Reported() {
	for slot := range r.slots {
		r.slots[slot].repeats -= min(r.slots[slot].repeats, 1)
	}
	r.packets = 0
}
