//go:build !cloudburst_portable

package udp

import (
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func needOffloads(t *testing.T, p *Poller) {
	if gso, gro := p.Offloads(); !gso || !gro {
		t.Skip("the kernel lacks GSO or GRO")
	}
}

func usesGSO(p *Poller) bool {
	gso, _ := p.Offloads()
	return gso
}

// refuse makes messages fail with errno when their size in bytes matches.
// Like the kernel, it reports only a short count if earlier messages went out.
func refuse(p *Poller, errno syscall.Errno, matches func(size int) bool) {
	p.sendmmsg = func(fd int, messages []mmsghdr) (int, syscall.Errno) {
		n := 0
		for n < len(messages) && !matches(int(messages[n].Iov.Len)) {
			n++
		}
		if n == 0 {
			return 0, errno
		}
		return sendmmsg(fd, messages[:n])
	}
}

func TestBatchesAreOffloadedWithinKernelLimits(t *testing.T) {
	client, server := pair(t, loopback4)
	needOffloads(t, client.poller)
	var calls [][]int
	client.poller.sendmmsg = func(fd int, messages []mmsghdr) (int, syscall.Errno) {
		var sizes []int
		for _, m := range messages {
			sizes = append(sizes, int(m.Iov.Len))
		}
		calls = append(calls, sizes)
		return sendmmsg(fd, messages)
	}
	send(t, client, Batch{Data: make([]byte, 70_000), Segment: 1400}, Batch{Data: make([]byte, 655), Segment: 10})
	assert.Equal(t, [][]int{{46 * 1400, 4 * 1400, 630, 25}}, calls)

	packets, err := server.poller.Wait()
	require.NoError(t, err)
	assert.Equal(t, 46*1400, len(packets[0].Data))
	assert.Equal(t, 1400, packets[0].Segment)
}

func TestGSORefused(t *testing.T) {
	for _, errno := range []syscall.Errno{unix.EIO, unix.EINVAL} {
		t.Run(errno.Error(), func(t *testing.T) {
			server := listen(t, newPoller(t, Options{}), "udp4", netip.Addr{})
			needOffloads(t, server.poller)
			local := netip.MustParseAddr("127.0.0.2")
			client := dial(t, newPoller(t, Options{}), netip.AddrPortFrom(local, server.LocalAddr().Port()))
			batch := Batch{Remote: client.LocalAddr(), Local: local, Data: []byte("aabbc"), Segment: 2}

			// The full segments fail singly too, so GSO is not the cause.
			refuse(server.poller, errno, func(size int) bool { return size >= 2 })
			dropped, err := server.Send([]Batch{batch})
			assert.Equal(t, 2, dropped)
			assert.ErrorIs(t, err, errno)
			expect(t, client.poller, "c")
			assert.True(t, usesGSO(server.poller))

			refuse(server.poller, errno, func(size int) bool { return size > 2 })
			send(t, server, batch, batch)
			expect(t, client.poller, "aa", "bb", "c", "aa", "bb", "c")
			assert.False(t, usesGSO(server.poller))

			refuse(server.poller, unix.EPERM, func(size int) bool { return size > 2 })
			send(t, server, batch)
			expect(t, client.poller, "aa", "bb", "c")
		})
	}
}

func TestGSORefusedByTheKernel(t *testing.T) {
	client, server := pair(t, loopback4)
	needOffloads(t, client.poller)
	require.NoError(t, client.setOption(unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
	send(t, client, Batch{Data: []byte("aabbc"), Segment: 2})
	expect(t, server.poller, "aa", "bb", "c")
	assert.False(t, usesGSO(client.poller))
}

func TestSegmentsAboveTheMTU(t *testing.T) {
	client, server := pair(t, loopback4)
	needOffloads(t, client.poller)
	refuse(client.poller, unix.EMSGSIZE, func(size int) bool { return size > 1280 })
	dropped, err := client.Send([]Batch{{Data: append(make([]byte, 3*1400), "tail"...), Segment: 1400}, text("next")})
	assert.Equal(t, 3, dropped)
	assert.ErrorIs(t, err, unix.EMSGSIZE)
	expect(t, server.poller, "tail", "next")
	assert.True(t, usesGSO(client.poller))
}

func TestSendErrorsDropOnlyTheirDatagrams(t *testing.T) {
	for _, errno := range []syscall.Errno{unix.EPERM, unix.ENOBUFS, unix.EAGAIN, unix.ENETUNREACH} {
		t.Run(errno.Error(), func(t *testing.T) {
			client, server := pair(t, loopback4)
			needOffloads(t, client.poller)
			refuse(client.poller, errno, func(size int) bool { return size > 1 })
			dropped, err := client.Send([]Batch{text("a"), {Data: []byte("xxyyz"), Segment: 2}, text("b"), text("xx"), text("c")})
			assert.Equal(t, 4, dropped)
			assert.Equal(t, os.NewSyscallError("sendmmsg", errno), err)
			expect(t, server.poller, "a", "b", "c")
			assert.True(t, usesGSO(client.poller))
		})
	}
}

func TestRefusalQuotesThePayloadPastOtherErrors(t *testing.T) {
	needAddr(t, loopback6)
	client, server := pair(t, loopback6)
	require.NoError(t, server.Close())
	// The oversize datagram puts errors of another kind in the queue.
	dropped, _ := client.Send([]Batch{{Data: make([]byte, 65_520)}, text("one"), text("two")})
	assert.Equal(t, 1, dropped)
	for i, packet := range receive(t, client.poller, 2) {
		assert.Equal(t, unix.ECONNREFUSED, packet.Err)
		assert.Equal(t, []string{"one", "two"}[i], string(packet.Data))
	}
	expectQuiet(t, client.poller)
}

// This is the state of a socket whose error queue had no room.
func TestErrorWithoutQueueEntryIsCleared(t *testing.T) {
	client, server := pair(t, loopback4)
	require.NoError(t, client.setOption(unix.IPPROTO_IP, unix.IP_RECVERR, 0))
	require.NoError(t, server.Close())
	send(t, client, text("anyone?"))
	assert.Equal(t, []Packet{{Socket: client, Remote: server.LocalAddr(), Err: unix.ECONNREFUSED}}, receive(t, client.poller, 1))
	expectQuiet(t, client.poller)
}

func TestBusySocketStarvesNoOther(t *testing.T) {
	client, busy := pair(t, loopback4)
	calm := listen(t, busy.poller, "udp", loopback4)
	for range 3 * maxPackets {
		send(t, client, text("busy"))
	}
	send(t, dial(t, client.poller, calm.LocalAddr()), text("calm"))
	require.Eventually(t, func() bool {
		size, _ := unix.IoctlGetInt(calm.fd, unix.SIOCINQ)
		return size > 0
	}, patience, time.Millisecond)
	packets, err := busy.poller.Wait()
	require.NoError(t, err)
	assert.Same(t, calm, packets[len(packets)-1].Socket)
}

func TestIdlePollerHoldsNoBuffers(t *testing.T) {
	client, server := pair(t, loopback4)
	send(t, client, text("ping"))
	expect(t, server.poller, "ping")
	assert.NotNil(t, server.poller.inbox)
	expectQuiet(t, server.poller)
	assert.Nil(t, server.poller.inbox)
}

func TestCloseReleasesDescriptors(t *testing.T) {
	count := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		require.NoError(t, err)
		return len(entries)
	}
	newPoller(t, Options{}) // makes sure that Go's own netpoller is open
	before := count()
	p := newPoller(t, Options{})
	server := listen(t, p, "udp", loopback4)
	dial(t, p, server.LocalAddr())
	_, err := p.Listen("udp", server.LocalAddr())
	require.Error(t, err)
	require.NoError(t, p.Close())
	assert.Equal(t, before, count())
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	p := newPoller(t, Options{})
	server := listen(t, p, "udp", netip.Addr{})
	batches := []Batch{{Remote: netip.AddrPortFrom(loopback4, server.LocalAddr().Port()), Local: loopback4, Data: make([]byte, 5000), Segment: 1400, Class: 2}}
	// The race detector makes pools drop items at random, so take the best.
	fewest := math.Inf(1)
	for try := 0; try < 200 && fewest > 0; try++ {
		fewest = min(fewest, testing.AllocsPerRun(1, func() {
			p.SetTimer(time.Minute)
			_, sendErr := server.Send(batches)
			if packets, err := p.Wait(); sendErr != nil || len(packets) == 0 {
				t.Fatal(sendErr, err)
			}
		}))
	}
	assert.Zero(t, fewest)
}

func TestZonesSurviveTheKernelForm(t *testing.T) {
	addr := netip.MustParseAddrPort("[fe80::1%7]:443")
	var raw rawAddr
	raw.set(dualStack, addr)
	assert.Equal(t, addr, raw.get())
}

func TestDeadPeerCostsOthersNothingOnASharedSocket(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		live, dead := listen(t, newPoller(t, Options{}), "udp", ip), listen(t, newPoller(t, Options{}), "udp", ip)
		shared, err := newPoller(t, Options{}).Open(netip.Addr{}, 0, netip.AddrPort{})
		require.NoError(t, err)
		require.NoError(t, dead.Close())
		const n = 3 * maxPackets
		for range n {
			send(t, shared, Batch{Remote: dead.LocalAddr(), Data: []byte("lost")}, Batch{Remote: live.LocalAddr(), Data: []byte("kept")})
		}
		assert.Len(t, receive(t, live.poller, n), n)

		send(t, live, Batch{Remote: netip.AddrPortFrom(ip, shared.LocalAddr().Port()), Data: []byte("reply")})
		got := receive(t, shared.poller, n+1)
		assert.Equal(t, "reply", string(got[maxPackets/2].Data), "data comes in the first batch")
		for _, packet := range slices.Delete(got, maxPackets/2, maxPackets/2+1) {
			assert.Equal(t, unix.ECONNREFUSED, packet.Err)
			assert.Equal(t, dead.LocalAddr(), packet.Remote)
			assert.Equal(t, "lost", string(packet.Data))
		}
		expectQuiet(t, shared.poller)
	})
}

