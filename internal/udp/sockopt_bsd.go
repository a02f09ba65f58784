//go:build darwin || freebsd

package udp

import "golang.org/x/sys/unix"

// forbidFragments sets DF as far as the system allows.
func forbidFragments(fd int, f family) {
	if f != only6 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
	}
	if f != only4 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	}
}

// receivedTOS is the type of the control message that IP_RECVTOS asks for.
const receivedTOS = unix.IP_RECVTOS

// sharePort is the option that lets two UDP sockets bind one address and port.
const sharePort = unix.SO_REUSEPORT
