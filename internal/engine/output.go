package engine

import (
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
)

// outputSize is the most bytes handed to the host at once.
const outputSize = 2 * schedule.MaxSend

// output gathers packets into batches. It holds its buffer only between a first
// packet and the next send.
type output struct {
	host    Sender
	buf     []byte
	batches []Batch

	// These go into the batches of the packets that are added next.
	class          uint8
	quiet, suspect bool
}

// reserve makes sure that the next n bytes of packets fit without a send.
func (o *output) reserve(n int) {
	if len(o.buf)+n > outputSize {
		o.send()
	}
	if o.buf == nil {
		o.buf = buffer.Get(outputSize)[:0]
	}
}

// next returns an empty slice on which to build a packet in reserved room.
func (o *output) next() []byte { return o.buf[len(o.buf):] }

// add takes the packet that was built on next. The caller seals it before the
// next reserve or send.
func (o *output) add(route Route, packet []byte) {
	o.buf = o.buf[:len(o.buf)+len(packet)]
	if n := len(o.batches); n > 0 {
		if last := &o.batches[n-1]; len(packet) <= last.Segment && len(last.Data)%last.Segment == 0 && last.Route == route &&
			last.Class == o.class && last.Quiet == o.quiet && last.Suspect == o.suspect {
			last.Data = last.Data[:len(last.Data)+len(packet)]
			return
		}
	}
	o.batches = append(o.batches, Batch{Route: route, Data: packet, Segment: len(packet), Class: o.class, Quiet: o.quiet, Suspect: o.suspect})
}

// send hands everything to the host.
func (o *output) send() {
	if o.buf != nil {
		o.host.Send(o.batches, o.buf)
		clear(o.batches)
		o.batches, o.buf = o.batches[:0], nil
	}
}

// SendBare queues a packet without frames, unless it is longer than most bytes.
func (e *Core) SendBare(to Route, h *framing.Header, most int) {
	e.out.reserve(framing.HelloSize)
	if packet := h.Append(e.out.next()); len(packet) <= most {
		framing.Seal(packet)
		e.out.add(to, packet)
		e.Counters.CountSent(len(packet))
	}
}

// SendPadded queues a hello or a cookie that is padded to size bytes, at least
// framing.HelloSize. For suspect, see [Batch].
func (e *Core) SendPadded(to Route, h *framing.Header, size int, suspect bool) {
	e.out.reserve(size)
	packet := h.Append(e.out.next())[:size]
	clear(packet[framing.HelloSize:])
	framing.Seal(packet)
	e.out.suspect = suspect
	e.out.add(to, packet)
	e.out.suspect = false
	e.Counters.CountSent(size)
}
