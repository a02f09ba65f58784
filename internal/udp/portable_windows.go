package udp

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/cloudburst/cloudburst/internal/errno"
)

// icmpError returns the ICMP error that a call on a dialled socket reports, or 0.
func icmpError(err error) syscall.Errno {
	if errors.Is(err, windows.WSAECONNRESET) {
		return syscall.ECONNREFUSED
	}
	return 0
}

// canWatch is false because Windows does not define which of the sockets that share a
// port gets a datagram, so a watcher could take those of other peers.
const canWatch = false

func (*Socket) dialFromPort(string, *net.UDPAddr, netip.AddrPort) (*net.UDPConn, error) {
	return nil, errors.ErrUnsupported
}

// dontFragment is both IP_DONTFRAGMENT and IPV6_DONTFRAG.
const dontFragment = 14

// configure sets what Windows allows. It marks packets only under a QoS policy,
// so the traffic class is no more than a request.
func (s *Socket) configure() error {
	return s.raw.Control(func(fd uintptr) {
		socket := windows.Handle(fd)
		enable := func(level, packetInfo int) {
			_ = windows.SetsockoptInt(socket, level, dontFragment, 1)
			if s.wildcard() {
				_ = windows.SetsockoptInt(socket, level, packetInfo, 1)
			}
		}
		if s.family != only6 {
			enable(windows.IPPROTO_IP, windows.IP_PKTINFO)
			_ = windows.SetsockoptInt(socket, windows.IPPROTO_IP, windows.IP_TOS, s.poller.opts.DSCP<<2)
		}
		if s.family != only4 {
			enable(windows.IPPROTO_IPV6, windows.IPV6_PKTINFO)
		}
		if s.dialled() { // package net has turned reports of refusals off
			on, returned := uint32(1), uint32(0)
			_ = windows.WSAIoctl(socket, windows.SIO_UDP_CONNRESET, (*byte)(unsafe.Pointer(&on)), 4, nil, 0, &returned, nil, 0)
		}
	})
}

// Windows takes ECN bits only through interfaces that package net lacks.
func (*Socket) setClass(uint8) {}
func receivedECN([]byte) uint8 { return 0 }

// A packetInfo is a control message with an IN_PKTINFO or an IN6_PKTINFO. Each
// is an address and then a 4-byte interface index, which we leave zero.
type packetInfo struct {
	windows.WSACMSGHDR
	payload [20]byte
}

func (p *packetInfo) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), unsafe.Sizeof(*p))
}

// parseLocal returns the destination address in control data, if there is one.
// We ask for no other kind of control message.
func parseLocal(control []byte) netip.Addr {
	var info packetInfo
	copy(info.bytes(), control)
	switch {
	case info.Level == windows.IPPROTO_IP && info.Type == windows.IP_PKTINFO:
		return netip.AddrFrom4([4]byte(info.payload[:]))
	case info.Level == windows.IPPROTO_IPV6 && info.Type == windows.IPV6_PKTINFO:
		return netip.AddrFrom16([16]byte(info.payload[:])).Unmap()
	}
	return netip.Addr{}
}

// marshalLocal returns control data that sets the source address.
func marshalLocal(local netip.Addr) []byte {
	info := new(packetInfo)
	info.Len = unsafe.Offsetof(info.payload) + uintptr(copy(info.payload[:], local.AsSlice())) + 4
	if local.Is4() {
		info.Level, info.Type = windows.IPPROTO_IP, windows.IP_PKTINFO
		return info.bytes()[:info.Len]
	}
	info.Level, info.Type = windows.IPPROTO_IPV6, windows.IPV6_PKTINFO
	return info.bytes()
}

// write sends one datagram. Windows completes the call once it has buffered it.
func (s *Socket) write(datagram, control []byte, remote netip.AddrPort) error {
	var err error
	if s.dialled() {
		_, err = s.conn.Write(datagram)
	} else {
		_, _, err = s.conn.WriteMsgUDPAddrPort(datagram, control, remote)
	}
	return errno.WithoutOp(err)
}
