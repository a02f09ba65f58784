package fabric

import (
	"fmt"
	"net/netip"
	"time"
)

// TunedMinRTO is the minimum retransmission timeout of a TCP that was tuned for
// a datacenter. The kernel's own is 200 ms.
const TunedMinRTO = 5 * time.Millisecond

// TuneTCP gives TunedMinRTO to the TCP sockets that the hosts open from now on.
func (f *Fabric) TuneTCP(hosts ...Host) error {
	for _, h := range hosts {
		if err := f.set(string(h), sysctl{path: "ipv4/tcp_rto_min_us", value: TunedMinRTO.Microseconds()}); err != nil {
			return fmt.Errorf("tuning TCP needs Linux 6.11 or later: %w", err)
		}
	}
	return nil
}

// SetCC gives a congestion control to the IPv4 sockets that the hosts open from now on.
func (f *Fabric) SetCC(name string, hosts ...Host) error {
	if err := CheckCC(name); err != nil {
		return err
	}
	for _, h := range hosts {
		if err := f.ip(string(h), script{h.route(inet4, name)}); err != nil {
			return err
		}
	}
	return nil
}

// EnableMPTCP makes every MPTCP connection from client to server open that many
// subflows. Each comes from an address of its own and is hashed to some spine.
func (f *Fabric) EnableMPTCP(client, server Host, subflows int) error {
	for _, h := range []Host{client, server} {
		// One dead spine must not make the kernel give up MPTCP for later connections.
		err := f.set(string(h), sysctl{path: "mptcp/enabled", value: 1}, sysctl{path: "mptcp/blackhole_timeout", optional: true})
		if err != nil {
			return fmt.Errorf("this kernel has no MPTCP: %w", err)
		}
		if err := f.ip(string(h), script{fmt.Sprintf("mptcp limits set subflows %d", subflows-1)}); err != nil {
			return err
		}
	}
	var endpoints script
	for i := 1; i < subflows; i++ {
		addr := address(client.rack(), 100+10*client.slot()+i)
		if err := f.addAddress(client, addr); err != nil {
			return err
		}
		endpoints.add("mptcp endpoint add %v dev eth0 subflow", addr)
	}
	return f.ip(string(client), endpoints)
}

// PinAddresses gives the host one more address for each spine. Packets from the
// other rack to the address at index i always cross spine i+1.
func (f *Fabric) PinAddresses(h Host) ([]netip.Addr, error) {
	var addrs []netip.Addr
	var routes script
	far := 3 - h.rack()
	for spine := 1; spine <= Spines; spine++ {
		addr := address(h.rack(), 200+10*h.slot()+spine)
		if err := f.addAddress(h, addr); err != nil {
			return nil, err
		}
		routes.add("route add %v/32 via %v", addr, spineEnd(far, spine))
		addrs = append(addrs, addr)
	}
	return addrs, f.ip(leafName(far), routes)
}

func (f *Fabric) addAddress(h Host, addr netip.Addr) error {
	if err := f.ip(string(h), script{fmt.Sprintf("addr add %v/32 dev eth0", addr)}); err != nil {
		return err
	}
	return f.ip(leafName(h.rack()), script{fmt.Sprintf("route add %v/32 via %v", addr, h.Addr())})
}
