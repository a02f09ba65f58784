package udp

import "golang.org/x/sys/unix"

// forbidFragments sets DF and has the kernel ignore the path MTU that it has
// cached: the caller probes for itself, and ICMP can be forged.
func forbidFragments(fd int, f family) {
	if f != only6 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
	}
	if f != only4 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
	}
}

// receivedTOS is the type of the control message that IP_RECVTOS asks for.
const receivedTOS = unix.IP_TOS

// sharePort is the option that lets two UDP sockets bind one address and port.
const sharePort = unix.SO_REUSEADDR //nolint:unused // only the portable sockets use it
