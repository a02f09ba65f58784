//go:build unix

package udp

import (
	"encoding/binary"
	"os"

	"golang.org/x/sys/unix"
)

// An ipOption is a socket option that has one name in IPv4 and another in IPv6.
type ipOption struct{ v4, v6 int }

var (
	trafficClass = ipOption{unix.IP_TOS, unix.IPV6_TCLASS}
	reportClass  = ipOption{reportTOS, unix.IPV6_RECVTCLASS}
)

// set sets the option for each IP version in f. Only some systems accept IPv4 options on a
// dual-stack socket, so for such a socket the result is that of the IPv6 option.
func (o ipOption) set(fd int, f family, value int) (err error) {
	if f != only6 {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, o.v4, value)
	}
	if f != only4 {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, o.v6, value)
	}
	return os.NewSyscallError("setsockopt", err)
}

// parseECN returns the ECN bits in a control message, or 0 if it is of another kind.
func parseECN(c unix.Cmsghdr, data []byte) uint8 {
	switch {
	case c.Level == unix.IPPROTO_IP && c.Type == receivedTOS && len(data) >= 1:
		return data[0] & ecnMask
	case c.Level == unix.IPPROTO_IPV6 && c.Type == unix.IPV6_TCLASS && len(data) >= 4:
		return uint8(binary.NativeEndian.Uint32(data) & ecnMask)
	}
	return 0
}
