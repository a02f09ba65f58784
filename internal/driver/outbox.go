package driver

import (
	"syscall"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/errno"
	"github.com/cloudburst/cloudburst/internal/udp"
)

const (
	// blockSize is the unit in which an outbox takes memory, in bytes.
	blockSize = 128 << 10
	// adoptSize is the fewest bytes for which an outbox takes over the engine's block.
	// Fewer are copied, because many small outputs would otherwise each hold a large block.
	adoptSize = 8 << 10
	// To share a system call, batches of up to overtakeBytes in all may pass those of
	// other sockets, from up to lookAhead places back. More would undo the engine's
	// order on a slow link, where short messages must go first.
	overtakeBytes = 4 << 10
	lookAhead     = 256
	// maxBlocks is the most blocks that an outbox gathers before it must be sent.
	maxBlocks = 8
)

// outbox holds packets from when the engine makes them, under the driver's
// lock, until they are sent without it.
type outbox struct {
	batches []udp.Batch
	sockets []*udp.Socket // one for each batch; nil once it is in a group
	group   []udp.Batch   // scratch
	blocks  [][]byte      // the batches' data
}

func (o *outbox) empty() bool { return len(o.batches) == 0 }
func (o *outbox) full() bool  { return len(o.blocks) >= maxBlocks }

// add queues a batch whose data stays valid until the outbox is sent.
func (o *outbox) add(socket *udp.Socket, t udp.Batch) {
	o.batches, o.sockets = append(o.batches, t), append(o.sockets, socket)
}

// adopt takes over a pooled block, to be recycled once the outbox is sent.
func (o *outbox) adopt(block *[]byte) {
	o.blocks, *block = append(o.blocks, *block), nil
}

// store returns a copy of data that is valid until the outbox is sent.
func (o *outbox) store(data []byte) []byte {
	if n := len(o.blocks); n == 0 || cap(o.blocks[n-1])-len(o.blocks[n-1]) < len(data) {
		o.blocks = append(o.blocks, buffer.Get(max(blockSize, len(data)))[:0])
	}
	block := &o.blocks[len(o.blocks)-1]
	*block = append(*block, data...)
	return (*block)[len(*block)-len(data):]
}

// takeGroup returns a batch and the next ones for its socket, in order.
func (o *outbox) takeGroup(first int) []udp.Batch {
	o.group = o.group[:0]
	socket, passed, overtaking := o.sockets[first], 0, 0
	for i := first; i < len(o.batches) && passed <= lookAhead; i++ {
		if o.sockets[i] != socket {
			passed++
			continue
		}
		if passed > 0 {
			if overtaking += len(o.batches[i].Data); overtaking > overtakeBytes {
				break
			}
		}
		o.group, o.sockets[i] = append(o.group, o.batches[i]), nil
	}
	return o.group
}

// send empties the outbox. It returns how many packets the system refused, and
// the last reason. To the engine they are lost packets.
func (o *outbox) send() (dropped int, cause error) {
	for first := 0; first < len(o.batches); first++ {
		socket := o.sockets[first]
		if socket == nil {
			continue
		}
		// A packet that is too long for its route is an MTU probe, and no fault.
		if n, err := socket.Send(o.takeGroup(first)); err != nil && !errno.Is(err, syscall.EMSGSIZE) {
			dropped, cause = dropped+n, err
		}
		clear(o.group)
	}
	for _, block := range o.blocks {
		buffer.Put(block)
	}
	clear(o.batches)
	clear(o.blocks)
	o.batches, o.sockets, o.blocks = o.batches[:0], o.sockets[:0], o.blocks[:0]
	return dropped, cause
}
