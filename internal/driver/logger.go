package driver

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
)

// GuardLogger returns a logger that writes to the same handler as l, and recovers
// from that handler's panics. It returns nil for nil.
//
// Engines log in the middle of a step, with the driver's lock held, and often on a
// goroutine of the application. A panic that unwound from there would leave every
// connection of the driver in an unknown state. So the record is dropped, and the
// first such panic is reported on standard error.
func GuardLogger(l *slog.Logger) *slog.Logger {
	if l == nil {
		return nil
	}
	return slog.New(guardedHandler{l.Handler(), new(sync.Once)})
}

type guardedHandler struct {
	inner  slog.Handler
	report *sync.Once
}

func (h guardedHandler) recoverPanic() {
	if v := recover(); v != nil {
		// Package log is of no use here, as it may write to the same handler.
		h.report.Do(func() { fmt.Fprintf(os.Stderr, "cloudburst: panic in the log handler: %v\n%s", v, debug.Stack()) })
	}
}

// isolate runs f on a goroutine of its own and waits for it, since runtime.Goexit cannot be
// recovered from. A handler that calls t.Fatal would otherwise end the goroutine with the lock.
func (h guardedHandler) isolate(f func()) {
	var wg sync.WaitGroup
	wg.Go(func() {
		defer h.recoverPanic()
		f()
	})
	wg.Wait()
}

// Enabled is called for every connection, which is too often for isolate.
func (h guardedHandler) Enabled(ctx context.Context, level slog.Level) bool {
	defer h.recoverPanic()
	return h.inner.Enabled(ctx, level)
}

func (h guardedHandler) Handle(ctx context.Context, r slog.Record) (err error) {
	h.isolate(func() { err = h.inner.Handle(ctx, r) })
	return err
}

func (h guardedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.isolate(func() { h.inner = h.inner.WithAttrs(attrs) })
	return h
}

func (h guardedHandler) WithGroup(name string) slog.Handler {
	h.isolate(func() { h.inner = h.inner.WithGroup(name) })
	return h
}
