package apitest

import (
	"context"
	"log/slog"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// failingHandler calls fail in whichever of its methods the package calls, save Enabled.
type failingHandler struct{ fail func() }

func (failingHandler) Enabled(context.Context, slog.Level) bool    { return true }
func (h failingHandler) Handle(context.Context, slog.Record) error { h.fail(); return nil }
func (h failingHandler) WithAttrs([]slog.Attr) slog.Handler        { h.fail(); return h }
func (h failingHandler) WithGroup(string) slog.Handler             { h.fail(); return h }

func TestLogHandlerThatDoesNotReturnStopsNothing(t *testing.T) {
	// A handler calls Goexit when it calls t.Fatal, for example.
	for _, unwind := range []func(){func() { panic("handler") }, runtime.Goexit} {
		var calls atomic.Int64
		cfg := cloudburst.Config{Logger: slog.New(failingHandler{func() { calls.Add(1); unwind() }})}
		l, d := rig.Listen(t, cfg), &cloudburst.Dialer{Config: cfg}
		rig.Echo(l)
		for range 3 {
			before := calls.Load()
			c := rig.Dial(t, d, l.Addr().String())
			require.NoError(t, rig.Call(c, 10_000))
			require.NoError(t, c.Close())
			require.Greater(t, calls.Load(), before)
		}
	}
}

// panickingContext has ended, and panics at the given call of its methods.
type panickingContext struct {
	context.Context
	callsLeft *atomic.Int64
}

func (c panickingContext) count() context.Context {
	if c.callsLeft.Add(-1) == 0 {
		panic("context")
	}
	return c.Context
}

func (c panickingContext) Done() <-chan struct{}       { return c.count().Done() }
func (c panickingContext) Err() error                  { return c.count().Err() }
func (c panickingContext) Value(key any) any           { return c.count().Value(key) }
func (c panickingContext) Deadline() (time.Time, bool) { return c.count().Deadline() }

func TestPanicsOfAContextLeaveNoLockHeld(t *testing.T) {
	k := rig.Direct(t, cloudburst.Config{})
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, call := range map[string]func(context.Context){
		"Dial":           func(ctx context.Context) { _, _ = k.Dialer.DialContext(ctx, "tcp", k.Listener.Addr().String()) },
		"SendMessage":    func(ctx context.Context) { _ = k.Client.SendMessage(ctx, []byte("x")) },
		"ReceiveMessage": func(ctx context.Context) { _, _ = k.Client.ReceiveMessage(ctx) },
		"WaitDelivered":  func(ctx context.Context) { _ = k.Client.WaitDelivered(ctx) },
	} {
		panics := 0
		for n := range int64(10) {
			ctx := panickingContext{ended, new(atomic.Int64)}
			ctx.callsLeft.Store(n + 1)
			func() {
				defer func() {
					if recover() != nil {
						panics++
					}
				}()
				call(ctx)
			}()
			require.NoError(t, rig.Transfer(k.Client, k.Server, 100), name)
		}
		require.Positive(t, panics, name)
	}
	requireMessage(t, k.Client, k.Server, 100)
}
