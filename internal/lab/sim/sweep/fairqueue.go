package sweep

import (
	"net/netip"
	"slices"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// A fairQueue stands in front of a link, and holds the packets that the link's own queue would
// hold. It has a queue for each source port, and serves them in turn. When the buffer is full it
// drops from the longest.
type fairQueue struct {
	link   *sim.Link
	timer  *sim.Timer
	clock  *sim.Clock
	active []*flowQueue // in their order of service
	bytes  int
}

type flowQueue struct {
	source  netip.AddrPort
	packets []*sim.Packet
}

func newFairQueue(clock *sim.Clock, link *sim.Link) *fairQueue {
	q := &fairQueue{link: link, clock: clock}
	q.timer = clock.NewTimer(q.serve)
	return q
}

// Receive implements sim.Receiver.
func (q *fairQueue) Receive(p *sim.Packet) {
	i := slices.IndexFunc(q.active, func(f *flowQueue) bool { return f.source == p.Src })
	if i < 0 {
		i, q.active = len(q.active), append(q.active, &flowQueue{source: p.Src})
	}
	q.active[i].packets, q.bytes = append(q.active[i].packets, p), q.bytes+p.Size
	if q.bytes > q.link.Buffer {
		longest := slices.MaxFunc(q.active, func(a, b *flowQueue) int { return len(a.packets) - len(b.packets) })
		q.take(longest).Release()
	}
	q.timer.SetBefore(q.clock.Now() + q.link.Wait())
}

func (q *fairQueue) take(f *flowQueue) *sim.Packet {
	p := f.packets[0]
	if f.packets, q.bytes = f.packets[1:], q.bytes-p.Size; len(f.packets) == 0 {
		q.active = slices.DeleteFunc(q.active, func(o *flowQueue) bool { return o == f })
	}
	return p
}

// serve gives the link its next packet.
func (q *fairQueue) serve() {
	if len(q.active) > 0 {
		f := q.active[0]
		q.active = append(q.active[1:], f)
		q.link.Receive(q.take(f))
		q.timer.SetBefore(q.clock.Now() + q.link.Wait())
	}
}
