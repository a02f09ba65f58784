//go:build !cloudburst_portable

package udp

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Quiet and suspect batches pass freely until these parts of a send buffer are
	// full. Beyond, the trickle of each kind can fill trickleShare. All are divisors.
	quietShare   = 2
	suspectShare = 8
	trickleShare = 12
	// neighbourWait is how long Linux, by default, holds packets for a neighbour
	// that does not answer.
	neighbourWait = 3 * time.Second
	// datagramCost is about what the kernel charges for a datagram beside its bytes.
	datagramCost = 800
)

var errRationed = errors.New("no room for more packets to silent peers")

// A ration keeps batches for silent peers from filling a socket's send buffer. A packet
// counts against that until it leaves the host, and one for a vanished host of our
// own subnet waits for ARP or neighbour discovery all the while.
//
// The buffer may also be full of healthy traffic. A trickle therefore always passes,
// so that a peer that is merely silent is found again.
type ration struct {
	size     int  // of the buffer, in bytes; 0 until first needed
	measured bool // in this Send
	queued   int  // in the buffer then
	pending  int  // admitted since

	quietAt, suspectAt time.Time // when the next of the trickle may pass
}

// admit reports whether a quiet or suspect batch may join those in the outbox.
func (s *Socket) admit(t *Batch, out *outbox, l *losses) bool {
	r := &s.ration
	share, trickleAt := quietShare, &r.quietAt
	if t.Suspect {
		share, trickleAt = suspectShare, &r.suspectAt
	}
	if r.pending > 0 && r.queued+r.pending >= r.size/share {
		s.flush(out, l) // which takes no room, unless the packets are stuck
		r.reset()
	}
	if r.size == 0 {
		r.size, _ = unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
	}
	if !r.measured {
		r.queued, _ = unix.IoctlGetInt(s.fd, unix.SIOCOUTQ)
		r.measured = true
	}
	cost := len(t.Data) + datagramCost*countDatagrams(len(t.Data), t.segmentSize())
	if r.size > 0 && r.queued+r.pending >= r.size/share {
		now := time.Now()
		if now.Before(*trickleAt) {
			return false
		}
		*trickleAt = now.Add(neighbourWait * trickleShare * time.Duration(cost) / time.Duration(r.size))
	}
	r.pending += cost
	return true
}

// reset starts a Send.
func (r *ration) reset() { r.measured, r.pending = false, 0 }
