//go:build !cloudburst_portable

package udp

import (
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// Batches for quiet peers pass freely until the send buffer is half full, and those
	// for suspect peers until it is an eighth full. Beyond that, each kind is limited
	// to a rate that fills a twelfth of the buffer in neighbourWait.
	quietDivisor   = 2
	suspectDivisor = 8
	rateDivisor    = 12
	// neighbourWait is how long Linux, by default, holds packets for a neighbour
	// that does not answer.
	neighbourWait = 3 * time.Second
	// datagramCost is about what the kernel charges for a datagram beside its bytes.
	datagramCost = 800
)

var errLimited = errors.New("no room for more packets to silent peers")

// A sendLimiter keeps batches for silent peers from filling a socket's
// send buffer. A packet counts against the buffer until it leaves the host, and one for
// a vanished host of our own subnet stays until ARP or neighbour discovery has failed.
//
// The buffer may also be full of healthy traffic. A low rate therefore always passes,
// so that a peer that is merely silent is found again.
type sendLimiter struct {
	size    int // of the buffer, in bytes; 0 if the kernel does not say
	queued  int // bytes in the buffer when it was last measured
	pending int // bytes admitted since then that are still in the outbox

	quietAt, suspectAt time.Time // when the next batch of each kind may pass, once it is limited
}

// admit reports whether a quiet or suspect batch may join those in the outbox.
func (s *Socket) admit(b *Batch, l *losses) bool {
	r := &s.limiter
	divisor, nextAt := quietDivisor, &r.quietAt
	if b.Suspect {
		divisor, nextAt = suspectDivisor, &r.suspectAt
	}
	if r.pending > 0 && r.exceeds(divisor) {
		// Packets that can leave the host take no room, so send them and look again.
		s.flush(l)
	}
	if r.pending == 0 {
		r.size, r.queued = sendBuffer(s.fd)
	}
	cost := len(b.Data) + datagramCost*b.datagrams()
	if r.exceeds(divisor) {
		now := time.Now()
		if now.Before(*nextAt) {
			return false
		}
		*nextAt = now.Add(neighbourWait * rateDivisor * time.Duration(cost) / time.Duration(r.size))
	}
	r.pending += cost
	return true
}

// exceeds reports whether 1/divisor of the buffer is taken.
func (r *sendLimiter) exceeds(divisor int) bool {
	return r.size > 0 && r.queued+r.pending >= r.size/divisor
}

// sendBuffer returns the size of a socket's send buffer and the bytes in it, or zeros
// if the kernel does not say. The size is not kept, as anyone who holds the socket can
// change it.
func sendBuffer(fd int) (size, queued int) {
	var info [unix.SK_MEMINFO_VARS]uint32
	length := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&length)), 0)
	if errno != 0 {
		return 0, 0
	}
	return int(info[unix.SK_MEMINFO_SNDBUF]), int(info[unix.SK_MEMINFO_WMEM_ALLOC])
}
