package fabric

import (
	"fmt"
	"net/netip"
	"strings"
)

const (
	ethernetHeader   = 14
	hostQueuePackets = 1000
)

// A node is one namespace and what must be done in it.
type node struct {
	name    string
	sysctls []sysctl
	veths   []veth
	ip, tc  script
	isHost  bool
}

// A veth joins a device of one node to a device of another.
type veth struct{ device, peer, peerDevice string }

// A sysctl is a setting under /proc/sys/net.
type sysctl struct {
	path     string
	value    int64
	optional bool // older kernels lack it, and the fabric works without
}

func address(subnet, host int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 77, byte(subnet), byte(host)})
}

func leafName(rack int) string     { return fmt.Sprintf("l%c", 'a'+rack-1) }
func spineName(spine int) string   { return fmt.Sprintf("s%d", spine) }
func uplink(spine int) string      { return fmt.Sprintf("spine%d", spine) } // device of a leaf
func downlink(rack int) string     { return fmt.Sprintf("leaf%d", rack) }   // device of a spine
func leafEnd(r, s int) netip.Addr  { return address(10*r+s, 1) }
func spineEnd(r, s int) netip.Addr { return address(10*r+s, 2) }

func newNode(name string, mtu int) *node {
	n := &node{name: name, sysctls: []sysctl{
		{path: "ipv4/ip_forward", value: 1},
		{path: "ipv4/conf/all/rp_filter"},
		{path: "ipv4/conf/default/rp_filter"},
	}}
	n.ip.add("link set lo up mtu %d", mtu)
	return n
}

// plan lays out the whole fabric.
func plan(cfg Config) []*node {
	var nodes []*node
	for s := 1; s <= Spines; s++ {
		nodes = append(nodes, newNode(spineName(s), cfg.MTU))
	}
	spines := nodes[:Spines]
	for rack := 1; rack <= 2; rack++ {
		leaf := planLeaf(cfg, rack, spines)
		nodes = append(nodes, leaf)
		for _, h := range hosts {
			if h.rack() == rack {
				nodes = append(nodes, planHost(cfg, h, leaf))
			}
		}
	}
	if cfg.FlowLabels {
		for _, n := range nodes {
			// Without duplicate address detection, the addresses work at once.
			n.sysctls = append(n.sysctls, sysctl{path: "ipv6/conf/all/forwarding", value: 1},
				sysctl{path: "ipv6/conf/all/accept_dad"}, sysctl{path: "ipv6/conf/default/accept_dad"})
		}
	}
	return nodes
}

func planLeaf(cfg Config, rack int, spines []*node) *node {
	leaf := newNode(leafName(rack), cfg.MTU)
	// Only the custom policy, 3, reads the headers as a switch does. The others
	// ignore ports or reuse a hash that the sending socket drew at random.
	const addressesProtocolAndPorts, flowLabel = 0x37, 0x08
	leaf.sysctls = append(leaf.sysctls,
		sysctl{path: "ipv4/fib_multipath_hash_policy", value: 3},
		sysctl{path: "ipv4/fib_multipath_hash_fields", value: addressesProtocolAndPorts},
		sysctl{path: "ipv4/fib_multipath_hash_seed", value: int64(rack), optional: true})
	if cfg.FlowLabels {
		leaf.sysctls = append(leaf.sysctls,
			sysctl{path: "ipv6/fib_multipath_hash_policy", value: 3},
			sysctl{path: "ipv6/fib_multipath_hash_fields", value: addressesProtocolAndPorts | flowLabel})
	}

	for i, spine := range spines {
		s := i + 1
		leaf.veths = append(leaf.veths, veth{uplink(s), spine.name, downlink(rack)})
		leaf.bringUp(cfg, uplink(s), leafEnd(rack, s))
		if cfg.Link == nil {
			leaf.shapePort(cfg, uplink(s), cfg.SpineMbit)
		}
		spine.bringUp(cfg, downlink(rack), spineEnd(rack, s))
	}
	for _, f := range cfg.families() {
		var hops strings.Builder
		for i, spine := range spines {
			s := i + 1
			spine.ip.add("route add %v via %v", f.prefix(address(rack, 0), 24), f.addr(leafEnd(rack, s)))
			if cfg.Link == nil || s == linkSpine {
				fmt.Fprintf(&hops, " nexthop via %v", f.addr(spineEnd(rack, s)))
			}
		}
		leaf.ip.add("route add %v%s", f.prefix(address(3-rack, 0), 24), hops.String())
	}
	return leaf
}

