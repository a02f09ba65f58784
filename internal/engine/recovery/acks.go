package recovery

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

const (
	// ShortAckDelay is the longest that an ACK waits on a short path (§5).
	ShortAckDelay = 200 * time.Microsecond
	// LongAckDelay replaces it where the sender allows that (§8).
	LongAckDelay = time.Millisecond
	// ackEvery is the most packets that arrive before an ACK leaves.
	ackEvery = 32
)

// ECN codepoints.
const notECT, ce = 0b00, 0b11

// AckTracker records the ack-eliciting packets that arrive (§5). The zero value is ready.
type AckTracker struct {
	SeqOrigin uint32 // where sequence numbers and counts start

	slots     []received
	packets   int  // since the last ACK
	soon      bool // see Soon
	immediate bool // the ACK must leave with the next flush
	probed    int  // the slot of the latest probe, plus one
}

// received records the packets that came on one path.
type received struct {
	highest uint32
	count   uint32
	recent  uint64
	marks   uint16        // packets with CE
	plain   bool          // highest had neither ECT nor CE
	at      time.Duration // when highest came
	// repeats is how many more ACK frames include this path. It is two after a packet has
	// come, so that one lost frame costs nothing.
	repeats uint8
}

// Received records a packet that reached the host at the given time, and reports whether
// it is new.
func (t *AckTracker) Received(at time.Duration, h *framing.Header, ecn uint8) bool {
	for len(t.slots) <= int(h.Path) {
		t.slots = append(t.slots, received{highest: t.SeqOrigin, count: t.SeqOrigin})
	}
	r := &t.slots[h.Path]
	if ahead := int32(h.Seq - r.highest); ahead > 0 {
		r.highest, r.recent, r.at, r.plain = h.Seq, r.recent<<ahead|1, at, ecn == notECT
		t.soon = t.soon || ahead > 1
	} else if bit := uint64(1) << -int64(ahead); r.recent&bit == 0 {
		r.recent |= bit
	} else {
		return false
	}
	if ecn == ce {
		r.marks++
	}
	r.count++
	r.repeats = 2
	t.packets++
	t.soon = t.soon || !h.DelayAck
	t.immediate = t.immediate || h.Urgent || t.packets >= ackEvery
	if h.Urgent && t.packets <= 2 { // otherwise it is the end of a burst
		t.probed = int(h.Path) + 1
	}
	return true
}

// Pending reports whether a packet waits for its ACK.
func (t *AckTracker) Pending() bool { return t.packets > 0 }

// Soon reports whether such a packet forbids a long delay, or has shown that another is missing.
func (t *AckTracker) Soon() bool { return t.soon }

// Immediate reports whether the ACK must leave at once.
func (t *AckTracker) Immediate() bool { return t.immediate }

// Probed returns the path on which a probe has come since the last call of Flushed.
func (t *AckTracker) Probed() (slot int, ok bool) { return t.probed - 1, t.probed > 0 }

// Flushed notes that nothing is pending any more.
func (t *AckTracker) Flushed() { t.immediate, t.probed = false, 0 }

// AppendAcks appends the ACKs that are due. They stay due until Acked is called.
func (t *AckTracker) AppendAcks(now time.Duration, acks []framing.Report) []framing.Report {
	for slot := range t.slots {
		if r := &t.slots[slot]; r.repeats > 0 {
			acks = append(acks, framing.Report{Path: uint8(slot), Highest: r.highest, Count: r.count, Recent: r.recent, Hold: now - r.at})
		}
	}
	return acks
}

// AppendMarks appends the ECN counts for the ACKs that are due, where there is something to say.
func (t *AckTracker) AppendMarks(marks []wire.Mark) []wire.Mark {
	for slot := range t.slots {
		if r := &t.slots[slot]; r.repeats > 0 && (r.plain || r.marks != 0) {
			marks = append(marks, wire.Mark{Path: uint8(slot), Plain: r.plain, Count: r.marks})
		}
	}
	return marks
}

// Acked notes that the result of AppendAcks has been sent.
func (t *AckTracker) Acked() {
	for slot := range t.slots {
		t.slots[slot].repeats -= min(t.slots[slot].repeats, 1)
	}
	t.packets, t.soon = 0, false
}
