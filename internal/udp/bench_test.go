package udp

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// awaitBytes waits for n bytes and reports whether they came.
func awaitBytes(p *Poller, n int) bool {
	for n > 0 {
		packets, _ := p.Wait()
		if len(packets) == 0 {
			return false
		}
		for _, packet := range packets {
			n -= len(packet.Data)
		}
	}
	return true
}

// BenchmarkRoundTrip sends a request to another goroutine and waits for a
// 64-byte reply.
func BenchmarkRoundTrip(b *testing.B) {
	b.Run("64B", func(b *testing.B) { benchmarkRoundTrip(b, 64) })
	b.Run("93KB", func(b *testing.B) { benchmarkRoundTrip(b, 93_440) })
}

func benchmarkRoundTrip(b *testing.B, size int) {
	client, server := pair(b, loopback4)
	var wg sync.WaitGroup
	wg.Go(func() {
		reply := []Batch{{Remote: client.LocalAddr(), Data: make([]byte, 64)}}
		for awaitBytes(server.poller, size) {
			_, _ = server.Send(reply)
		}
	})
	defer wg.Wait()
	request := []Batch{{Data: make([]byte, size), Segment: 1452}}
	b.SetBytes(int64(size))
	b.ReportAllocs()
	for b.Loop() {
		client.poller.SetTimer(patience)
		if _, err := client.Send(request); err != nil || !awaitBytes(client.poller, 64) {
			b.Error("no reply", err)
			break
		}
	}
	server.poller.SetTimer(0)
}

func BenchmarkTimer50us(b *testing.B) {
	p := newPoller(b, Options{})
	for b.Loop() {
		p.SetTimer(50 * time.Microsecond)
		_, err := p.Wait()
		require.NoError(b, err)
	}
}

func BenchmarkDialAndClose(b *testing.B) {
	client, server := pair(b, loopback4)
	for b.Loop() {
		require.NoError(b, dial(b, client.poller, server.LocalAddr()).Close())
	}
}
