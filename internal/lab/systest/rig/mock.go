package rig

import (
	"log"
	"net"
	"net/netip"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/nettest"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/errno"
)

// BothFamilies is the only name that the tests' DNS server knows. It has the
// IPv4 and the IPv6 loopback address.
const BothFamilies = "both.test."

// Main runs a package's tests with name resolution kept on loopback.
func Main(m *testing.M) {
	resolver, server, err := NewResolver(BothFamilies, netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback())
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	net.DefaultResolver = resolver
	m.Run()
}

// NeedIPv6 skips the test where loopback has no IPv6 address.
func NeedIPv6(t *testing.T) {
	if !nettest.SupportsIPv6() {
		t.Skip("no IPv6 on loopback")
	}
}

// WithPort returns host with the port of addr.
func WithPort(host string, addr net.Addr) string {
	return net.JoinHostPort(host, strconv.Itoa(int(AddrPort(addr).Port())))
}

// A Mock is a UDP port on which no CloudBurst server of our version listens.
type Mock struct {
	net.PacketConn
	Received atomic.Int64 // packets
}

// A MockKind opens a mock at an address.
type MockKind func(address string) (*Mock, error)

func replying(address string, reply func([]byte) []byte) (*Mock, error) {
	c, err := net.ListenPacket("udp", address)
	if err != nil {
		return nil, err
	}
	m := &Mock{PacketConn: c}
	go Answer(c, func(p []byte) []byte {
		m.Received.Add(1)
		return reply(p)
	})
	return m, nil
}

// Silent never answers.
func Silent(address string) (*Mock, error) {
	return replying(address, func([]byte) []byte { return nil })
}

// OtherVersion answers as a server of a later wire version does.
func OtherVersion(address string) (*Mock, error) {
	return replying(address, func(p []byte) []byte {
		id, _ := framing.QuotedID(p)
		return WithVersion(framing.Header{Type: framing.TypeVersion, ID: id}, framing.Version+1)
	})
}

// Refusing draws "port unreachable" as a closed port does, yet keeps others from
// binding it: its socket is connected to itself.
func Refusing(address string) (*Mock, error) {
	probe, err := net.ListenPacket("udp", address)
	if err != nil {
		return nil, err
	}
	own := probe.LocalAddr().(*net.UDPAddr)
	probe.Close()
	c, err := net.DialUDP("udp", own, own)
	return &Mock{PacketConn: c}, err
}

// WithVersion returns a packet of the given wire version that has only a header.
func WithVersion(h framing.Header, version byte) []byte {
	p := h.Append(nil)
	p[4] = version
	framing.Seal(p)
	return p
}

// OpenMock opens a mock on a free port of the IPv4 loopback address.
func OpenMock(t *testing.T, kind MockKind) *Mock {
	m, err := kind("127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { m.Close() })
	return m
}

// SamePort opens two things under one port number. The kernel chooses it for
// the first, and it may be taken for the second, so that takes some tries.
func SamePort[L net.Listener](t *testing.T, first func() L, host string, second MockKind) (L, *Mock) {
	t.Helper()
	for try := 0; ; try++ {
		l := first()
		m, err := second(WithPort(host, l.Addr()))
		if err == nil {
			t.Cleanup(func() { m.Close() })
			return l, m
		}
		require.Less(t, try, 10, err)
	}
}

// RequireOpError checks the outermost type, because callers assert it.
func RequireOpError(t *testing.T, err error, op string, cause error) {
	t.Helper()
	require.IsType(t, &net.OpError{}, err)
	require.Equal(t, op, err.(*net.OpError).Op) //nolint:errorlint // wrapping it further would be the fault
	if cause != nil {
		require.True(t, errno.Is(err, cause), "got %v, want %v", err, cause)
	}
}

// NeedLoopbackRange skips the test where 127.0.0.1 is the only IPv4 loopback address.
func NeedLoopbackRange(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs all of 127.0.0.0/8 on loopback")
	}
}

// PortsOf returns the port numbers of the mocks.
func PortsOf(mocks ...*Mock) (ports []int) {
	for _, m := range mocks {
		ports = append(ports, int(AddrPort(m.LocalAddr()).Port()))
	}
	return ports
}

// RequireFreePort checks that a UDP address can be bound.
func RequireFreePort(t *testing.T, address string) {
	t.Helper()
	c, err := net.ListenPacket("udp", address)
	require.NoError(t, err)
	c.Close()
}

// RequireDialWaits checks that a dial gets nowhere until makeRoom is called.
func RequireDialWaits(t *testing.T, d *cloudburst.Dialer, l *cloudburst.Listener, makeRoom func()) {
	t.Helper()
	before := l.Stats()
	ctx := Context(t)
	var c net.Conn
	done := make(chan error, 1)
	go func() {
		var err error
		c, err = d.DialContext(ctx, "tcp", l.Addr().String())
		done <- err
	}()
	Eventually(t, "the dial is turned away", func() bool { return l.Stats().Drops.Limit > before.Drops.Limit+2 })
	require.Empty(t, done)
	require.Equal(t, before.Opened, l.Stats().Opened)
	makeRoom()
	require.NoError(t, <-done)
	Keep(t, c)
}
