package apitest

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// service is echo servers behind a load balancer that picks one for each source port.
type service struct {
	*relay.Relay
	backends []net.Listener
	accepted []*atomic.Int64
}

func newService(t *testing.T, backends int) *service {
	s := new(service)
	for range backends {
		l := rig.Listen(t, cloudburst.Config{})
		s.backends, s.accepted = append(s.backends, l), append(s.accepted, rig.Echo(l))
	}
	s.Relay = rig.Relay(t, relay.Config{}, s.backends...)
	return s
}

func (s *service) call(t *testing.T, d *cloudburst.Dialer) net.Conn {
	t.Helper()
	c := rig.Dial(t, d, s.Addr().String())
	require.NoError(t, rig.Call(c, 10_000))
	return c
}

func (s *service) total() (n int) {
	for _, a := range s.accepted {
		n += int(a.Load())
	}
	return n
}

func TestLoadBalancerSpreadsConnections(t *testing.T) {
	t.Parallel()
	const dials = 120
	for _, mode := range []string{"kept open", "closed at once"} {
		t.Run(mode, func(t *testing.T) {
			s, d := newService(t, 4), new(cloudburst.Dialer)
			var open []net.Conn
			for range dials {
				if c := s.call(t, d); mode == "kept open" {
					open = append(open, c)
				} else {
					c.Close()
				}
			}
			for _, c := range open {
				require.NoError(t, rig.Call(c, 10_000))
			}
			require.Equal(t, dials, s.total())
			for i, a := range s.accepted {
				require.Greater(t, a.Load(), int64(dials/16), "backend %d", i)
			}
		})
	}
}

func TestLoadBalancerWithOneUsablePath(t *testing.T) {
	t.Parallel()
	for name, paths := range map[string]int{"one source port": 1, "one path alive": 0} {
		t.Run(name, func(t *testing.T) {
			s, d := newService(t, 8), &cloudburst.Dialer{Config: cloudburst.Config{Paths: paths}}
			for path := 1; path < s.Paths() && paths == 0; path++ {
				s.SetPath(path, relay.Impairment{Dead: true})
			}
			for range 5 {
				require.NoError(t, rig.Call(s.call(t, d), 200_000))
			}
			require.Equal(t, 5, s.total())
		})
	}
}

func TestLoadBalancerWithADrainingBackend(t *testing.T) {
	t.Parallel()
	s, d := newService(t, 2), new(cloudburst.Dialer)
	var open []net.Conn
	for s.accepted[0].Load() == 0 || s.accepted[1].Load() == 0 {
		open = append(open, s.call(t, d))
		require.Less(t, len(open), 100)
	}
	require.NoError(t, s.backends[0].Close())
	for range 20 {
		open = append(open, s.call(t, d))
	}
	for _, c := range open {
		require.NoError(t, rig.Call(c, 1000))
	}
	require.Equal(t, len(open), s.total())
}

func TestNATChangesPortsMidStream(t *testing.T) {
	t.Parallel()
	k := rig.Relayed(t, cloudburst.Config{})
	remote := k.Server.RemoteAddr().String()
	for _, ends := range [][2]net.Conn{{k.Client, k.Server}, {k.Server, k.Client}} {
		for range 2 {
			before := k.Client.Stats().PacketsReceived + k.Server.Stats().PacketsReceived
			var wg sync.WaitGroup
			wg.Go(func() { assert.NoError(t, rig.Transfer(ends[0], ends[1], 2<<20)) })
			rig.Eventually(t, "data flows", func() bool {
				return k.Client.Stats().PacketsReceived+k.Server.Stats().PacketsReceived > before+20
			})
			k.Relay.Rebind()
			wg.Wait()
		}
	}
	require.Equal(t, remote, k.Server.RemoteAddr().String())
	require.EqualValues(t, 1, k.Listener.Stats().Opened)
}

// The NAT forgets idle ports far sooner than they are refreshed, so only the
// client's keep-alive can tell the server where it is.
func TestNATExpiresIdlePorts(t *testing.T) {
	t.Parallel()
	l := rig.Listen(t, cloudburst.Config{})
	r := rig.Relay(t, relay.Config{IdleTimeout: 100 * time.Millisecond}, l)
	client, server := rig.Dial(t, new(cloudburst.Dialer), r.Addr().String()), rig.Accept(t, l)
	// The NAT refuses packets for ports that it has forgotten, so the server would take a client
	// that stays silent for a second for dead.
	require.NoError(t, client.(*cloudburst.Conn).SetKeepAlivePeriod(400*time.Millisecond))
	for _, ends := range [][2]net.Conn{{server, client}, {client, server}} {
		rig.Eventually(t, "the NAT has forgotten every port", func() bool { return r.Stats().Flows == 0 })
		require.NoError(t, rig.Transfer(ends[0], ends[1], 100_000))
	}
}

func TestLateDuplicatesOpenNothing(t *testing.T) {
	t.Parallel()
	const dials, jitter = 20, 20 * time.Millisecond
	s, d := newService(t, 1), new(cloudburst.Dialer)
	s.SetAll(relay.Impairment{Duplicate: 1})
	s.SetPath(0, relay.Impairment{Duplicate: 1, Jitter: jitter})
	s.SetPath(1, relay.Impairment{Duplicate: 1, Jitter: jitter})
	for range dials {
		s.call(t, d).Close()
	}
	time.Sleep(2 * jitter)
	require.Equal(t, dials, s.total())
}
