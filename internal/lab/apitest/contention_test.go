package apitest

import (
	"context"
	"fmt"
	"io"
	"runtime"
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

// A crowd is many goroutines that make the same call on one connection. It sets up
// the peer, and returns the call.
type crowd func(tb testing.TB, k *rig.Link, goroutines int) func() error

func writers(_ testing.TB, k *rig.Link, _ int) func() error {
	go func() { _, _ = io.Copy(io.Discard, k.Server) }()
	p := make([]byte, 4096)
	return func() error {
		_, err := k.Client.Write(p)
		return err
	}
}

// senders has as many receivers as senders.
func senders(tb testing.TB, k *rig.Link, goroutines int) func() error {
	for range goroutines {
		go func() {
			for err := error(nil); err == nil; {
				_, err = k.Server.ReceiveMessage(tb.Context())
			}
		}()
	}
	p := make([]byte, 100)
	return func() error { return k.Client.SendMessage(tb.Context(), p) }
}

var crowds = map[string]crowd{"Write": writers, "SendMessage": senders}

// share has the goroutines make so many calls in all.
func share(tb testing.TB, goroutines, calls int, call func() error) {
	var made atomic.Int64
	var wg sync.WaitGroup
	for range goroutines {
		wg.Go(func() {
			for made.Add(1) <= int64(calls) {
				if !assert.NoError(tb, call()) {
					return
				}
			}
		})
	}
	wg.Wait()
}

// wakeUps returns how often a goroutine has blocked and gone on, while the block
// profile was on.
func wakeUps() (n int64) {
	var records []runtime.BlockProfileRecord
	size, ok := runtime.BlockProfile(nil)
	for !ok {
		records = make([]runtime.BlockProfileRecord, size+16)
		size, ok = runtime.BlockProfile(records)
	}
	for _, r := range records[:size] {
		n += r.Count
	}
	return n
}

func TestEventsWakeOnlyCallsThatCanGoOn(t *testing.T) {
	const goroutines, calls = 1000, 2000
	runtime.SetBlockProfileRate(1)
	defer runtime.SetBlockProfileRate(0)
	for name, start := range crowds {
		t.Run(name, func(t *testing.T) {
			// A small window makes the writers wait often.
			call := start(t, rig.Direct(t, cloudburst.Config{Window: 16 << 10}), goroutines)
			before := wakeUps()
			share(t, goroutines, calls, call)
			each := float64(wakeUps()-before) / calls
			t.Logf("%.1f wake-ups for each call", each)
			require.Positive(t, each)
			require.Less(t, each, 20.0)
		})
	}
}

func TestSendersThatLeaveTheLineHoldUpNoOthers(t *testing.T) {
	k := rig.Relayed(t, cloudburst.Config{})
	k.Relay.SetAll(relay.Impairment{Dead: true})
	impatient, cancel := context.WithCancel(t.Context())
	var left, stayed sync.WaitGroup
	for range 200 {
		left.Go(func() { assert.ErrorIs(t, k.Client.SendMessage(impatient, nil), context.Canceled) })
		stayed.Go(func() { assert.NoError(t, k.Client.SendMessage(rig.Context(t), nil)) })
	}
	time.Sleep(20 * time.Millisecond)
	rig.RequireOpError(t, k.Client.SendMessage(t.Context(), make([]byte, cloudburst.MaxMessageSize+1)), "write", cloudburst.ErrMessageTooLarge)
	cancel()
	left.Wait()
	k.Relay.SetAll(relay.Impairment{})
	stayed.Wait()
}

func BenchmarkContention(b *testing.B) {
	for name, start := range crowds {
		for _, goroutines := range []int{64, 5000} {
			b.Run(fmt.Sprintf("%s/%d", name, goroutines), func(b *testing.B) {
				call := start(b, rig.Direct(b, cloudburst.Config{}), goroutines)
				b.ReportAllocs()
				b.ResetTimer()
				share(b, goroutines, b.N, call)
			})
		}
	}
}
