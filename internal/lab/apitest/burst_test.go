package apitest

import (
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// frameOverhead is the Ethernet, IPv4 and UDP headers of a packet, in bytes.
const frameOverhead = 14 + 20 + 8

// pace writes for as long as more says, and returns the rate on the wire as a
// share of the one that burst asks for.
func pace(t testing.TB, burst cloudburst.Burst, more func() bool) float64 {
	k := rig.Direct(t, cloudburst.Config{Code: fec.LT(5), Burst: &burst})
	go func() { _, _ = io.Copy(io.Discard, k.Server) }()
	message, start := make([]byte, cloudburst.MaxMessageSize), time.Now()
	for more() {
		_, err := k.Client.Write(message)
		require.NoError(t, err)
	}
	require.NoError(t, k.Client.Close())
	sent := k.Dialer.Stats()
	bits := 8 * float64(sent.WireBytesSent+frameOverhead*sent.PacketsSent)
	return bits / time.Since(start).Seconds() / (burst.Ratio * float64(burst.LinkRate))
}

// A loaded machine can only lower the pace. BenchmarkBurstPace shows how close it gets.
func TestBurstNeverExceedsItsPace(t *testing.T) {
	t.Parallel()
	messages := 0
	require.Less(t, pace(t, cloudburst.Burst{LinkRate: 100e6, Ratio: 0.5}, func() bool {
		messages++
		return messages <= 20
	}), 1.1)
}

func BenchmarkBurstPace(b *testing.B) {
	for _, burst := range []cloudburst.Burst{
		{LinkRate: 100e6, Ratio: 0.1}, {LinkRate: 100e6, Ratio: 1}, {LinkRate: 1e9, Ratio: 0.5}, {LinkRate: 1e9, Ratio: 1}, {LinkRate: 10e9, Ratio: 0.5},
	} {
		b.Run(fmt.Sprintf("%gx%dMbit", burst.Ratio, burst.LinkRate/1e6), func(b *testing.B) {
			b.ReportMetric(100*pace(b, burst, b.Loop), "%-of-pace")
		})
	}
}
