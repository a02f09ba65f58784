package udp

import "golang.org/x/sys/unix"

const (
	reportTOS   = unix.IP_RECVTOS // the option that asks for each datagram's TOS byte
	receivedTOS = unix.IP_TOS     // the type of the control message that then holds it

	// sharePort is the option that lets two UDP sockets bind one address and port.
	sharePort = unix.SO_REUSEADDR //nolint:unused,nolintlint // only the portable sockets use it
)

// mtuDiscovery takes the same values in both families.
var mtuDiscovery = ipOption{unix.IP_MTU_DISCOVER, unix.IPV6_MTU_DISCOVER}

// forbidFragments sets "don't fragment". The kernel then refuses datagrams above the route's
// MTU, or only those above the device's if opts says so.
func forbidFragments(fd int, f family, opts Options) error {
	if opts.IgnoreRouteMTU {
		return mtuDiscovery.set(fd, f, unix.IP_PMTUDISC_PROBE)
	}
	return mtuDiscovery.set(fd, f, unix.IP_PMTUDISC_DO)
}
