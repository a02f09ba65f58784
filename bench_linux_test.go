package cloudburst_test

import (
	"io"
	"net"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// In one operation, 64 clients each send 256 KiB at once, and wait for the server to confirm it.
// That is far more than fits the listener's socket buffers, which are of Linux's usual size.
func BenchmarkFanIn(b *testing.B) {
	b.Run("cloudburst", func(b *testing.B) {
		l := rig.Listen(b, cloudburst.Config{})
		setUDPReceiveBuffers(b, 208<<10)
		fanIn(b, l, func() (net.Conn, error) { return new(cloudburst.Dialer).Dial("tcp", l.Addr().String()) })
	})
	b.Run("tcp", func(b *testing.B) {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(b, err)
		defer l.Close()
		fanIn(b, l, func() (net.Conn, error) { return net.Dial("tcp", l.Addr().String()) })
	})
}

func fanIn(b *testing.B, l net.Listener, dial func() (net.Conn, error)) {
	const clients, size = 64, 256 << 10
	conns := make([]net.Conn, clients)
	for i := range conns {
		c, err := dial()
		require.NoError(b, err)
		b.Cleanup(func() { c.Close() })
		server := rig.Accept(b, l)
		require.NoError(b, server.SetDeadline(time.Time{}))
		go confirmUploads(server, size)
		conns[i] = c
	}
	upload := make([]byte, size)
	b.SetBytes(clients * size)
	defer reportCPU(b, rig.CPUTime())
	for b.Loop() {
		var wg sync.WaitGroup
		for _, c := range conns {
			wg.Go(func() {
				_, err := c.Write(upload)
				if err == nil {
					_, err = io.ReadFull(c, make([]byte, 1))
				}
				assert.NoError(b, err)
			})
		}
		wg.Wait()
	}
}

// confirmUploads answers each upload of the given size with one byte.
func confirmUploads(c net.Conn, size int) {
	for p := make([]byte, size); ; {
		if _, err := io.ReadFull(c, p); err != nil {
			return
		}
		_, _ = c.Write(p[:1]) // the next read fails too
	}
}

// setUDPReceiveBuffers resizes the buffers of all UDP sockets that this process has open.
func setUDPReceiveBuffers(b *testing.B, size int) {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(b, err)
	resized := 0
	for _, entry := range entries {
		fd, err := strconv.Atoi(entry.Name())
		require.NoError(b, err)
		protocol, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL) // most are not sockets
		// The kernel doubles the size that it is given.
		if protocol == unix.IPPROTO_UDP && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size/2) == nil {
			resized++
		}
	}
	require.Positive(b, resized)
}
