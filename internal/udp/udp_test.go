package udp

import (
	"bytes"
	"math"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cloudburst/cloudburst/internal/errno"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds waits that should end at once.
const patience = 10 * time.Second

var (
	loopback4 = netip.MustParseAddr("127.0.0.1")
	loopback6 = netip.IPv6Loopback()
)

func newPoller(t testing.TB, opts Options) *Poller {
	p, err := NewPoller(opts)
	require.NoError(t, err)
	t.Cleanup(func() { p.Close() })
	return p
}

func listen(t testing.TB, p *Poller, network string, ip netip.Addr) *Socket {
	s, err := p.Listen(network, netip.AddrPortFrom(ip, 0))
	require.NoError(t, err)
	return s
}

func dial(t testing.TB, p *Poller, remote netip.AddrPort) *Socket {
	s, err := p.Dial(netip.Addr{}, remote)
	require.NoError(t, err)
	return s
}

// pair returns connected sockets, each in a poller of its own.
func pair(t testing.TB, ip netip.Addr) (client, server *Socket) {
	server = listen(t, newPoller(t, Options{}), "udp", ip)
	return dial(t, newPoller(t, Options{}), server.LocalAddr()), server
}

// needAddr skips the test unless ip is an address of this machine.
func needAddr(t testing.TB, ip netip.Addr) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: ip.AsSlice()})
	if err != nil {
		t.Skipf("cannot use %v: %v", ip, err)
	}
	conn.Close()
}

func eachFamily(t *testing.T, test func(t *testing.T, ip netip.Addr)) {
	for _, ip := range []netip.Addr{loopback4, loopback6} {
		t.Run(ip.String(), func(t *testing.T) {
			needAddr(t, ip)
			test(t, ip)
		})
	}
}

func send(t testing.TB, s *Socket, batches ...Batch) {
	dropped, err := s.Send(batches)
	require.NoError(t, err)
	require.Zero(t, dropped)
}

// receive waits for at least n datagrams or refusals, and returns a copy of each
// as a packet of its own, without its stamp.
func receive(t testing.TB, p *Poller, n int) (got []Packet) {
	p.SetTimer(patience)
	for len(got) < n {
		packets, err := p.Wait()
		require.NoError(t, err)
		require.NotEmpty(t, packets, "timed out with %d of %d datagrams", len(got), n)
		for _, packet := range packets {
			if packet.Stamp = 0; len(packet.Data) == 0 {
				got = append(got, packet)
				continue
			}
			for datagram := range slices.Chunk(bytes.Clone(packet.Data), packet.Segment) {
				packet.Data = datagram
				got = append(got, packet)
			}
		}
	}
	return got
}

// expect receives exactly the given datagrams, in order.
func expect(t testing.TB, p *Poller, want ...string) {
	var got []string
	for _, packet := range receive(t, p, len(want)) {
		got = append(got, string(packet.Data))
	}
	require.Equal(t, want, got)
}

// expectQuiet checks that nothing but the timer ends a Wait.
func expectQuiet(t testing.TB, p *Poller) {
	const delay = 20 * time.Millisecond
	start := time.Now()
	p.SetTimer(delay)
	packets, err := p.Wait()
	require.NoError(t, err)
	require.Empty(t, packets)
	require.GreaterOrEqual(t, time.Since(start), delay)
}

func text(s string) Batch { return Batch{Data: []byte(s)} }

func TestRoundTrip(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		client, server := pair(t, ip)
		send(t, client, text("ping"))
		assert.Equal(t, []Packet{{Socket: server, Remote: client.LocalAddr(), Data: []byte("ping"), Segment: 4}}, receive(t, server.poller, 1))
		send(t, server, Batch{Remote: client.LocalAddr(), Data: []byte("pong!"), Segment: 1400})
		assert.Equal(t, []Packet{{Socket: client, Remote: server.LocalAddr(), Data: []byte("pong!"), Segment: 5}}, receive(t, client.poller, 1))
	})
}

