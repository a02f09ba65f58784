package fabric

import "net/netip"

// A family is a version of IP. The fabric is planned in IPv4 addresses, and each
// IPv6 address is a private prefix of 96 bits followed by one of those.
type family int

const (
	inet4 family = iota
	inet6
)

func (c Config) families() []family {
	if c.FlowLabels {
		return []family{inet4, inet6}
	}
	return []family{inet4}
}

func (f family) addr(planned netip.Addr) netip.Addr {
	if f == inet4 {
		return planned
	}
	full := [16]byte{0xfd, 0x77}
	copy(full[12:], planned.AsSlice())
	return netip.AddrFrom16(full)
}

func (f family) prefix(planned netip.Addr, bits int) netip.Prefix {
	addr := f.addr(planned)
	return netip.PrefixFrom(addr, addr.BitLen()-planned.BitLen()+bits)
}
