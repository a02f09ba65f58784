package udp

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"
)

// A family is the set of IP versions that a socket speaks.
type family int

const (
	dualStack family = iota // an IPv6 socket that also carries IPv4
	only4
	only6
)

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return only4
	}
	return only6
}

func (f family) has(addr netip.Addr) bool {
	return addr.IsValid() && (f == dualStack || f == familyOf(addr))
}

func (f family) wildcard() netip.Addr {
	if f == only4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// A binding is the addresses of a socket. Opening the socket completes local.
type binding struct {
	family family
	local  netip.AddrPort
	remote netip.AddrPort // zero unless dialled

	listens bool     // it came from Listen or Adopt
	joins   *Socket  // the earlier socket whose port it shares, or nil
	adopts  *os.File // the bound socket of which it is a copy, or nil

	server  netip.AddrPort // the first that a client's socket is for
	control Control        // the poller's when the socket was opened
}

// Control is called with a new socket before that is bound, as in [net.Dialer].
type Control = func(network, address string, c syscall.RawConn) error

func (b *binding) dialled() bool { return b.remote.IsValid() }

// wildcard reports whether the socket receives on several local addresses.
func (b *binding) wildcard() bool { return !b.dialled() && b.local.Addr().IsUnspecified() }

// runControl passes the socket to the caller's Control, if there is one.
func (b *binding) runControl(raw syscall.RawConn) error {
	if b.control == nil {
		return nil
	}
	network := "udp6"
	if b.family == only4 {
		network = "udp4"
	}
	return b.control(network, cmp.Or(b.remote, b.server, b.local).String(), raw)
}

func listenBinding(network string, addr netip.AddrPort) (binding, error) {
	f, ok := map[string]family{"udp": dualStack, "udp4": only4, "udp6": only6}[network]
	if !ok {
		return binding{}, net.UnknownNetworkError(network)
	}
	addr = unmap(addr)
	ip := addr.Addr()
	if !ip.IsValid() || ip.IsUnspecified() {
		return binding{family: f, local: netip.AddrPortFrom(f.wildcard(), addr.Port()), listens: true}, nil
	}
	if !f.has(ip) {
		return binding{}, &net.AddrError{Err: "not an address of network " + network, Addr: ip.String()}
	}
	return binding{family: familyOf(ip), local: addr, listens: true}, nil
}

func dialBinding(local netip.Addr, remote netip.AddrPort) (binding, error) {
	if !remote.IsValid() {
		return binding{}, &net.AddrError{Err: "missing address"}
	}
	local, remote = local.Unmap(), unmap(remote)
	f := familyOf(remote.Addr())
	if !local.IsValid() || local.IsUnspecified() {
		local = f.wildcard()
	}
	if !f.has(local) {
		return binding{}, &net.AddrError{Err: "local and remote address families differ", Addr: local.String()}
	}
	return binding{family: f, local: netip.AddrPortFrom(local, 0), remote: remote}, nil
}

// route returns the addresses to put on a batch's datagrams. They are zero
// where the socket already fixes them.
func (b *binding) route(t *Batch) (local netip.Addr, remote netip.AddrPort, err error) {
	if b.dialled() {
		return local, remote, nil
	}
	remote = unmap(t.Remote)
	if !b.family.has(remote.Addr()) {
		return local, remote, &net.AddrError{Err: "not in the socket's address family", Addr: remote.String()}
	}
	if source := t.Local.Unmap(); b.wildcard() && familyOf(remote.Addr()).has(source) {
		local = source
	}
	return local, remote, nil
}

func unmap(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}

// BoundAddr returns the address of a bound, unconnected UDP socket, and makes the socket
// non-blocking. The address is IPv4-mapped if that is how an IPv6 socket was bound.
func BoundAddr(file *os.File) (netip.AddrPort, error) {
	if file == nil {
		return netip.AddrPort{}, os.ErrInvalid
	}
	c, err := net.FilePacketConn(file)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer c.Close()
	if conn, ok := c.(*net.UDPConn); ok && conn.RemoteAddr() == nil {
		if addr := conn.LocalAddr().(*net.UDPAddr); addr.Port != 0 {
			return addr.AddrPort(), nil
		}
	}
	return netip.AddrPort{}, errors.New("not a bound and unconnected UDP socket")
}