func TestBatchesKeepTheirBoundaries(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		client, server := pair(t, ip)
		// These cross the kernel's limits on segments and on bytes, yet fit
		// the smallest usual receive buffer.
		for _, shape := range [][2]int{{1, 1}, {3000, 1000}, {3001, 1000}, {1403, 10}, {70_000, 1400}, {80_000, 8000}} {
			data := make([]byte, shape[0])
			for i := range data {
				data[i] = byte(i % 251)
			}
			var want []string
			for datagram := range slices.Chunk(data, shape[1]) {
				want = append(want, string(datagram))
			}
			send(t, client, Batch{Data: data, Segment: shape[1]}, Batch{}, text("end"))
			expect(t, server.poller, append(want, "end")...)
		}
	})
}

func TestManyBatches(t *testing.T) {
	client, server := pair(t, loopback4)
	var batches []Batch
	var want []string
	for i := range 150 {
		want = append(want, string(rune('A'+i)))
		batches = append(batches, text(want[i]))
	}
	send(t, client, batches...)
	expect(t, server.poller, want...)
}

func TestEmptyDatagram(t *testing.T) {
	server := listen(t, newPoller(t, Options{}), "udp", loopback4)
	conn, err := net.Dial("udp", server.LocalAddr().String())
	require.NoError(t, err)
	defer conn.Close()
	_, err = conn.Write(nil)
	require.NoError(t, err)
	expect(t, server.poller, "")
}

func TestWildcardRepliesFromTheAddressDialled(t *testing.T) {
	for _, c := range []struct{ network, ip string }{
		{"udp4", "127.0.0.2"}, {"udp", "127.0.0.2"}, {"udp", "127.0.0.1"}, {"udp", "::1"}, {"udp6", "::1"},
	} {
		t.Run(c.network+"/"+c.ip, func(t *testing.T) {
			ip := netip.MustParseAddr(c.ip)
			needAddr(t, ip)
			server := listen(t, newPoller(t, Options{}), c.network, netip.Addr{})
			assert.True(t, server.LocalAddr().Addr().IsUnspecified())
			client := dial(t, newPoller(t, Options{}), netip.AddrPortFrom(ip, server.LocalAddr().Port()))
			send(t, client, text("ping"))
			got := receive(t, server.poller, 1)[0]
			assert.Equal(t, ip, got.Local)
			assert.Equal(t, client.LocalAddr(), got.Remote)
			// A connected socket drops replies from any other address.
			send(t, server, Batch{Remote: got.Remote, Local: got.Local, Data: []byte("aabbc"), Segment: 2})
			expect(t, client.poller, "aa", "bb", "c")
		})
	}
}

func TestIPv6WildcardLeavesIPv4Free(t *testing.T) {
	needAddr(t, loopback6)
	p := newPoller(t, Options{})
	both := listen(t, p, "udp", netip.IPv4Unspecified())
	assert.Equal(t, netip.IPv6Unspecified(), both.LocalAddr().Addr())
	require.NoError(t, both.Close())
	for _, network := range []string{"udp6", "udp4"} {
		_, err := p.Listen(network, both.LocalAddr())
		require.NoError(t, err)
	}
}

func TestDialFromAddress(t *testing.T) {
	source := netip.MustParseAddr("127.0.0.3")
	needAddr(t, source)
	p := newPoller(t, Options{})
	server := listen(t, p, "udp", netip.AddrFrom16(loopback4.As16()))
	assert.Equal(t, loopback4, server.LocalAddr().Addr())
	client, err := p.Dial(source, server.LocalAddr())
	require.NoError(t, err)
	send(t, client, text("ping"))
	assert.Equal(t, source, receive(t, p, 1)[0].Remote.Addr())
}

func TestBadArguments(t *testing.T) {
	for _, dscp := range []int{-1, 64} {
		_, err := NewPoller(Options{DSCP: dscp})
		assert.ErrorContains(t, err, "DSCP")
	}
	p := newPoller(t, Options{})
	server := listen(t, p, "udp", loopback4)
	var addrErr *net.AddrError
	_, err := p.Listen("tcp", netip.AddrPort{})
	assert.Equal(t, net.UnknownNetworkError("tcp"), err)
	_, err = p.Listen("udp4", netip.AddrPortFrom(loopback6, 0))
	assert.ErrorAs(t, err, &addrErr)
	_, err = p.Dial(netip.Addr{}, netip.AddrPort{})
	assert.ErrorAs(t, err, &addrErr)
	_, err = p.Dial(loopback6, server.LocalAddr())
	assert.ErrorAs(t, err, &addrErr)
	_, err = p.Listen("udp", server.LocalAddr())
	require.Error(t, err)
	assert.True(t, errno.Is(err, syscall.EADDRINUSE), "got %v", err)

	dropped, err := server.Send([]Batch{
		{Data: []byte("nowhere"), Segment: 4},
		{Remote: netip.AddrPortFrom(loopback6, server.LocalAddr().Port()), Data: []byte("wrong family")},
		{Remote: server.LocalAddr(), Data: []byte("fine")},
	})
	assert.Equal(t, 3, dropped)
	assert.ErrorAs(t, err, &addrErr)
	expect(t, p, "fine")
}

