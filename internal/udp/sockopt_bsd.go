//go:build darwin || freebsd

package udp

import "golang.org/x/sys/unix"

// See sockopt_linux.go for what these mean.
const (
	reportTOS   = unix.IP_RECVTOS
	receivedTOS = unix.IP_RECVTOS
	sharePort   = unix.SO_REUSEPORT
)

// forbidFragments sets "don't fragment".
func forbidFragments(fd int, f family, _ Options) error {
	return ipOption{unix.IP_DONTFRAG, unix.IPV6_DONTFRAG}.set(fd, f, 1)
}
