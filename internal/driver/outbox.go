package driver

import (
	"syscall"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/udp"
)

// maxBlocks is the most blocks that an outbox gathers before it must be sent.
const maxBlocks = 8

// outbox holds packets from when the engine makes them, under the driver's
// lock, until they are sent without it.
type outbox struct {
	batches []udp.Batch
	sockets []*udp.Socket // one for each batch
	blocks  [][]byte      // the batches' data
}

func (o *outbox) empty() bool { return len(o.blocks) == 0 }

// Send implements [engine.Sender]. The packets leave at the end of the flush.
func (d *Driver) Send(batches []engine.Batch, block []byte) {
	if len(d.queued.blocks) >= maxBlocks {
		d.drain()
	}
	o := &d.queued
	o.blocks = append(o.blocks, block)
	for i := range batches {
		b := &batches[i]
		if socket := d.sockets[b.Route.Socket]; socket != nil {
			o.sockets = append(o.sockets, socket)
			o.batches = append(o.batches, udp.Batch{
				Remote: b.Route.Remote, Local: b.Route.Local, Data: b.Data, Segment: b.Segment,
				Class: b.Class, Quiet: b.Quiet, Suspect: b.Suspect,
			})
		}
	}
}

// send empties the outbox. It returns how many packets the system refused, and
// the last reason. To the engine they are lost packets.
func (o *outbox) send() (dropped int, cause error) {
	for first, end := 0, 0; first < len(o.batches); first = end {
		socket := o.sockets[first]
		for end < len(o.batches) && o.sockets[end] == socket { // these share a system call
			end++
		}
		// A packet that is too long for its route is an MTU probe, and no fault.
		if n, err := socket.Send(o.batches[first:end]); err != nil && !errno.Is(err, syscall.EMSGSIZE) {
			dropped, cause = dropped+n, err
		}
	}
	for _, block := range o.blocks {
		buffer.Put(block)
	}
	clear(o.batches)
	clear(o.blocks)
	o.batches, o.sockets, o.blocks = o.batches[:0], o.sockets[:0], o.blocks[:0]
	return dropped, cause
}
