package cloudburst

import (
	"context"
	"net"
	"net/netip"

	"github.com/cloudburst/cloudburst/internal/dial"
)

// network is a valid network name.
type network dial.Network

func parseNetwork(name string) (network, error) {
	n, err := dial.ParseNetwork(name)
	return network(n), err
}

func (n network) as(protocol string) string         { return dial.Network(n).As(protocol) }
func (n network) addr(addr netip.AddrPort) net.Addr { return dial.Network(n).Addr(addr) }

func (n network) resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	return dial.Network(n).Resolve(ctx, nil, address)
}

// addrPort returns the value of an address that this package or net handed out,
// or zero.
func addrPort(addr net.Addr) netip.AddrPort {
	a, ok := addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(a.AddrPort().Addr().Unmap(), a.AddrPort().Port())
}
