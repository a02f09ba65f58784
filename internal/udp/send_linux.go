//go:build !cloudburst_portable

package udp

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// What every kernel with GSO accepts in one message.
const (
	maxSegments     = 64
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

func (m message) datagrams() int { return countDatagrams(len(m.data), m.segment) }

var outboxes = sync.Pool{New: func() any { return new(outbox) }}

func (s *Socket) send(batches []Batch, l *losses) {
	out := outboxes.Get().(*outbox)
	defer outboxes.Put(out)
	s.limiter.reset()
	for i := range batches {
		t := &batches[i]
		local, remote, err := s.route(t)
		if err == nil && (t.Quiet || t.Suspect) && !s.dialled() && !s.admit(t, out, l) {
			err = errLimited
		}
		if err != nil {
			l.addBatch(t, err)
			continue
		}
		segment := t.segmentSize()
		run := segment
		if len(t.Data) > segment && s.poller.gso.Load() {
			run *= max(1, min(maxSegments, maxSegmentBytes/segment))
		}
		for data := range slices.Chunk(t.Data, run) {
			if out.n == outboxSize {
				s.flush(out, l)
			}
			out.add(s, local, remote, t.Class, message{data, segment})
		}
	}
	s.flush(out, l)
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
	if int(class) != s.poller.trafficClass {
		// A dual-stack socket ignores the IPv6 message for an IPv4 peer.
		level, kind := int32(unix.IPPROTO_IPV6), int32(unix.IPV6_TCLASS)
		if s.family == only4 || remote.Addr().Is4() {
			level, kind = unix.IPPROTO_IP, unix.IP_TOS
		}
		binary.NativeEndian.PutUint32(e.addControl(h, level, kind, 4), uint32(class))
	}
	if len(m.data) > m.segment { // last, so that sendSingly can cut it off
		binary.NativeEndian.PutUint16(e.addControl(h, unix.SOL_UDP, unix.UDP_SEGMENT, 2), uint16(m.segment))
	}
}

// flush sends and empties the outbox.
func (s *Socket) flush(out *outbox, l *losses) {
	for i := 0; i < out.n; {
		// After a short count, the next call gives the reason.
		n, errno := s.transmit(out.headers[i:out.n])
		if errno == 0 {
			i += n
			continue
		}
		datagrams := out.messages[i].datagrams()
		if datagrams > 1 && (errno == unix.EIO || errno == unix.EINVAL || errno == unix.EMSGSIZE) {
			// EINVAL can also mean a segment above the MTU or a bad address.
			// Only if all goes out singly was GSO to blame.
			if s.sendSingly(out, i, l) && errno != unix.EMSGSIZE {
				s.poller.gso.Store(false)
			}
		} else if errno != unix.ENOBUFS || !s.listens { // to a server, a full qdisc is loss in the network
			l.add(datagrams, os.NewSyscallError("sendmmsg", errno))
		}
		i++
	}
	for i := range out.n { // the pool must not keep the caller's data alive
		out.messages[i].data, out.envelopes[i].iov.Base = nil, nil
	}
	out.n = 0
}

// sendSingly sends message i without GSO and reports whether all of it went.
func (s *Socket) sendSingly(out *outbox, i int, l *losses) bool {
	h, m, before := &out.headers[i], out.messages[i], l.count
	h.SetControllen(int(h.Controllen) - unix.CmsgSpace(2))
	for datagram := range slices.Chunk(m.data, m.segment) {
		out.envelopes[i].setData(datagram)
		if _, errno := s.transmit(out.headers[i : i+1]); errno != 0 {
			l.add(1, os.NewSyscallError("sendmmsg", errno))
		}
	}
	return l.count == before
}

// transmit sends at least one message, or says why the first cannot go.
func (s *Socket) transmit(messages []mmsghdr) (n int, errno syscall.Errno) {
	n, errno = s.poller.sendmmsg(s.fd, messages)
	if !mayBeFromICMP(errno) {
		return n, errno
	}
	// Reading one queued error makes the next fail a call, so keep the reader out.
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
