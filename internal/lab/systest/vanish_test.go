//go:build linux && !cloudburst_portable

package systest

import (
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// Packets for a vanished neighbour wait for ARP, and count against the send buffer
// that the listener's other clients need.
func TestVanishedNeighboursLeaveRoomInTheSendBuffer(t *testing.T) {
	t.Parallel()
	skipUnderRace(t)
	onLoopback(t, func(f *fabric.Fabric) {
		const hosts, sessions, buffer = 50, 200, 208 << 10
		// The clients' addresses are on one end of a veth pair. Once they are taken
		// away, the route leads out of the other end, where nobody answers. A real host
		// that has just been heard is in the neighbour table, so these are put there.
		ip := func(script string) { on(t, f, fabric.A1, "sh", "-c", "echo '"+script+"' | ip -batch -") }
		script := "link add near type veth peer name far\nlink set near up\nlink set far up\naddr add 10.9.0.1/24 dev near"
		for i := range hosts {
			script += fmt.Sprintf("\naddr add 10.9.0.%d/32 dev far", 2+i)
			script += fmt.Sprintf("\nneigh add 10.9.0.%d dev near lladdr 02:00:00:00:00:01 nud permanent", 2+i)
		}
		ip(script)
		l := rig.ListenOn(t, cloudburst.Config{PeerTimeout: 10 * time.Second}, "tcp4", ":7000")
		rig.Echo(l)
		for i := range sessions {
			from := netip.AddrFrom4([4]byte{10, 9, 0, byte(2 + i%hosts)})
			d := &cloudburst.Dialer{Config: cloudburst.Config{Paths: 16, Routes: []cloudburst.Route{{Local: from}}}}
			_, err := d.DialContext(rig.Context(t), "tcp", "10.9.0.1:7000") // left open, for the process ends
			require.NoError(t, err)
		}
		healthy, sockets := rig.Dial(t, new(cloudburst.Dialer), "127.0.0.1:7000"), socketsOf(t, l)
		for _, fd := range sockets {
			require.NoError(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, buffer/2)) // the kernel doubles it
		}
		ip("addr flush dev far")
		// Linux forgets a neighbour 3 s or more after its last answer. The listener relies
		// on that, and limits its packets only after half a second of silence.
		rig.Eventually(t, "the listener has read the clients' last packets", func() bool {
			return mostQueued(t, sockets, unix.SIOCINQ) == 0
		})
		time.Sleep(700 * time.Millisecond)
		ip("neigh flush dev near nud permanent")

		// The calls have a goroutine of their own, since a full buffer would block one
		// until ARP has failed and the buffer is empty again.
		var fullest int
		var slowest time.Duration
		var calls sync.WaitGroup
		end := time.Now().Add(3 * time.Second)
		calls.Go(func() {
			for start := time.Now(); start.Before(end) && assert.NoError(t, rig.Call(healthy, 1000)); start = time.Now() {
				slowest = max(slowest, time.Since(start))
				time.Sleep(5 * time.Millisecond)
			}
		})
		for ; time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
			fullest = max(fullest, mostQueued(t, sockets, unix.SIOCOUTQ))
		}
		calls.Wait()
		t.Logf("the slowest call took %v; the buffer held up to %d of %d bytes", slowest, fullest, buffer)
		require.Positive(t, fullest, "packets do wait")
		require.Less(t, fullest, buffer*3/4)
	})
}

// mostQueued returns the largest answer of the sockets to SIOCINQ or SIOCOUTQ, in bytes.
func mostQueued(t *testing.T, sockets []int, request uint) (most int) {
	for _, fd := range sockets {
		queued, err := unix.IoctlGetInt(fd, request)
		require.NoError(t, err)
		most = max(most, queued)
	}
	return most
}