func TestOversizeDatagramDropsOnlyItself(t *testing.T) {
	client, server := pair(t, loopback4)
	const size = 70_000
	dropped, err := client.Send([]Batch{text("before"), {Data: append(make([]byte, size), "tail"...), Segment: size}, text("after")})
	assert.Equal(t, 1, dropped)
	assert.Error(t, err)
	expect(t, server.poller, "before", "tail", "after")
	expectQuiet(t, client.poller)
}

func TestRefused(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		client, server := pair(t, ip)
		require.NoError(t, server.Close())
		send(t, client, text("anyone?"))
		got := receive(t, client.poller, 1)[0]
		assert.Equal(t, syscall.ECONNREFUSED, got.Err)
		assert.Same(t, client, got.Socket)
		assert.Equal(t, server.LocalAddr(), got.Remote)
		expectQuiet(t, client.poller)
	})
}

func TestRefusalDoesNotEatTheNextSend(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		client, server := pair(t, ip)
		require.NoError(t, server.Close())
		send(t, client, text("one"), text("two"), text("three"))
		_, err := server.poller.Listen("udp", server.LocalAddr())
		require.NoError(t, err)
		send(t, client, text("four"))
		expect(t, server.poller, "four")
		assert.Equal(t, syscall.ECONNREFUSED, receive(t, client.poller, 1)[0].Err)
	})
}

func TestListenerHearsOfADeadPeerAndServesOthers(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not tell an unconnected socket who refused")
	}
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		for _, bound := range []netip.Addr{ip, {}} {
			server := listen(t, newPoller(t, Options{}), "udp", bound)
			address := netip.AddrPortFrom(ip, server.LocalAddr().Port())
			client := dial(t, newPoller(t, Options{}), address)
			dead := dial(t, client.poller, address)
			require.NoError(t, dead.Close())
			send(t, server, Batch{Remote: dead.LocalAddr(), Local: ip, Data: []byte("lost"), Suspect: true},
				Batch{Remote: client.LocalAddr(), Local: ip, Data: []byte("kept"), Suspect: true})
			expect(t, client.poller, "kept")
			got := receive(t, server.poller, 1)[0]
			assert.Equal(t, syscall.ECONNREFUSED, got.Err)
			assert.Equal(t, dead.LocalAddr(), got.Remote)
			assert.Same(t, server, got.Socket)

			send(t, client, text("alive"))
			got = receive(t, server.poller, 1)[0]
			assert.Equal(t, "alive", string(got.Data))
			assert.Same(t, server, got.Socket)
			assert.Equal(t, !bound.IsValid(), got.Local == ip)
			expectQuiet(t, server.poller)

			_, err := client.poller.Listen("udp", address)
			require.Error(t, err, "the port stays taken")
			require.NoError(t, server.Close())
			_, err = client.poller.Listen("udp", address)
			require.NoError(t, err)
		}
	})
}

func TestManySockets(t *testing.T) {
	client, server := pair(t, loopback4)
	ids := map[uint32]bool{}
	for range 3 * maxPackets {
		s := dial(t, client.poller, server.LocalAddr())
		ids[s.ID()] = true
		send(t, server, Batch{Remote: s.LocalAddr(), Data: []byte(s.LocalAddr().String())})
	}
	require.Len(t, ids, 3*maxPackets)
	assert.NotContains(t, ids, uint32(0))
	for _, packet := range receive(t, client.poller, len(ids)) {
		assert.Equal(t, packet.Socket.LocalAddr().String(), string(packet.Data))
		delete(ids, packet.Socket.ID())
	}
	assert.Empty(t, ids)
}

