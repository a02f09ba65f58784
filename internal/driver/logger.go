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

func (h guardedHandler) Enabled(ctx context.Context, level slog.Level) bool {
	defer h.recoverPanic()
	return h.inner.Enabled(ctx, level)
}

func (h guardedHandler) Handle(ctx context.Context, r slog.Record) error {
	defer h.recoverPanic()
	return h.inner.Handle(ctx, r)
}

func (h guardedHandler) WithAttrs(attrs []slog.Attr) (derived slog.Handler) {
	derived = h // the result after a panic
	defer h.recoverPanic()
	return guardedHandler{h.inner.WithAttrs(attrs), h.report}
}

func (h guardedHandler) WithGroup(name string) (derived slog.Handler) {
	derived = h // the result after a panic
	defer h.recoverPanic()
	return guardedHandler{h.inner.WithGroup(name), h.report}
}
