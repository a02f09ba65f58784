//go:build !cloudburst_portable

package udp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Every kernel with GSO accepts this much in one message. The nominal limit is 64 segments,
// but kernels from before December 2021 refuse exactly 64.
const (
	maxSegments     = 63
	maxSegmentBytes = 65507
)

// outboxSize is the most messages in one sendmmsg.
const outboxSize = 64

// An outbox collects the messages for one sendmmsg. A message is a datagram or,
// with GSO, a run of them.
type outbox struct {
	n         int
	headers   [outboxSize]mmsghdr
	envelopes [outboxSize]envelope
	messages  [outboxSize]message
}

type message struct {
	data    []byte
	segment int
}

var outboxes = sync.Pool{New: func() any { return new(outbox) }}

var errFragmented = errors.New("the route's MTU is below 1260 bytes, so packets leave only in fragments")

// send puts a batch in the outbox, or returns why it is dropped.
func (s *Socket) send(b *Batch, local netip.Addr, remote netip.AddrPort, l *losses) error {
	if (b.Quiet || b.Suspect) && !s.dialled() && !s.admit(b, l) {
		return errLimited
	}
	segment := b.segmentSize()
	run := segment
	if len(b.Data) > segment && s.poller.gso.Load() {
		run *= max(1, min(maxSegments, maxSegmentBytes/segment))
	}
	for data := range slices.Chunk(b.Data, run) {
		if s.out == nil {
			s.out = outboxes.Get().(*outbox)
		}
		if s.out.add(s, local, remote, b.Class, message{data, segment}); s.out.n == outboxSize {
			s.flush(l)
		}
	}
	return nil
}

func (o *outbox) add(s *Socket, local netip.Addr, remote netip.AddrPort, class uint8, m message) {
	h, e := &o.headers[o.n], &o.envelopes[o.n]
	o.messages[o.n] = m
	o.n++
	*h = e.header()
	e.setData(m.data)
	if remote.IsValid() {
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&e.name)), e.name.set(s.family, remote)
	}
	switch {
	case !local.IsValid():
	case local.Is4():
		ip := local.As4()
		copy(e.addControl(h, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)[4:], ip[:]) // ipi_spec_dst
	default:
		ip := local.As16()
		copy(e.addControl(h, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo), ip[:]) // ipi6_addr
	}
	if int(class) != s.poller.defaultClass() {
		// A dual-stack socket ignores the IPv6 message for an IPv4 peer.
		level, kind := int32(unix.IPPROTO_IPV6), int32(unix.IPV6_TCLASS)
		if s.family == only4 || remote.Addr().Is4() {
			level, kind = unix.IPPROTO_IP, unix.IP_TOS
		}
		binary.NativeEndian.PutUint32(e.addControl(h, level, kind, 4), uint32(class))
	}
	if len(m.data) > m.segment { // this comes last, so that handleRefusal can cut it off
		binary.NativeEndian.PutUint16(e.addControl(h, unix.SOL_UDP, unix.UDP_SEGMENT, 2), uint16(m.segment))
	}
}

// flush sends what is in the outbox, and returns the outbox to its pool.
func (s *Socket) flush(l *losses) {
	s.limiter.pending = 0
	out := s.out
	if out == nil {
		return
	}
	for i := 0; i < out.n; {
		// After a short count, the next call gives the reason.
		n, errno := s.transmit(out.headers[i:out.n])
		if errno != 0 {
			s.handleRefusal(i, errno, l)
		}
		i += max(n, 1)
	}
	for i := range out.n { // the pool must not keep the caller's data alive
		out.messages[i].data, out.envelopes[i].iov.Base = nil, nil
	}
	out.n, s.out = 0, nil
	outboxes.Put(out)
}

// handleRefusal deals with message i, which the kernel has refused with errno.
func (s *Socket) handleRefusal(i int, errno syscall.Errno, l *losses) {
	header, m := s.out.headers[i:i+1], s.out.messages[i]
	datagrams := countDatagrams(len(m.data), m.segment)
	switch {
	case datagrams > 1 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE):
		// These can mean that GSO does not work here, but also a segment above the MTU or a bad
		// address. GSO is turned off only if the same datagrams are all accepted one by one.
		header[0].SetControllen(int(header[0].Controllen) - unix.CmsgSpace(2))
		blameGSO := errno != unix.EMSGSIZE
		for datagram := range slices.Chunk(m.data, m.segment) {
			s.out.envelopes[i].setData(datagram)
			s.out.messages[i].data = datagram
			if _, errno := s.transmit(header); errno != 0 {
				s.handleRefusal(i, errno, l)
				blameGSO = false
			}
		}
		if blameGSO {
			s.poller.gso.Store(false)
		}
	case errno == unix.EMSGSIZE && len(m.data) <= basePayload && !s.poller.opts.IgnoreRouteMTU:
		// The caller cannot make this datagram smaller. Without fragments, one ICMP error, which
		// anyone can forge, would cut the peer off for as long as the kernel remembers its MTU.
		_ = mtuDiscovery.set(s.fd, s.family, unix.IP_PMTUDISC_WANT)
		l.err = errFragmented
		if _, errno := s.transmit(header); errno != 0 {
			l.add(1, os.NewSyscallError("sendmmsg", errno))
		}
		_ = forbidFragments(s.fd, s.family, s.poller.opts)
	case errno == unix.ENOBUFS && s.listens:
		// The device's queue is full. For a server that is ordinary packet loss, and no error.
	default:
		l.add(datagrams, os.NewSyscallError("sendmmsg", errno))
	}
}

// transmit sends at least one message, or says why the first cannot go.
func (s *Socket) transmit(messages []mmsghdr) (n int, errno syscall.Errno) {
	n, errno = s.poller.sendmmsg(s.fd, messages)
	if !mayBeFromICMP(errno) {
		return n, errno
	}
	// Whenever Wait takes an error off the socket's queue, the next one in the queue fails
	// another call. The lock stops Wait from doing that between our tries.
	s.poller.mu.Lock()
	defer s.poller.mu.Unlock()
	for try := 1; try < maxAttempts && mayBeFromICMP(errno); try++ {
		n, errno = s.poller.sendmmsg(s.fd, messages)
	}
	return n, errno
}

// mayBeFromICMP reports whether errno could concern an earlier datagram.
func mayBeFromICMP(errno syscall.Errno) bool {
	switch errno {
	case unix.ECONNREFUSED, unix.EHOSTUNREACH, unix.ENETUNREACH, unix.EHOSTDOWN, unix.ENONET,
		unix.ENOPROTOOPT, unix.EOPNOTSUPP, unix.EPROTO, unix.EACCES, unix.EMSGSIZE:
		return true
	}
	return false
}