func TestTimer(t *testing.T) {
	for name, earlier := range map[string]time.Duration{"advanced": math.MaxInt64, "postponed": 5 * time.Millisecond, "unseen": 0} {
		t.Run(name, func(t *testing.T) {
			p := newPoller(t, Options{})
			p.SetTimer(earlier)
			expectQuiet(t, p)
		})
	}
	t.Run("fires once", func(t *testing.T) {
		client, server := pair(t, loopback4)
		for _, d := range []time.Duration{0, -time.Second, time.Microsecond} {
			server.poller.SetTimer(d)
			packets, err := server.poller.Wait()
			require.NoError(t, err)
			require.Empty(t, packets)
		}
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			time.Sleep(20 * time.Millisecond)
			_, err := client.Send([]Batch{text("late")})
			assert.NoError(t, err)
		})
		packets, err := server.poller.Wait()
		require.NoError(t, err)
		assert.Len(t, packets, 1)
	})
}

func TestClose(t *testing.T) {
	client, server := pair(t, loopback4)
	p := server.poller
	woken := make(chan error)
	go func() {
		_, err := p.Wait()
		woken <- err
	}()
	time.Sleep(5 * time.Millisecond) // usually enough for Wait to block
	require.NoError(t, p.Close())
	_, err := client.poller.Listen("udp", server.LocalAddr())
	assert.NoError(t, err, "the port must be free")
	assert.ErrorIs(t, <-woken, net.ErrClosed)

	p.SetTimer(0)
	_, err = p.Wait()
	assert.ErrorIs(t, err, net.ErrClosed)
	_, err = p.Dial(netip.Addr{}, client.LocalAddr())
	assert.ErrorIs(t, err, net.ErrClosed)
	dropped, err := server.Send([]Batch{{Remote: client.LocalAddr(), Data: []byte("abc"), Segment: 2}})
	assert.Equal(t, 2, dropped)
	assert.ErrorIs(t, err, net.ErrClosed)
	assert.ErrorIs(t, server.Close(), net.ErrClosed)
	assert.ErrorIs(t, p.Close(), net.ErrClosed)
}

// Descriptors are reused at once, so a stale event or read would pair a
// datagram with the wrong socket.
func TestSocketsCloseDuringWait(t *testing.T) {
	client, server := pair(t, loopback4)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer client.poller.Close()
	wg.Go(func() {
		for {
			packets, err := client.poller.Wait()
			if err != nil {
				assert.ErrorIs(t, err, net.ErrClosed)
				return
			}
			for _, packet := range packets {
				assert.Equal(t, packet.Socket.LocalAddr().String(), string(packet.Data))
			}
		}
	})
	for i := range 1000 {
		s := dial(t, client.poller, server.LocalAddr())
		send(t, server, Batch{Remote: s.LocalAddr(), Data: []byte(s.LocalAddr().String())})
		client.poller.SetTimer(time.Duration(i) * time.Microsecond)
		for range i % 4 {
			runtime.Gosched()
		}
		require.NoError(t, s.Close())
	}
}

// This matters under the race detector.
func TestSendHappensBeforeReceive(t *testing.T) {
	client, server := pair(t, loopback4)
	var shared int
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		shared = 1
		_, _ = client.Send([]Batch{text("set")})
	})
	expect(t, server.poller, "set")
	assert.Equal(t, 1, shared)
}

func TestStampIsTheArrivalNotTheRead(t *testing.T) {
	client, server := pair(t, loopback4)
	// The kernel turns stamps on a moment after the first socket asks for them.
	require.Eventually(t, func() bool {
		sent := time.Now()
		send(t, client, text("ping"))
		time.Sleep(20 * time.Millisecond)
		read := time.Now()
		packets, err := server.poller.Wait()
		require.NoError(t, err)
		return packets[0].Stamp >= sent.UnixNano() && packets[0].Stamp < read.UnixNano()
	}, patience, time.Millisecond)
}

func TestDrainNeverOvertakesWait(t *testing.T) {
	client, server := pair(t, loopback4)
	p, drained := server.poller, 0
	count := func(packets []Packet) bool {
		drained += len(packets)
		return true
	}
	send(t, client, text("first"))
	expect(t, p, "first")
	for range 2 * maxPackets {
		send(t, client, text("more"))
	}
	assert.False(t, p.Drain(count))
	p.Release()
	require.Eventually(t, func() bool { return p.Drain(count) && drained == 2*maxPackets }, patience, time.Millisecond)
	expectQuiet(t, p)
}
