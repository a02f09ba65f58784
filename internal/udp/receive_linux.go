//go:build !cloudburst_portable

package udp

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An inbox is the memory behind the packets of one Wait: packet i is in slot i.
// Pollers share inboxes, so an idle one holds none.
type inbox struct {
	headers   [maxPackets]mmsghdr
	envelopes [maxPackets]envelope

	// Each buffer is padded, which keeps short packets from competing for the same cache sets.
	buffers [maxPackets][maxReceive + 256]byte
}

var inboxes = sync.Pool{New: func() any {
	in := new(inbox)
	for i := range in.headers {
		in.envelopes[i].setData(in.buffers[i][:])
		in.reset(i)
	}
	return in
}}

// reset restores the lengths that the kernel changes in a header it fills.
func (in *inbox) reset(slot int) {
	e := &in.envelopes[slot]
	h := e.header()
	h.Name, h.Namelen = (*byte)(unsafe.Pointer(&e.name)), unix.SizeofSockaddrInet6
	h.SetControllen(len(e.control))
	in.headers[slot] = h
}

// read appends at most limit packets, at least 2, from a socket with the given
// epoll events.
func (in *inbox) read(packets []Packet, s *Socket, events uint32, limit int) []Packet {
	end := len(packets) + limit
	if events&unix.EPOLLERR != 0 {
		var n int
		packets, n = in.readErrors(packets, s, limit/2)
		if n > 0 && events&unix.EPOLLIN == 0 {
			return packets
		}
		// An error that found no room in the queue is cleared only by an
		// ordinary call. Left alone, it would keep the socket ready for ever.
	}
	first := len(packets)
	n, errno := recvmmsg(s.fd, in.headers[first:end], 0)
	if mayBeFromICMP(errno) {
		if s.dialled() {
			return append(packets, Packet{Socket: s, Remote: s.remote, Err: errno})
		}
		// The error was about one peer. Read again, so that the others' data is not held up.
		n, _ = recvmmsg(s.fd, in.headers[first:end], 0)
	}
	for slot := first; slot < first+n; slot++ {
		packets = append(packets, in.take(slot, s))
	}
	return packets
}

// readErrors takes n entries, at most limit, off the error queue, and appends
// those that came by ICMP.
func (in *inbox) readErrors(packets []Packet, s *Socket, limit int) (_ []Packet, n int) {
	first := len(packets)
	n, _ = recvmmsg(s.fd, in.headers[first:first+limit], unix.MSG_ERRQUEUE)
	for slot := first; slot < first+n; slot++ {
		if packet := in.take(slot, s); packet.Err != 0 {
			// Close the gap that local errors leave in the slots.
			buffer := in.buffers[len(packets)][:]
			packet.Data = buffer[:copy(buffer, packet.Data)]
			packets = append(packets, packet)
		}
	}
	return packets, n
}

// take returns the packet in a slot and readies the header for its next use.
func (in *inbox) take(slot int, s *Socket) Packet {
	h, e := &in.headers[slot], &in.envelopes[slot]
	size := int(h.received)
	packet := Packet{Socket: s, Remote: e.name.get(), Data: in.buffers[slot][:size:size], Segment: size}
	for control := e.control[:h.Controllen]; len(control) >= unix.SizeofCmsghdr; {
		c, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		packet.applyControl(c, data)
		control = rest
	}
	in.reset(slot)
	return packet
}

func (p *Packet) applyControl(c unix.Cmsghdr, data []byte) {
	is := func(level, kind int32, size int) bool {
		return c.Level == level && c.Type == kind && len(data) >= size
	}
	switch {
	case is(unix.SOL_UDP, unix.UDP_GRO, 4):
		if segment := int(binary.NativeEndian.Uint32(data)); segment > 0 {
			p.Segment = segment
		}
	case is(unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo):
		p.Local = netip.AddrFrom4([4]byte(data[4:])) // ipi_spec_dst
	case is(unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo):
		p.Local = netip.AddrFrom16([16]byte(data)).Unmap() // ipi6_addr
	case is(unix.IPPROTO_IP, unix.IP_RECVERR, 5), is(unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 5):
		if origin := data[4]; origin == unix.SO_EE_ORIGIN_ICMP || origin == unix.SO_EE_ORIGIN_ICMP6 {
			p.Err = syscall.Errno(binary.NativeEndian.Uint32(data)) // ee_errno
		}
	case is(unix.SOL_SOCKET, unix.SCM_TIMESTAMPNS, int(unsafe.Sizeof(unix.Timespec{}))):
		p.Stamp = (*unix.Timespec)(unsafe.Pointer(&data[0])).Nano()
	default:
		p.ECN |= parseECN(c, data)
	}
}
