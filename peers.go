package cloudburst

import (
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
)

const (
	// firstLogicalPort is the lowest port given to a client; lower ones are privileged.
	firstLogicalPort = 1024
	// portTries bounds the search for a free port. A client that gets none asks again.
	portTries = 256
)

// peerTable gives each open connection of a listener a remote address of its
// own. Servers key maps on it, but many connections share the same source ports.
type peerTable struct {
	conns map[netip.AddrPort]*Conn
	// tcp holds fallback connections. Nothing tells us when one is closed, so it
	// is swept whenever it has grown to sweepAt.
	tcp     map[netip.AddrPort]*net.TCPConn
	sweepAt int
}

// free returns addr if no open connection has it, or else one with another port.
func (t *peerTable) free(addr netip.AddrPort) (netip.AddrPort, bool) {
	for i := 0; t.taken(addr); i++ {
		if i == portTries {
			return addr, false
		}
		addr = withRandomPort(addr.Addr())
	}
	return addr, true
}

func withRandomPort(ip netip.Addr) netip.AddrPort {
	return netip.AddrPortFrom(ip, uint16(firstLogicalPort+rand.IntN(math.MaxUint16+1-firstLogicalPort)))
}

func (t *peerTable) taken(addr netip.AddrPort) bool {
	return t.conns[addr] != nil || t.tcp[addr] != nil && !isClosed(t.tcp[addr])
}

func (t *peerTable) add(addr netip.AddrPort, c *Conn) {
	if t.conns == nil {
		t.conns = make(map[netip.AddrPort]*Conn)
	}
	t.conns[addr] = c
}

func (t *peerTable) remove(c *Conn) { delete(t.conns, addrPort(c.remote)) }

// addTCP returns c, under another port in the rare case that its own is taken.
func (t *peerTable) addTCP(c *net.TCPConn) (net.Conn, bool) {
	if t.tcp == nil {
		t.tcp = make(map[netip.AddrPort]*net.TCPConn)
	}
	if len(t.tcp) >= t.sweepAt {
		maps.DeleteFunc(t.tcp, func(_ netip.AddrPort, c *net.TCPConn) bool { return isClosed(c) })
		t.sweepAt = 2*len(t.tcp) + 64
	}
	own := addrPort(c.RemoteAddr())
	addr, ok := t.free(own)
	if !ok {
		return nil, false
	}
	t.tcp[addr] = c
	if addr == own {
		return c, true
	}
	return &renamedConn{c, net.TCPAddrFromAddrPort(addr)}, true
}

func isClosed(c *net.TCPConn) bool {
	raw, err := c.SyscallConn()
	return err != nil || raw.Control(func(uintptr) {}) != nil
}

// renamedConn is a TCP connection with a logical remote port.
type renamedConn struct {
	*net.TCPConn
	remote net.Addr
}

func (c *renamedConn) RemoteAddr() net.Addr { return c.remote }
