package testbed

import (
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
)

// Usage is what one end has used. What cannot be counted is zero.
type Usage struct {
	CPU       time.Duration // user and system time of the process
	Wakeups   uint64        // times that one of its threads slept, and so had to be woken
	WireBytes uint64        // sent by its network interface, with all headers
	Packets   uint64        // likewise
}

// readUsage counts bytes and packets on the interface that has the local address.
func readUsage(local netip.Addr) (u Usage) {
	u.WireBytes, u.Packets = sentBy(local)
	u.CPU, u.Wakeups = processUsage()
	return u
}

func (u Usage) since(before Usage) Usage {
	return Usage{u.CPU - before.CPU, u.Wakeups - before.Wakeups, u.WireBytes - before.WireBytes, u.Packets - before.Packets}
}

// perCall divides u among the calls, and adds a count that is already for one call.
func (u Usage) perCall(calls int, syscalls float64) report.Cost {
	if calls == 0 {
		return report.Cost{}
	}
	n := float64(calls)
	return report.Cost{
		Packets: float64(u.Packets) / n, Bytes: float64(u.WireBytes) / n, Syscalls: syscalls,
		Wakeups: float64(u.Wakeups) / n, CPU: float64(u.CPU.Microseconds()) / n,
	}
}

// sentBy returns what the interface with that address has sent. It returns zeros on
// loopback, which carries both directions, and where there is no /proc.
func sentBy(local netip.Addr) (bytes, packets uint64) {
	table, err := os.ReadFile("/proc/net/dev")
	device := interfaceWith(local)
	if err != nil || device == "" {
		return 0, 0
	}
	const bytesSent, packetsSent = 8, 9 // the columns, after the name
	for line := range strings.Lines(string(table)) {
		name, rest, _ := strings.Cut(line, ":")
		if counters := strings.Fields(rest); strings.TrimSpace(name) == device && len(counters) > packetsSent {
			bytes, _ = strconv.ParseUint(counters[bytesSent], 10, 64) // 0 if it is no number
			packets, _ = strconv.ParseUint(counters[packetsSent], 10, 64)
		}
	}
	return bytes, packets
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
