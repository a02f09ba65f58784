package fabric

import (
	"fmt"
	"math"
)

// Drop makes a spine lose that percentage of packets, silently and in both
// directions. 0 heals it and 100 is a black hole.
func (f *Fabric) Drop(spine int, percent float64) error {
	if spine < 1 || spine > Spines {
		return fmt.Errorf("fabric: no spine %d; they are 1 to %d", spine, Spines)
	}
	if !(percent >= 0 && percent <= 100) {
		return fmt.Errorf("fabric: loss of %g%% is not between 0 and 100", percent)
	}
	const scale = 1_000_000
	s := script{"add table inet faults", "delete table inet faults"}
	if threshold := int(math.Round(percent / 100 * scale)); threshold > 0 {
		s.add("add table inet faults")
		s.add("add chain inet faults forward { type filter hook forward priority 0; }")
		s.add("add rule inet faults forward numgen random mod %d <= %d drop", scale, threshold-1)
	}
	return f.nft(spineName(spine), s)
}

// DropAll is Drop on every spine.
func (f *Fabric) DropAll(percent float64) error {
	for spine := 1; spine <= Spines; spine++ {
		if err := f.Drop(spine, percent); err != nil {
			return err
		}
	}
	return nil
}

// SetMTU changes the MTU between the racks; the hosts keep their own. With icmp
// the leaves answer a larger packet with "fragmentation needed". Without, it vanishes.
func (f *Fabric) SetMTU(mtu int, icmp bool) error {
	var links, rules script
	for spine := 1; spine <= Spines; spine++ {
		links.add("link set %s mtu %d", uplink(spine), mtu)
	}
	rules.add("flush ruleset")
	if !icmp {
		rules.add("add table ip faults")
		rules.add("add chain ip faults arrive { type filter hook prerouting priority 0; }")
		rules.add("add rule ip faults arrive ip length > %d drop", mtu)
	}
	for rack := 1; rack <= 2; rack++ {
		if err := f.nft(leafName(rack), rules); err != nil {
			return err
		}
		if err := f.ip(leafName(rack), links); err != nil {
			return err
		}
	}
	return nil
}

func (f *Fabric) nft(node string, s script) error {
	return s.run("ip", "netns", "exec", f.namespace(node), "nft", "-f", "-")
}
