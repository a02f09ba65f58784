package driver

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/engine"
)

// waitLimit bounds waits that should end at once.
const waitLimit = 10 * time.Second

// recorder is an endpoint that notes what its driver does.
type recorder struct {
	deadline time.Duration
	arrivals []engine.Arrival
	atTimer  int // arrivals when the deadline was acted on
	onFlush  func()
}

func (r *recorder) Receive(_ time.Duration, a engine.Arrival, _ []byte) {
	r.arrivals = append(r.arrivals, a)
}

func (r *recorder) Flush(now time.Duration) {
	if now >= r.deadline {
		r.deadline, r.atTimer = engine.Never, len(r.arrivals)
	}
	if r.onFlush != nil {
		r.onFlush()
	}
}

func (r *recorder) Deadline() time.Duration { return r.deadline }
func (*recorder) Idle() bool                { return true }
func (*recorder) Shutdown(time.Duration)    {}

// start runs a recorder on a loopback socket, and returns a socket connected to that.
func start(t *testing.T) (*Driver, *recorder, *net.UDPConn) {
	d, err := newDriver(&engine.Config{}, nil)
	require.NoError(t, err)
	socket, err := d.poller.Listen("udp", netip.MustParseAddrPort("127.0.0.1:0"))
	require.NoError(t, err)
	d.add(socket)
	r := &recorder{deadline: engine.Never}
	d.Keep(true)
	d.Start(r, func() {})
	peer, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(socket.LocalAddr()))
	require.NoError(t, err)
	t.Cleanup(func() {
		peer.Close()
		d.Lock()
		defer d.Unlock()
		d.Keep(false)
		d.FlushNow()
	})
	return d, r, peer
}

func eventually(t *testing.T, d *Driver, condition func() bool) {
	require.Eventually(t, func() bool {
		d.Lock()
		defer d.Unlock()
		return condition()
	}, waitLimit, time.Millisecond)
}

func TestPacketsThatWaitedComeBeforeTimers(t *testing.T) {
	const packets = 60 // more than a batch
	d, r, peer := start(t)
	d.Lock() // stands for a pause of the process
	r.deadline = Now() + 50*time.Millisecond
	d.FlushNow()
	for range packets {
		_, err := peer.Write([]byte("answer"))
		require.NoError(t, err)
	}
	time.Sleep(300 * time.Millisecond)
	d.Flush()
	d.Unlock()
	eventually(t, d, func() bool { return r.deadline == engine.Never })
	assert.Equal(t, packets, r.atTimer)
}

func TestWokenWritersShareFlushes(t *testing.T) {
	const writers = 256
	d, r, _ := start(t)
	var cond Cond
	cond.Init(d)
	var wg sync.WaitGroup
	var written, flushed, flushes int
	d.Lock()
	r.onFlush = func() { flushed, flushes = written, flushes+1 }
	d.Unlock()
	for range writers {
		wg.Go(func() {
			d.Lock()
			defer d.Unlock()
			cond.Wait()
			written++
			d.Flush()
		})
	}
	eventually(t, d, func() bool { return cond.waiters == writers })
	d.Lock()
	cond.Broadcast()
	d.Unlock()
	wg.Wait()

	d.Lock()
	defer d.Unlock()
	assert.Equal(t, writers, flushed, "no write is left behind")
	assert.Less(t, flushes, writers/2)
	assert.Zero(t, d.woken)
	written++
	d.Flush()
	assert.Equal(t, written, flushed, "a lone write is flushed by its own call")
}

// The other woken goroutines may be queued behind some that compute. Here they never run.
func TestFirstWokenWriterDoesNotWaitForTheOthers(t *testing.T) {
	d, r, _ := start(t)
	d.Lock()
	defer d.Unlock()
	flushes := 0
	r.onFlush = func() { flushes++ }
	for batch := 1; batch <= 3; batch++ {
		d.countWoken(8)
		d.countWoken(-1)
		d.Flush() // a header
		d.Flush() // and its body
		require.Equal(t, 2*batch, flushes)
	}
}

func TestPuttingTheTimerOffMissesNoDeadline(t *testing.T) {
	d, r, peer := start(t)
	batch := engine.Batch{Route: engine.Route{Socket: 1, Remote: peer.LocalAddr().(*net.UDPAddr).AddrPort()}, Data: []byte("x"), Segment: 1}
	for _, later := range []time.Duration{0, nearTimer / 2, 10 * nearTimer} {
		d.Lock()
		r.onFlush = func() { d.Send([]engine.Batch{batch}, nil) }
		r.deadline = Now() + nearTimer/4
		d.Flush()
		r.deadline = Now() + later
		d.Flush()
		r.onFlush = nil
		d.Unlock()
		eventually(t, d, func() bool { return r.deadline == engine.Never })
	}
}

func TestPacketsKeepTheirOrderWhenTheOutboxFills(t *testing.T) {
	d, _, peer := start(t)
	route := engine.Route{Socket: 1, Remote: peer.LocalAddr().(*net.UDPAddr).AddrPort()}
	d.Lock()
	defer d.Unlock()
	var sent []string
	for i := range maxBlocks + 2 {
		block := fmt.Appendf(buffer.Get(4)[:0], "a%db%d", i, i)
		sent = append(sent, string(block[:2]), string(block[2:]))
		d.Send([]engine.Batch{{Route: route, Data: block[:2]}, {Data: block}, {Route: route, Data: block[2:]}}, block) // the second has no socket
	}
	assert.Len(t, d.queued.blocks, 2)
	d.Flush()

	require.NoError(t, peer.SetDeadline(time.Now().Add(waitLimit)))
	for _, want := range sent {
		got := make([]byte, 10)
		n, err := peer.Read(got)
		require.NoError(t, err)
		assert.Equal(t, want, string(got[:n]))
	}
}

// The first waiter polls inline where the system allows for one.
func TestWaitersAreWokenInTurnAndPacketsFlowMeanwhile(t *testing.T) {
	d, r, peer := start(t)
	var cond Cond
	cond.Init(d)
	var order []int
	for i := range 3 {
		go func() {
			d.Lock()
			defer d.Unlock()
			cond.Wait()
			order = append(order, i)
		}()
		eventually(t, d, func() bool { return d.waiters == i+1 })
	}
	for i := range 3 {
		_, err := peer.Write([]byte("x"))
		require.NoError(t, err)
		eventually(t, d, func() bool { return len(r.arrivals) == i+1 })
		d.Lock()
		cond.Signal()
		d.Unlock()
		eventually(t, d, func() bool { return len(order) == i+1 })
	}
	d.Lock()
	defer d.Unlock()
	assert.Equal(t, []int{0, 1, 2}, order)
	assert.Zero(t, d.woken)

	r.deadline = Now() + time.Millisecond
	d.Flush()
	r.onFlush = func() {
		if r.deadline == engine.Never {
			cond.Broadcast()
		}
	}
	for r.deadline != engine.Never {
		cond.Wait() // an inline poller runs the timers too
	}
	for cond.SetDeadline(time.Now().Add(time.Millisecond)); !cond.Expired(); {
		cond.Wait()
	}
}
