package apitest

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// The head start of one address or protocol ends long before the first answer comes.
func TestSlowServerIsNotCutShort(t *testing.T) {
	t.Parallel()
	const delay = 700 * time.Millisecond
	l := rig.Listen(t, cloudburst.Config{})
	accepted, r := rig.Echo(l), rig.Relay(t, relay.Config{}, l)
	r.SetAll(relay.Impairment{Delay: delay})
	var wg sync.WaitGroup
	for _, cfg := range []cloudburst.Config{{}, fallback} {
		for _, host := range []string{"127.0.0.1", rig.BothFamilies} {
			wg.Go(func() {
				d := &cloudburst.Dialer{Config: cfg, Timeout: 8 * delay} // it takes two round trips
				if c, err := d.Dial("tcp", rig.WithPort(host, net.UDPAddrFromAddrPort(r.Addr()))); assert.NoError(t, err, host) {
					assert.True(t, isCloudBurst(rig.Keep(t, c)))
				}
			})
		}
	}
	wg.Wait()
	r.SetAll(relay.Impairment{})
	require.EqualValues(t, 4, accepted.Load())
}

func TestOnlyOneAddressOfANameAccepts(t *testing.T) {
	t.Parallel()
	rig.NeedIPv6(t)
	const dials = 20
	l := rig.ListenOn(t, fallback, "tcp", ":0")
	accepted, d := rig.Echo(l), &cloudburst.Dialer{Config: fallback}
	for range dials {
		require.NoError(t, rig.Call(rig.Dial(t, d, rig.WithPort(rig.BothFamilies, l.Addr())), 10))
	}
	require.EqualValues(t, dials, accepted.Load())
}