func planHost(cfg Config, h Host, leaf *node) *node {
	mbit, cc := Spines*cfg.SpineMbit, cfg.BackgroundCC
	if h.slot() == 1 {
		mbit, cc = cfg.HostMbit, DefaultCC
	}
	port := fmt.Sprintf("host%d", h.slot())
	leaf.veths = append(leaf.veths, veth{port, string(h), "eth0"})
	leaf.bringUp(cfg, port, h.gateway())
	leaf.shapePort(cfg, port, mbit)

	host := newNode(string(h), cfg.MTU)
	host.isHost = true
	host.bringUp(cfg, "eth0", h.Addr())
	for _, f := range cfg.families() {
		host.ip = append(host.ip, h.route(f, cc))
	}
	if cfg.Link != nil && cfg.Link.MarkBytes > 0 {
		host.sysctls = append(host.sysctls, sysctl{path: "ipv4/tcp_ecn", value: 1})
	}
	host.shape(cfg, "eth0", mbit, hostQueuePackets)
	return host
}

// route returns the ip command that sets the host's only route in a family, and with
// it the congestion control of its TCP.
func (h Host) route(f family, cc string) string {
	return fmt.Sprintf("route replace %v via %v congctl %s", f.prefix(address(0, 0), 16), f.addr(h.gateway()), cc)
}

func (n *node) bringUp(cfg Config, device string, addr netip.Addr) {
	for _, f := range cfg.families() {
		n.ip.add("addr add %v dev %s", f.prefix(addr, 30), device)
	}
	n.ip.add("link set %s up mtu %d", device, cfg.MTU)
}

// BurstBytes returns what a shaper may send at once: about four packets.
func (c Config) BurstBytes() int { return max(6<<10, 4*(c.MTU+ethernetHeader)) }

// shape gives a device a rate and one drop-tail queue.
func (n *node) shape(cfg Config, device string, mbit, packets int) {
	if cfg.Unshaped {
		return
	}
	n.tc.add("qdisc add dev %s root handle 1: tbf rate %dmbit burst %d limit %d",
		device, mbit, cfg.BurstBytes(), packets*(cfg.MTU+ethernetHeader))
}

// shapePort gives a leaf's port its rate and queues. Two queues share the rate
// 4:1 when both are busy, and either may use all of it.
func (n *node) shapePort(cfg Config, device string, mbit int) {
	if cfg.DSCPQueuePackets == 0 || cfg.Unshaped {
		n.shape(cfg, device, mbit, cfg.QueuePackets)
		return
	}
	frame := cfg.MTU + ethernetHeader
	class := func(parent, id string, fifths int) {
		n.tc.add("class add dev %s parent %s classid %s htb rate %dkbit ceil %dmbit burst %d cburst %[6]d quantum %d",
			device, parent, id, mbit*200*fifths, mbit, cfg.BurstBytes(), fifths*frame)
	}
	n.tc.add("qdisc add dev %s root handle 1: htb default 10", device)
	class("1:", "1:1", 5)
	class("1:1", "1:10", 4)
	class("1:1", "1:20", 1)
	n.tc.add("qdisc add dev %s parent 1:10 bfifo limit %d", device, cfg.QueuePackets*frame)
	n.tc.add("qdisc add dev %s parent 1:20 bfifo limit %d", device, cfg.DSCPQueuePackets*frame)
	n.tc.add("filter add dev %s parent 1: protocol ip u32 match ip dsfield %#x 0xfc flowid 1:20", device, DSCP<<2)
}
