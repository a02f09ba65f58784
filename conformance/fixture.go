package conformance

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/errno"
)

const (
	// patience bounds a check, so that a hang becomes a failure.
	patience = time.Minute

	// pause gives another goroutine time to block. If it is too short, a check
	// proves less, but still passes.
	pause = 30 * time.Millisecond
)

var longAgo = time.Unix(1, 0)

// own closes c at the end of the test, or when patience runs out.
func own(t *testing.T, c io.Closer) {
	fired := make(chan struct{})
	watchdog := time.AfterFunc(patience, func() {
		defer close(fired)
		t.Errorf("still running after %v; closing the %T", patience, c)
		_ = c.Close()
	})
	t.Cleanup(func() {
		if !watchdog.Stop() {
			<-fired
		}
		_ = c.Close()
	})
}

func (tr Transport) listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := tr.Listen(tr.Network, tr.Address)
	require.NoError(t, err)
	own(t, l)
	return l
}

func (tr Transport) dialListener(ctx context.Context, l net.Listener) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return tr.Dial(ctx, tr.Network, l.Addr().String())
}

func (tr Transport) dial(t *testing.T, l net.Listener) net.Conn {
	t.Helper()
	c, err := tr.dialListener(t.Context(), l)
	require.NoError(t, err)
	own(t, c)
	return c
}

func accept(t *testing.T, l net.Listener) net.Conn {
	t.Helper()
	c, err := l.Accept()
	require.NoError(t, err)
	own(t, c)
	return c
}

func (tr Transport) connect(t *testing.T, l net.Listener) (client, server net.Conn) {
	t.Helper()
	client = tr.dial(t, l)
	return client, accept(t, l)
}

func (tr Transport) pair(t *testing.T) (client, server net.Conn) {
	t.Helper()
	return tr.connect(t, tr.listen(t))
}

// bothWays runs f twice, so that the dialled and the accepted end take each role.
func (tr Transport) bothWays(t *testing.T, f func(t *testing.T, c, peer net.Conn)) {
	t.Run("Client", func(t *testing.T) {
		client, server := tr.pair(t)
		f(t, client, server)
	})
	t.Run("Server", func(t *testing.T) {
		client, server := tr.pair(t)
		f(t, server, client)
	})
}

// background runs f in a goroutine. The channel gives its result.
func background(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

// noise returns an endless stream of bytes, the same one for each call.
func noise() io.Reader { return rand.NewChaCha8([32]byte{}) }

func payload(size int) []byte {
	p := make([]byte, size)
	_, _ = io.ReadFull(noise(), p)
	return p
}

func write(c net.Conn, p []byte) error {
	_, err := c.Write(p)
	return err
}

func readByte(c net.Conn) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

// flood writes until that fails, which takes a close if the peer does not read.
func flood(c net.Conn) error {
	_, err := io.Copy(struct{ io.Writer }{c}, noise())
	return err
}

func send(t *testing.T, c net.Conn, text string) {
	t.Helper()
	n, err := io.WriteString(c, text)
	require.NoError(t, err)
	require.Equal(t, len(text), n)
}

func expect(t *testing.T, c net.Conn, text string) {
	t.Helper()
	got := make([]byte, len(text))
	_, err := io.ReadFull(c, got)
	require.NoError(t, err)
	require.Equal(t, text, string(got))
}

// expectRest reads exactly want and then io.EOF, which must be bare and lasting.
func expectRest(t *testing.T, c net.Conn, want []byte) {
	t.Helper()
	got, err := io.ReadAll(c)
	require.NoError(t, err)
	require.Equal(t, len(want), len(got), "bytes before EOF")
	require.True(t, bytes.Equal(want, got), "the bytes read are not those written")
	require.Same(t, io.EOF, readByte(c))
}

// exchange checks that both directions work.
func exchange(t *testing.T, a, b net.Conn) {
	t.Helper()
	send(t, a, "ping")
	expect(t, b, "ping")
	send(t, b, "pong")
	expect(t, a, "pong")
}

// leaveUnread makes sure that c has text buffered, by reading one byte that was
// sent along with it.
func leaveUnread(t *testing.T, c, peer net.Conn, text string) {
	t.Helper()
	send(t, peer, "."+text)
	expect(t, c, ".")
}

func closeWrite(t *testing.T, c net.Conn) error {
	t.Helper()
	halfCloser, ok := c.(interface{ CloseWrite() error })
	require.True(t, ok, "%T has no CloseWrite method", c)
	return halfCloser.CloseWrite()
}

// requireOpError checks that err itself is a *net.OpError, since net/http and
// crypto/tls use type assertions, and that it is a timeout only if cause is.
func requireOpError(t *testing.T, err error, op string, cause error) {
	t.Helper()
	require.True(t, errno.Is(err, cause), "got %v, want %v", err, cause)
	require.IsType(t, &net.OpError{}, err)
	var opErr *net.OpError
	require.ErrorAs(t, err, &opErr)
	require.Equal(t, op, opErr.Op)

	timeout := errors.Is(cause, os.ErrDeadlineExceeded) || errors.Is(cause, context.DeadlineExceeded)
	require.Equal(t, timeout, opErr.Timeout(), "Timeout() of %v", err)
	require.Equal(t, timeout, opErr.Temporary(), "Temporary() of %v", err)
}

// requireBroken checks the error of a Write that met a reset. TCP reports the
// reset itself to whichever call comes first.
func requireBroken(t *testing.T, err error) {
	t.Helper()
	cause := syscall.EPIPE
	if errno.Is(err, syscall.ECONNRESET) {
		cause = syscall.ECONNRESET
	}
	requireOpError(t, err, "write", cause)
}
