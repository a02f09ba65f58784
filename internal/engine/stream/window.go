package stream

import (
	"cmp"
	"slices"

	"github.com/cloudburst/cloudburst/framing"
)

// sendWindow holds the messages that the peer has not confirmed yet. A connection has
// one for its stream and one for its unordered messages.
//
// Messages are numbered as they enter. The protocol limits the distance from the oldest
// open message to the newest (§6), which bounds the receiver's state.
type sendWindow struct {
	open []*Message // in rising order of both number and ID
	next uint64     // the number of the next message
}

func (w *sendWindow) empty() bool { return len(w.open) == 0 }

// floor returns the number below which all messages are finished.
func (w *sendWindow) floor() uint64 {
	if w.empty() {
		return w.next
	}
	return w.open[0].number
}

// span returns how many numbers are in use, from the oldest open message on.
func (w *sendWindow) span() uint64 { return w.next - w.floor() }

// add enters a new message of c, which takes over data. The message has no symbols until
// it is cut.
func (w *sendWindow) add(c *Conn, id uint64, data []byte) *Message {
	m := c.env.newMessage()
	m.conn, m.id, m.number, m.size, m.data = c, id, w.next, len(data), data
	w.open = append(w.open, m)
	w.next++
	return m
}

// find returns the open message with the given ID, or nil.
func (w *sendWindow) find(id uint64) *Message {
	if i, ok := slices.BinarySearchFunc(w.open, id, func(m *Message, id uint64) int { return cmp.Compare(m.id, id) }); ok {
		return w.open[i]
	}
	return nil
}

// onNeeds applies a STOP's list of how many more symbols each message needs.
func (w *sendWindow) onNeeds(needs []framing.Need) {
	for _, need := range needs {
		if m := w.find(need.Message); m != nil && m.started() {
			m.onNeed(int(need.Symbols))
		}
	}
}

// remove releases the messages that are finished, and reports whether there were any.
func (w *sendWindow) remove(finished func(*Message) bool) bool {
	before := len(w.open)
	w.open = slices.DeleteFunc(w.open, func(m *Message) bool {
		if !finished(m) {
			return false
		}
		m.release()
		return true
	})
	return len(w.open) < before
}

// anyMessage makes remove release every message.
func anyMessage(*Message) bool { return true }
