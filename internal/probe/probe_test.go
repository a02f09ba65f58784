package probe

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// quick returns options for a short run.
func quick() Options {
	opts := Defaults()
	opts.Ports, opts.Count, opts.Rate = 8, 20, 5000
	return opts
}

func run(t *testing.T, target netip.AddrPort, opts Options) *Report {
	t.Helper()
	r, err := Run(rig.Context(t), target, opts)
	require.NoError(t, err)
	t.Logf("\n%v", r)
	return r
}

func TestHealthyListener(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		l, err := cloudburst.Listen("tcp", address)
		if err != nil && address[0] == '[' {
			t.Skip("no IPv6: ", err)
		}
		require.NoError(t, err)
		defer l.Close()
		r := run(t, rig.AddrPort(l.Addr()), quick())
		assert.Equal(t, Healthy, r.Status)
		assert.Equal(t, []int{8, 160, 0, 1}, []int{len(r.Ports), r.Sent, r.Lost, r.Instances})
		assert.Positive(t, r.MedianMS)
		assert.GreaterOrEqual(t, r.MTU.Passes, 1500)

		totals := l.(*cloudburst.Listener).Stats()
		assert.Zero(t, totals.Opened)
		assert.Zero(t, totals.Drops)
	}
}

func TestEachFaultIsNamedOnItsPorts(t *testing.T) {
	t.Parallel()
	path := rig.Relay(t, relay.Config{Paths: 5}, rig.Listen(t, cloudburst.Config{}))
	faults := [][]Fault{{}, {}, {Dead}, {Slow}, {SmallMTU}}
	path.SetPath(1, relay.Impairment{Duplicate: 1})
	path.SetPath(2, relay.Impairment{Dead: true})
	path.SetPath(3, relay.Impairment{Delay: 50 * time.Millisecond})
	path.SetPath(4, relay.Impairment{MTU: 1420})
	opts := quick()
	opts.Ports = 48

	r := run(t, path.Addr(), opts)
	assert.Equal(t, Degraded, r.Status)
	for _, port := range r.Ports {
		assert.Equal(t, faults[path.PathOf(port.Local.Port())], port.Faults, port.Local)
		if path.PathOf(port.Local.Port()) == 4 {
			assert.Equal(t, MTU{Passes: 1400, Fails: 1450}, port.MTU)
		}
	}
}

func TestEvenLossIsDegradedWithoutACulprit(t *testing.T) {
	t.Parallel()
	path := rig.Relay(t, relay.Config{}, rig.Listen(t, cloudburst.Config{}))
	path.SetAll(relay.Impairment{Loss: 0.05, Corrupt: 0.05, MTU: 1500})
	r := run(t, path.Addr(), quick())
	assert.Equal(t, Degraded, r.Status)
	assert.Contains(t, r.Reason, "no port stands out")
	assert.Equal(t, 1500, r.MTU.Passes)

	status, _ := r.verdict(true, 50)
	assert.Equal(t, Healthy, status)
}

func TestPathsTooNarrowForTheTransport(t *testing.T) {
	t.Parallel()
	path := rig.Relay(t, relay.Config{}, rig.Listen(t, cloudburst.Config{}))
	path.SetAll(relay.Impairment{MTU: 1200})
	r := run(t, path.Addr(), quick())
	assert.Equal(t, Degraded, r.Status)
	assert.Equal(t, MTU{Fails: 1260}, r.MTU)
}

func TestClosingListeners(t *testing.T) {
	t.Parallel()
	draining := rig.Direct(t, cloudburst.Config{DisableMigration: true}).Listener
	require.NoError(t, draining.Close())
	assert.Equal(t, Closing, run(t, rig.AddrPort(draining.Addr()), quick()).Status)

	balancer := rig.Relay(t, relay.Config{}, draining, rig.Listen(t, cloudburst.Config{}))
	opts := quick()
	opts.Ports = 32
	r := run(t, balancer.Addr(), opts)
	assert.Equal(t, Healthy, r.Status)
	assert.Equal(t, 2, r.Instances)
	for _, port := range r.Ports {
		assert.Equal(t, balancer.BackendOf(port.Local.Port()) == 0, port.Closing)
	}
}

// impostor answers each datagram with what reply returns, and counts them.
func impostor(t *testing.T, reply func(h framing.Header) []byte) (netip.AddrPort, *atomic.Int64) {
	c, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	var count atomic.Int64
	go func() {
		for b := make([]byte, 9000); ; {
			n, from, err := c.ReadFrom(b)
			if err != nil {
				return
			}
			count.Add(1)
			var h framing.Header
			_, _ = h.Parse(b[:n])
			_, _ = c.WriteTo(reply(h), from)
		}
	}()
	return rig.AddrPort(c.LocalAddr()), &count
}

func sealed(h framing.Header) []byte {
	packet := h.Append(nil)
	framing.Seal(packet)
	return packet
}

func TestOtherServersAreLeftAlone(t *testing.T) {
	t.Parallel()
	for name, reply := range map[string]func(framing.Header) []byte{
		"empty":      func(framing.Header) []byte { return nil },
		"echo":       sealed,
		"text":       func(framing.Header) []byte { return []byte("this is another protocol") },
		"another ID": func(h framing.Header) []byte { return sealed(framing.Header{Type: framing.TypeCookie, ID: ^h.ID}) },
	} {
		target, count := impostor(t, reply)
		opts := quick()
		opts.Timeout = 50 * time.Millisecond
		assert.Equal(t, Unreachable, run(t, target, opts).Status, name)
		assert.LessOrEqual(t, int(count.Load()), firstHellos*opts.Ports, name)
	}

	target, _ := impostor(t, func(h framing.Header) []byte { return sealed(framing.Header{Type: framing.TypeVersion, ID: h.ID}) })
	_, err := Run(t.Context(), target, quick())
	assert.ErrorContains(t, err, "does not speak wire version 1")
}

func TestRateIsBounded(t *testing.T) {
	t.Parallel()
	path := rig.Relay(t, relay.Config{}, rig.Listen(t, cloudburst.Config{}))
	opts := quick()
	opts.Rate, opts.Size = 500, basePayload
	start := time.Now()
	run(t, path.Addr(), opts)
	allowed := (time.Since(start)+catchUp).Seconds()*float64(opts.Rate) + 1
	sent := path.Stats().ToServer
	assert.LessOrEqual(t, float64(sent.Packets), allowed)
	assert.LessOrEqual(t, float64(sent.Bytes), allowed*rateUnit)
}

func TestCancelEndsALongRun(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	opts := Defaults()
	opts.Rate = 1
	_, err := Run(ctx, rig.AddrPort(rig.Listen(t, cloudburst.Config{}).Addr()), opts)
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}

func TestNoSessionIsLeftBehind(t *testing.T) {
	t.Parallel()
	p, err := open(rig.Context(t), rig.AddrPort(rig.Listen(t, cloudburst.Config{}).Addr()), quick())
	require.NoError(t, err)
	defer p.poller.Close()
	runProber(t, p)

	// Once a later Hello has its answer, the report of a live session is due.
	for _, port := range p.ports {
		require.Positive(t, port.echo.reports)
		p.ping(port)
		after := p.hello(port, framing.HelloSize, notECT)
		p.waitUntil(p.now()+rig.Patience, func() bool { return after.answered })
	}
	p.waitUntil(p.now()+20*time.Millisecond, func() bool { return false })
	for _, port := range p.ports {
		assert.False(t, port.echo.ping.answered)
	}
}
