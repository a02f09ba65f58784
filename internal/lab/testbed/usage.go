package testbed

import (
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
)

// wireBytes returns the bytes, with all headers, that the interface with that
// address has sent. It returns 0 on loopback, which carries both directions, and
// where there is no /proc.
func wireBytes(local netip.Addr) uint64 {
	table, err := os.ReadFile("/proc/net/dev")
	device := interfaceWith(local)
	if err != nil || device == "" {
		return 0
	}
	const bytesSent = 8 // the column, after the name
	for line := range strings.Lines(string(table)) {
		name, rest, _ := strings.Cut(line, ":")
		if counters := strings.Fields(rest); strings.TrimSpace(name) == device && len(counters) > bytesSent {
			n, _ := strconv.ParseUint(counters[bytesSent], 10, 64) // 0 if it is no number
			return n
		}
	}
	return 0
}

func interfaceWith(local netip.Addr) string {
	interfaces, _ := net.Interfaces() // none on failure
	for _, ifi := range interfaces {
		addrs, _ := ifi.Addrs()
		for _, addr := range addrs {
			if n, ok := addr.(*net.IPNet); ok && n.IP.Equal(local.AsSlice()) && ifi.Flags&net.FlagLoopback == 0 {
				return ifi.Name
			}
		}
	}
	return ""
}
