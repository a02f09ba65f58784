package fabric_test

import (
	"context"
	"math"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric/fabrictest"
)

// arrivals sends one datagram from each of n ports of A1 to dst, an address of
// B1, and counts those that arrive.
func arrivals(t *testing.T, f *fabric.Fabric, dst netip.Addr, n, size int) (count int) {
	var server *net.UDPConn
	require.NoError(t, f.Do(fabric.B1, func() (err error) {
		server, err = net.ListenUDP("udp4", &net.UDPAddr{IP: dst.AsSlice()})
		return err
	}))
	defer server.Close()
	require.NoError(t, f.Do(fabric.A1, func() error {
		for range n {
			c, err := net.DialUDP("udp4", nil, server.LocalAddr().(*net.UDPAddr))
			if err != nil {
				return err
			}
			_, err = c.Write(make([]byte, size))
			c.Close()
			if err != nil {
				return err
			}
		}
		return nil
	}))
	for buf := make([]byte, size); count < n; count++ {
		require.NoError(t, server.SetReadDeadline(time.Now().Add(300*time.Millisecond)))
		if _, err := server.Read(buf); err != nil {
			break
		}
	}
	return count
}

func TestPortsSpreadOverSpines(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{})
	const n = 100
	assert.Equal(t, n, arrivals(t, f, fabric.B1.Addr(), n, 10))
	require.NoError(t, f.Drop(2, 100))
	assert.InDelta(t, n*3/4, arrivals(t, f, fabric.B1.Addr(), n, 10), 24)
	require.NoError(t, f.DropAll(0))
	assert.Equal(t, n, arrivals(t, f, fabric.B1.Addr(), n, 10))
}

func TestPinnedAddresses(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{DSCPQueuePackets: 10})
	addrs, err := f.PinAddresses(fabric.B1)
	require.NoError(t, err)
	require.NoError(t, f.Drop(1, 100))
	assert.Equal(t, 0, arrivals(t, f, addrs[0], 20, 10))
	assert.Equal(t, 20, arrivals(t, f, addrs[1], 20, 10))
}

func TestPolicer(t *testing.T) {
	// The bucket holds 10 of the packets, and gains 10 a second.
	f := fabrictest.Up(t, fabric.Config{Link: &fabric.Link{Mbit: 0.08}})
	assert.InDelta(t, 25, arrivals(t, f, fabric.B1.Addr(), 100, 1000-28), 16)
}

func TestMTU(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{})
	learned := func() bool {
		out, err := f.Command(t.Context(), fabric.A1, "ip", "route", "get", fabric.B1.Addr().String()).Output()
		require.NoError(t, err)
		return strings.Contains(string(out), "mtu 1280")
	}
	require.NoError(t, f.SetMTU(1280, false))
	assert.Equal(t, 1, arrivals(t, f, fabric.B1.Addr(), 1, 1280-28))
	assert.Equal(t, 0, arrivals(t, f, fabric.B1.Addr(), 1, 1281-28))
	assert.False(t, learned())

	require.NoError(t, f.SetMTU(1280, true))
	var c net.Conn // the kernel believes only ICMP about an open socket
	require.NoError(t, f.Do(fabric.A1, func() (err error) {
		c, err = net.Dial("udp4", netip.AddrPortFrom(fabric.B1.Addr(), 9).String())
		return err
	}))
	defer c.Close()
	_, err := c.Write(make([]byte, 1400))
	require.NoError(t, err)
	assert.Eventually(t, learned, 5*time.Second, 10*time.Millisecond)
}

func TestNames(t *testing.T) {
	first := fabrictest.Up(t, fabric.Config{})
	name := strings.TrimSuffix(first.Namespace(fabric.A1), "-a1")
	_, err := fabric.Up(t.Context(), fabric.Config{Name: name})
	require.ErrorContains(t, err, "already up")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = fabric.Up(ctx, fabric.Config{Name: name + "-2"})
	require.ErrorIs(t, err, context.Canceled)
	_, err = fabric.Open(name + "-2")
	require.ErrorContains(t, err, "no fabric named", "a failed Up leaves nothing")

	again, err := fabric.Open(name)
	require.NoError(t, err)
	require.NoError(t, again.Close())
	_, err = fabric.Open(name)
	require.ErrorContains(t, err, "no fabric named")
}

func TestBadInput(t *testing.T) {
	_, err := fabric.Open("two words")
	assert.ErrorContains(t, err, "letters, digits")
	_, err = fabric.Up(t.Context(), fabric.Config{SpineMbit: -1})
	assert.ErrorContains(t, err, "negative")
	var f fabric.Fabric
	assert.ErrorContains(t, f.Drop(5, 1), "no spine 5")
	assert.ErrorContains(t, f.Drop(1, math.NaN()), "between 0 and 100")
}

func TestUnshapedHasNoQueues(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{Unshaped: true, DSCPQueuePackets: 10})
	leaf := strings.TrimSuffix(f.Namespace(fabric.A1), "a1") + "la"
	for _, namespace := range []string{f.Namespace(fabric.A1), leaf} {
		out, err := exec.Command("tc", "-netns", namespace, "qdisc", "show").Output()
		require.NoError(t, err)
		assert.NotRegexp(t, "tbf|htb", string(out))
	}
}

func TestSetCC(t *testing.T) {
	f := fabrictest.Up(t, fabric.Config{})
	require.ErrorContains(t, f.SetCC("pigeon", fabric.A1), `the kernel has no congestion control "pigeon"`)
	require.NoError(t, f.SetCC("reno", fabric.A1))
	out, err := f.Command(t.Context(), fabric.A1, "ip", "route", "get", fabric.B1.Addr().String()).Output()
	require.NoError(t, err)
	assert.Contains(t, string(out), "congctl reno")
}
