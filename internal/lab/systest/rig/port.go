package rig

import (
	"math/rand/v2"
	"net"
	"strconv"
	"sync/atomic"
)

// Servers listen below the ports that systems assign by themselves, which begin at 32768 on
// Linux. Otherwise any client could be given a server's port while the server restarts.
const (
	firstServerPort = 10000
	serverPorts     = 22000
)

var (
	// portOffset keeps apart the test processes that run at the same time.
	portOffset = rand.Int64N(serverPorts)
	portsTaken atomic.Int64
)

// nextServerAddress returns the host with a port that this process has not used lately.
// Another process may be using it.
func nextServerAddress(host string) string {
	port := firstServerPort + (portOffset+portsTaken.Add(1))%serverPorts
	return net.JoinHostPort(host, strconv.FormatInt(port, 10))
}
