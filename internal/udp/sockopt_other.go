//go:build unix && !linux && !darwin && !freebsd

package udp

import "golang.org/x/sys/unix"

// forbidFragments does nothing: these systems share no option for DF.
func forbidFragments(int, family) {}

// Nor do they share one for a received traffic class.
func reportClass(int, family)             {}
func parseECN(unix.Cmsghdr, []byte) uint8 { return 0 }

// sharePort is the option that lets two UDP sockets bind one address and port.
const sharePort = unix.SO_REUSEADDR
