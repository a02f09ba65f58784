//go:build linux

package systest

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

var soakFor = flag.Duration("soak", 2*time.Second, "how long TestSoak runs")

const (
	// soakPause is a client's mean rest between calls. It keeps the load to a
	// fraction of one core.
	soakPause = 40 * time.Millisecond
	// soakRound is about how often the traffic stops for the heap to be measured.
	soakRound = 30 * time.Second
	// soakKeepAlive is the clients' keep-alive period. The ports that the relay has forgotten answer
	// with ICMP errors, so the server gives a client up unless it is heard within a second.
	soakKeepAlive = 100 * time.Millisecond
	// heapSlack is the growth that still counts as flat, in KiB. Receive buffers of
	// 2 MiB come and go with the keep-alives, so it allows for two of them.
	heapSlack = 5 << 10
)

// soak is clients that call an echo server through a relay with changing faults.
type soak struct {
	cfg     cloudburst.Config
	relay   *relay.Relay
	dialers []*cloudburst.Dialer
	lasting []net.Conn // one for each dialer, so that its session lasts for the whole run

	conns, bytes atomic.Int64
}

func TestSoak(t *testing.T) {
	t.Cleanup(checkLeaks(t))
	s := &soak{cfg: cloudburst.Config{PeerTimeout: rig.Patience * 3 / 4}}
	l := rig.Listen(t, s.cfg)
	accepted := rig.Echo(l)
	s.relay = rig.Relay(t, relay.Config{Seed: rand.Uint64(), IdleTimeout: 2 * time.Second}, l)
	paper := s.cfg
	paper.Code, paper.Burst = fec.LT(5), &cloudburst.Burst{LinkRate: 100e6, Ratio: 0.5}
	for _, cfg := range []cloudburst.Config{s.cfg, paper} {
		d := &cloudburst.Dialer{Config: cfg}
		c := rig.Dial(t, d, s.relay.Addr().String())
		require.NoError(t, c.(*cloudburst.Conn).SetKeepAlivePeriod(soakKeepAlive))
		s.dialers, s.lasting = append(s.dialers, d), append(s.lasting, c)
		s.conns.Add(1)
	}

	start, cpu := time.Now(), rig.CPUTime()
	var heap []int
	rounds := max(3, *soakFor/soakRound)
	for range rounds {
		s.round(t, *soakFor/rounds)
		rig.Eventually(t, "only the lasting connections are left, and hold nothing", func() bool {
			server, first, second := l.Stats(), s.dialers[0].Stats(), s.dialers[1].Stats()
			return server.Conns+first.Conns+second.Conns == 2*len(s.lasting) && server.Buffered+first.Buffered+second.Buffered == 0
		})
		require.Equal(t, s.conns.Load(), accepted.Load())
		heap = append(heap, s.quietHeap())
	}
	for _, c := range s.lasting {
		require.NoError(t, halfClose(c))
		require.NoError(t, c.Close())
	}
	rig.Eventually(t, "no connection is left", func() bool { return l.Stats().Conns == 0 })

	wire, took := s.relay.Stats(), time.Since(start)
	t.Logf("%v: %d connections, %d MB echoed and checked, %d packets dropped, %.0f%% of a core", took.Round(time.Second),
		s.conns.Load(), s.bytes.Load()/1e6, wire.ToServer.Dropped+wire.ToClient.Dropped, 100*(rig.CPUTime()-cpu).Seconds()/took.Seconds())
	t.Logf("heap and stacks after each round, in KiB: %v", heap)
	// A leak raises the floor.
	require.Less(t, slices.Min(heap[len(heap)/2:])-slices.Min(heap[:len(heap)/2]), heapSlack, "growth in KiB")
}

// quietHeap returns the live memory in KiB, without the relay's buffers.
func (s *soak) quietHeap() int {
	s.relay.Rebind()
	return liveMemory() >> 10
}

// round runs the clients and the faults for a while.
func (s *soak) round(t *testing.T, length time.Duration) {
	ctx, stop := context.WithTimeout(t.Context(), length)
	defer stop()
	var wg sync.WaitGroup
	repeat := func(work func() error) {
		wg.Go(func() {
			for ctx.Err() == nil {
				if !assert.NoError(t, work()) {
					stop()
				}
			}
		})
	}
	for i, d := range s.dialers {
		repeat(func() error { return s.call(s.lasting[i]) })
		repeat(func() error { return s.converse(ctx, d) })
	}
	var passing []*cloudburst.Dialer // each makes one connection
	repeat(func() error {
		passing = append(passing, &cloudburst.Dialer{Config: s.cfg})
		return s.converse(ctx, passing[len(passing)-1])
	})
	s.changeFaults(ctx)
	wg.Wait()
	require.False(t, t.Failed())
	rig.Eventually(t, "the passing dialers are done", func() bool {
		return !slices.ContainsFunc(passing, func(d *cloudburst.Dialer) bool { return d.Stats().Conns > 0 })
	})
}

func (s *soak) call(c net.Conn) error {
	time.Sleep(rand.N(2 * soakPause))
	size := 1 + rand.IntN(4<<rand.IntN(17)) // up to 256 KiB, mostly far less
	s.bytes.Add(int64(size))
	return errors.Join(c.SetDeadline(time.Now().Add(rig.Patience)), rig.Call(c, size))
}

// converse makes calls on a new connection, and ends it in one of two ways.
func (s *soak) converse(ctx context.Context, d *cloudburst.Dialer) error {
	c, err := d.Dial("tcp", s.relay.Addr().String())
	if err != nil {
		return err
	}
	defer c.Close()
	s.conns.Add(1)
	if err := c.(*cloudburst.Conn).SetKeepAlivePeriod(soakKeepAlive); err != nil {
		return err
	}
	for calls := rand.IntN(6); calls > 0 && ctx.Err() == nil; calls-- {
		if err := s.call(c); err != nil {
			return err
		}
	}
	if rand.IntN(2) == 0 {
		return nil
	}
	return halfClose(c)
}

// halfClose checks that the end of the stream does not overtake the last bytes.
func halfClose(c net.Conn) error {
	if err := c.SetDeadline(time.Now().Add(rig.Patience)); err != nil {
		return err
	}
	sent := rig.Payload(rand.Uint64(), 5000)
	_, err := c.Write(sent)
	if err := errors.Join(err, c.(*cloudburst.Conn).CloseWrite()); err != nil {
		return err
	}
	got, err := io.ReadAll(c)
	if err == nil && !bytes.Equal(sent, got) {
		err = fmt.Errorf("%d bytes before EOF are not the %d written", len(got), len(sent))
	}
	return err
}

func (s *soak) changeFaults(ctx context.Context) {
	defer s.relay.SetAll(relay.Impairment{})
	faults := []relay.Impairment{
		{}, {}, {Dead: true}, {Loss: 0.01}, {Loss: 0.2}, {Duplicate: 0.2}, {Corrupt: 0.05},
		{Delay: 5 * time.Millisecond}, {Jitter: 3 * time.Millisecond}, {MTU: 1280},
	}
	draw := func() relay.Impairment { return faults[rand.IntN(len(faults))] }
	for ; ctx.Err() == nil; time.Sleep(rand.N(300 * time.Millisecond)) {
		switch rand.IntN(8) {
		case 0:
			s.relay.Rebind()
		case 1, 2:
			s.relay.SetAll(draw())
		default:
			for path := range s.relay.Paths() {
				s.relay.SetPath(path, draw())
			}
		}
	}
}
