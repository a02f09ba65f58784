package udp

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// The tests in this file check both implementations.

func TestDSCPReachesTheWire(t *testing.T) {
	const dscp = 46
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		p := newPoller(t, Options{DSCP: dscp})
		conn := plainListener(t, ip)
		raw, err := conn.SyscallConn()
		require.NoError(t, err)
		require.NoError(t, raw.Control(func(fd uintptr) {
			if ip.Is4() {
				err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
			} else {
				err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1)
			}
		}))
		require.NoError(t, err)

		remote := netip.MustParseAddrPort(conn.LocalAddr().String())
		for _, s := range []*Socket{dial(t, p, remote), listen(t, p, "udp", ip), listen(t, p, "udp", netip.Addr{})} {
			send(t, s, Batch{Remote: remote, Local: ip, Data: []byte("ab"), Segment: 1, Class: dscp << 2})
			for range 2 {
				control := make([]byte, 64)
				_, n, _, _, err := conn.ReadMsgUDP(make([]byte, 8), control)
				require.NoError(t, err)
				messages, err := unix.ParseSocketControlMessage(control[:n])
				require.NoError(t, err)
				require.Len(t, messages, 1)
				assert.Contains(t, messages[0].Data, byte(dscp<<2), "from %v", s.LocalAddr())
			}
		}
	})
}

// IPv6 allows a datagram just above loopback's usual MTU of 65,536 bytes, which
// a default socket would fragment.
func TestNeverFragments(t *testing.T) {
	needAddr(t, loopback6)
	client, server := pair(t, loopback6)
	dropped, err := client.Send([]Batch{{Data: make([]byte, 65_520)}, text("small")})
	assert.Equal(t, 1, dropped)
	assert.ErrorIs(t, err, unix.EMSGSIZE)
	expect(t, server.poller, "small")
}

func plainListener(t *testing.T, ip netip.Addr) *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: ip.AsSlice()})
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func TestEachBatchCarriesItsECN(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		for _, bound := range []netip.Addr{ip, {}} {
			server := listen(t, newPoller(t, Options{DSCP: 10}), "udp", bound)
			client := dial(t, newPoller(t, Options{}), netip.AddrPortFrom(ip, server.LocalAddr().Port()))
			for _, class := range []uint8{2, 0, 46<<2 | 3, 10 << 2, 1} {
				for from, to := range map[*Socket]*Socket{client: server, server: client} {
					send(t, from, Batch{Remote: client.LocalAddr(), Local: ip, Data: []byte("ab"), Segment: 1, Class: class})
					for _, packet := range receive(t, to.poller, 2) {
						assert.Equal(t, class&ecnMask, packet.ECN, "class %#x from %v", class, from.LocalAddr())
					}
				}
			}
		}
	})
}
