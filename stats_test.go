package cloudburst_test

import (
	"math"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
)

func TestHistogramBounds(t *testing.T) {
	var h cloudburst.Histogram
	assert.Equal(t, 25*time.Microsecond, h.Bound(0))
	assert.Equal(t, 6553600*time.Microsecond, h.Bound(len(h.Counts)-2))
	assert.Equal(t, time.Duration(math.MaxInt64), h.Bound(len(h.Counts)-1))
}

func TestTotalsKeepTheTimesOfClosedConnections(t *testing.T) {
	const wait = 200 * time.Millisecond
	lc := cloudburst.ListenConfig{Config: cloudburst.Config{Window: 128 << 10}}
	ln, err := lc.Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	var dialer cloudburst.Dialer
	client, err := dialer.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	conn, _ := cloudburst.Unwrap(client)
	_, err = conn.Write([]byte("first"))
	require.NoError(t, err)
	require.NoError(t, conn.WaitDelivered(t.Context()))

	// Nobody reads. A wait that still lasts must show in Stats, though no packet moves.
	for conn.Stats().Limit != cloudburst.LimitReader {
		require.NoError(t, conn.SetWriteDeadline(time.Now().Add(wait/10)))
		_, err = conn.Write(make([]byte, 1<<20))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	}
	time.Sleep(wait)
	require.GreaterOrEqual(t, conn.Stats().LimitedFor.Reader, wait)

	require.NoError(t, conn.SetLinger(0))
	require.NoError(t, conn.Close())
	stats, totals := conn.Stats(), dialer.Stats()
	assert.Positive(t, stats.Delivery.Sum)
	assert.Equal(t, stats.Delivery, totals.Delivery)
	assert.GreaterOrEqual(t, totals.LimitedFor.Reader, wait)
}
