//go:build unix && (!linux || cloudburst_portable)

package udp

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// icmpError returns the ICMP error that a call on a dialled socket reports, or 0.
func icmpError(err error) syscall.Errno {
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case unix.ECONNREFUSED, unix.EHOSTUNREACH, unix.ENETUNREACH, unix.EHOSTDOWN, unix.ENOPROTOOPT, unix.EACCES:
		return errno
	}
	return 0
}

func (s *Socket) configure() error {
	// Where this fails, the system picks the source address of replies.
	switch {
	case !s.wildcard():
	case s.family == only4:
		_ = ipv4.NewPacketConn(s.conn).SetControlMessage(ipv4.FlagDst, true)
	default:
		_ = ipv6.NewPacketConn(s.conn).SetControlMessage(ipv6.FlagDst, true)
	}
	return s.raw.Control(func(fd uintptr) {
		_ = reportClass.set(int(fd), s.family, 1)
		_ = forbidFragments(int(fd), s.family, s.poller.opts)
		// macOS refuses IPv4 options on a dual-stack socket, and before version 15 the
		// IPv6 option does not cover IPv4 packets either.
		s.fragmentsIPv4 = s.family != only6 && forbidFragments(int(fd), only4, s.poller.opts) != nil
	})
}

// canWatch tells whether a connected socket can share the port of a listening one.
const canWatch = true

// dialFromPort opens a connected socket on the port of s. The port can be shared only
// during this call, so other programs still find it taken.
func (s *Socket) dialFromPort(network string, local *net.UDPAddr, remote netip.AddrPort) (*net.UDPConn, error) {
	share := func(raw syscall.RawConn, on int) error {
		return raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, sharePort, on) }) // or the bind fails
	}
	if err := share(s.raw, 1); err != nil {
		return nil, err
	}
	defer share(s.raw, 0) //nolint:errcheck // it has just worked
	d := net.Dialer{LocalAddr: local, Control: func(_, _ string, raw syscall.RawConn) error {
		return cmp.Or(s.runControl(raw), share(raw, 1))
	}}
	return asUDP(d.Dial(network, remote.String()))
}

// setClass marks the datagrams that follow, as far as the system allows.
func (s *Socket) setClass(class uint8) {
	_ = s.raw.Control(func(fd uintptr) { _ = trafficClass.set(int(fd), s.family, int(class)) })
}

// receivedECN returns the ECN bits in control data.
func receivedECN(control []byte) (ecn uint8) {
	for len(control) >= unix.SizeofCmsghdr {
		c, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		ecn, control = ecn|parseECN(c, data), rest
	}
	return ecn
}

// parseLocal returns the destination address in control data, if there is one.
func parseLocal(control []byte) (local netip.Addr) {
	var c4 ipv4.ControlMessage
	var c6 ipv6.ControlMessage
	if c4.Parse(control) == nil && c4.Dst != nil {
		local, _ = netip.AddrFromSlice(c4.Dst)
	} else if c6.Parse(control) == nil {
		local, _ = netip.AddrFromSlice(c6.Dst)
	}
	return local.Unmap()
}

// marshalLocal returns control data that sets the source address.
func marshalLocal(local netip.Addr) []byte {
	if local.Is4() {
		return (&ipv4.ControlMessage{Src: local.AsSlice()}).Marshal()
	}
	return (&ipv6.ControlMessage{Src: local.AsSlice()}).Marshal()
}

// write sends one datagram. Package net would wait for room in the buffer.
func (s *Socket) write(datagram, control []byte, remote netip.AddrPort) error {
	var to unix.Sockaddr
	if remote.IsValid() {
		to = sockaddr(s.family, remote)
	}
	var err error
	controlErr := s.raw.Control(func(fd uintptr) {
		err = unix.Sendmsg(int(fd), datagram, control, to, 0)
	})
	return cmp.Or(controlErr, os.NewSyscallError("sendmsg", err))
}