func TestWhatAnInlineReaderLeavesWakesTheFirstReader(t *testing.T) {
	client, server := pair(t, loopback4)
	p := server.poller
	got := make(chan string, 2)
	go func() {
		for packets, err := p.Wait(); err == nil; packets, err = p.Wait() {
			got <- string(packets[0].Data)
		}
	}()
	firstReaderGets := func(want string) {
		select {
		case text := <-got:
			require.Equal(t, want, text)
		case <-time.After(patience):
			require.Fail(t, "the first reader sleeps on")
		}
	}
	const nap = 20 * time.Millisecond // for the first reader to fall asleep
	time.Sleep(nap)
	send(t, client, text("before"))
	firstReaderGets("before")
	time.Sleep(nap)

	inline := p.TakeOver()
	p.Interrupt()
	packets, err := inline.Wait()
	require.NoError(t, err)
	assert.Empty(t, packets)
	send(t, client, text("left behind"))
	p.HandBack()
	firstReaderGets("left behind")
}

func TestInlineReaderReceives(t *testing.T) {
	client, server := pair(t, loopback4)
	inline := server.poller.TakeOver()
	send(t, client, text("for the inline reader"))
	packets, err := inline.Wait()
	require.NoError(t, err)
	assert.Equal(t, "for the inline reader", string(packets[0].Data))
}

func TestCloseEndsAnInlineReaderThatWaitsForTheFirstReader(t *testing.T) {
	client, server := pair(t, loopback4)
	p := server.poller
	send(t, client, text("held"))
	expect(t, p, "held")
	inline, ended := p.TakeOver(), make(chan error)
	go func() {
		_, err := inline.Wait()
		ended <- err
	}()
	time.Sleep(10 * time.Millisecond)
	require.NoError(t, p.Close())
	p.Release()
	assert.ErrorIs(t, <-ended, net.ErrClosed)
}
