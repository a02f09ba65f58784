package dial

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

var (
	errMissingAddress = errors.New("missing address")
	errSynctest       = errors.New("cloudburst: real sockets and timers do not work inside a testing/synctest bubble")

	loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})
)

// Network is a valid network name: "tcp" or "udp", followed by nothing, "4" or "6".
type Network string

// ParseNetwork checks a network name.
func ParseNetwork(name string) (Network, error) {
	switch name {
	case "tcp", "tcp4", "tcp6", "udp", "udp4", "udp6":
		return Network(name), nil
	}
	return "", net.UnknownNetworkError(name)
}

// As returns the name of another protocol in the same address family.
func (n Network) As(protocol string) string { return protocol + n.family() }

func (n Network) family() string { return string(n[3:]) }

// has reports whether ip is of n's address family.
func (n Network) has(ip netip.Addr) bool { return n.family() == "" || ip.Is4() == (n.family() == "4") }

// Addr returns an address of the type that package net uses for n.
func (n Network) Addr(addr netip.AddrPort) net.Addr {
	if strings.HasPrefix(string(n), "tcp") {
		return net.TCPAddrFromAddrPort(addr)
	}
	return net.UDPAddrFromAddrPort(addr)
}

// Resolve returns the addresses that host:port names, as package net finds them. An
// empty host gives one address with a zero IP. A nil r stands for net.DefaultResolver.
//
// Dialing and listening both begin here, so it also refuses to run in a synctest bubble,
// whose clock stands still while a goroutine waits for a socket.
func (n Network) Resolve(ctx context.Context, r *net.Resolver, address string) ([]netip.AddrPort, error) {
	if now := time.Now(); now == now.Round(0) { //nolint:staticcheck // only a bubble's time lacks a monotonic reading
		return nil, errSynctest
	}
	if r == nil {
		r = net.DefaultResolver
	}
	if address == "" {
		return nil, errMissingAddress
	}
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := r.LookupPort(ctx, string(n), service)
	if err != nil {
		return nil, err
	}
	if host == "" {
		return []netip.AddrPort{netip.AddrPortFrom(netip.Addr{}, uint16(port))}, nil
	}
	ips, err := n.lookup(ctx, r, host)
	if err != nil {
		return nil, err
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		if ip = ip.Unmap(); n.has(ip) {
			addrs = append(addrs, netip.AddrPortFrom(ip, uint16(port)))
		}
	}
	if len(addrs) == 0 {
		return nil, &net.AddrError{Err: "no suitable address found", Addr: host}
	}
	return addrs, nil
}

// lookup asks only for the records of n's address family.
func (n Network) lookup(ctx context.Context, r *net.Resolver, host string) ([]netip.Addr, error) {
	if n.family() != "" {
		// LookupNetIP drops zones, without which a link-local IPv6 address is of no use.
		ips, err := r.LookupNetIP(ctx, n.As("ip"), host)
		if n.family() == "4" || !strings.Contains(host, "%") && !slices.ContainsFunc(ips, netip.Addr.IsLinkLocalUnicast) {
			return ips, err
		}
	}
	found, err := r.LookupIPAddr(ctx, host)
	ips := make([]netip.Addr, len(found))
	for i, f := range found {
		ip, _ := netip.AddrFromSlice(f.IP)
		ips[i] = ip.WithZone(f.Zone)
	}
	return ips, err
}

// dialable replaces a wildcard with the loopback addresses that it stands for.
func (n Network) dialable(addrs []netip.AddrPort) []netip.AddrPort {
	v4, v6 := netip.AddrPortFrom(loopback4, addrs[0].Port()), netip.AddrPortFrom(netip.IPv6Loopback(), addrs[0].Port())
	switch addrs[0].Addr() {
	case netip.Addr{}:
		addrs = []netip.AddrPort{v4, v6}
	case netip.IPv4Unspecified():
		addrs = []netip.AddrPort{v4}
	case netip.IPv6Unspecified():
		addrs = []netip.AddrPort{v6, v4}
	}
	return slices.DeleteFunc(addrs, func(a netip.AddrPort) bool { return !n.has(a.Addr()) })
}
