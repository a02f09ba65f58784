package driver

import (
	"runtime"
	"strings"
)

// caller is a set of well-known functions on a goroutine's stack.
//
// A net.Conn has one Close for two meanings: "I have finished" and "I cancel". Some
// libraries always mean the second but cannot say so, and Close recognises them by the call
// stack. If a function is renamed or too far up the stack, it is not found, and Close
// waits for delivery as it does for any other caller.
type caller uint8

const (
	cancelling     caller = 1 << iota // a client that closes only to abandon its calls, or when it has none
	tlsClose                          // tls.Conn.Close
	httpServerStop                    // http.Server's Shutdown or Close
	httpServerRead                    // the Read with which http.Server watches a client during a request
)

// knownCallers has prefixes of function names.
var knownCallers = [...]struct {
	prefix string
	caller caller
}{
	// A connection that http.Transport has handed over after an upgrade, such as a
	// WebSocket, is closed by the application and so by none of these.
	{"net/http.(*persistConn).closeLocked", cancelling},
	{"net/http.(*persistConn).addTLS", cancelling},
	{"net/http.(*http2ClientConn).closeConn", cancelling},
	{"golang.org/x/net/http2.(*ClientConn).closeConn", cancelling},
	{"google.golang.org/grpc/internal/transport.(*http2Client).", cancelling},
	{"google.golang.org/grpc/internal/transport.NewHTTP2Client", cancelling},
	{"crypto/tls.(*Conn).handshakeContext", cancelling},
	{"crypto/tls.(*Conn).Close", tlsClose},
	{"net/http.(*Server).closeIdleConns", httpServerStop},
	{"net/http.(*Server).Close", httpServerStop},
	{"net/http.(*connReader).backgroundRead", httpServerRead},
}

// callers returns the well-known functions among the nearest callers. It takes some
// microseconds, so use it only in calls that would otherwise wait for a round trip.
func callers() (found caller) {
	var pcs [16]uintptr
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		for _, known := range knownCallers {
			if strings.HasPrefix(frame.Function, known.prefix) {
				found |= known.caller
			}
		}
	}
	return found
}
