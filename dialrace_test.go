package cloudburst_test

import (
	"context"
	"io"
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
		for _, host := range []string{"127.0.0.1", bothFamilies} {
			wg.Go(func() {
				d := &cloudburst.Dialer{Config: cfg, Timeout: 8 * delay} // it takes two round trips
				if c, err := d.Dial("tcp", withPort(host, net.UDPAddrFromAddrPort(r.Addr()))); assert.NoError(t, err, host) {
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
	needIPv6(t)
	const dials = 20
	l := rig.ListenOn(t, fallback, "tcp", ":0")
	accepted, d := rig.Echo(l), &cloudburst.Dialer{Config: fallback}
	for range dials {
		require.NoError(t, rig.Call(rig.Dial(t, d, withPort(bothFamilies, l.Addr())), 10))
	}
	require.EqualValues(t, dials, accepted.Load())
}

func TestShutdownWaitsForDelivery(t *testing.T) {
	t.Parallel()
	for _, closed := range []bool{true, false} {
		k := rig.Relayed(t, cloudburst.Config{})
		require.NoError(t, k.Dialer.Shutdown(rig.Context(t)), "an idle connection holds up nothing")

		k.Relay.SetAll(relay.Impairment{Dead: true})
		sent := rig.Payload(1, 100_000)
		_, err := k.Client.Write(sent)
		require.NoError(t, err)
		if closed {
			require.NoError(t, k.Client.SetLinger(-1))
			require.NoError(t, k.Client.Close())
		}
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		requireOpError(t, k.Dialer.Shutdown(ctx), "close", context.DeadlineExceeded)
		cancel()

		k.Relay.SetAll(relay.Impairment{})
		require.NoError(t, k.Dialer.Shutdown(rig.Context(t)))
		k.Relay.SetAll(relay.Impairment{Dead: true}) // as if the process had exited
		got := make([]byte, len(sent))
		_, err = io.ReadFull(k.Server, got)
		require.NoError(t, err)
		require.Equal(t, sent, got)
		if closed {
			_, err = k.Server.Read(got)
			require.Equal(t, io.EOF, err)
		}
	}
	require.NoError(t, new(cloudburst.Dialer).Shutdown(t.Context()))
}
