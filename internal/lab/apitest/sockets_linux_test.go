package apitest

import (
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// setOption returns a Control that sets a socket option, and fails for a socket that is bound.
func setOption(name, value int) func(string, string, syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) (err error) {
		_ = c.Control(func(fd uintptr) {
			if err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, name, value); portOf(int(fd)) != 0 {
				err = syscall.EISCONN
			}
		})
		return err
	}
}

func portOf(fd int) int {
	switch name, _ := unix.Getsockname(fd); name := name.(type) {
	case *unix.SockaddrInet4:
		return name.Port
	case *unix.SockaddrInet6:
		return name.Port
	}
	return 0
}

type typedPort struct{ socketType, number int }

func udpPort(number uint16) typedPort { return typedPort{unix.SOCK_DGRAM, int(number)} }
func tcpPort(number uint16) typedPort { return typedPort{unix.SOCK_STREAM, int(number)} }

// optionValues returns an option's value on each socket of this process that has one of the ports.
func optionValues(t *testing.T, name int, ports map[typedPort]bool) (values []int) {
	entries, err := os.ReadDir("/proc/self/fd")
	require.NoError(t, err)
	for _, e := range entries {
		fd, _ := strconv.Atoi(e.Name())
		port := portOf(fd)
		socketType, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
		value, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, name)
		if ports[typedPort{socketType, port}] && portOf(fd) == port { // and so fd is still the same socket
			values = append(values, value)
		}
	}
	return values
}

func TestControlReachesEverySocket(t *testing.T) {
	const option = unix.SO_OOBINLINE // it needs no privilege, and accepted sockets inherit it
	control := setOption(option, 1)
	l, err := (&cloudburst.ListenConfig{Config: fallback, Control: control}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer l.Close()
	public, ports := rig.AddrPort(l.Addr()).Port(), make(map[typedPort]bool)
	check := func() {
		found := optionValues(t, option, ports)
		require.NotEmpty(t, found)
		require.NotContains(t, found, 0)
	}

	k := &rig.Link{Listener: l.(*cloudburst.Listener)}
	for range 16 { // enough sessions to start a further shard
		k.Dialer = &cloudburst.Dialer{Control: control}
		k.Client = rig.Dial(t, k.Dialer, l.Addr().String()).(*cloudburst.Conn)
		k.Server = rig.Accept(t, l).(*cloudburst.Conn)
	}
	k.Dialer.SetTCPOnly(true)
	ports[tcpPort(rig.AddrPort(rig.Dial(t, k.Dialer, l.Addr().String()).LocalAddr()).Port())] = true
	ports[udpPort(public)], ports[tcpPort(public)] = true, true
	rig.Accept(t, l)
	check()

	require.NoError(t, l.Close())
	driveUntil(t, k, "the client has moved to the private port", func() bool {
		moved := false
		for _, p := range k.Client.Stats().Paths {
			ports[udpPort(p.Local.Port())], ports[udpPort(p.Remote.Port())] = true, true
			moved = moved || p.Remote.Port() != public
		}
		return moved
	})
	check()
}

func TestListenersShareAPortUnderReusePort(t *testing.T) {
	lc := cloudburst.ListenConfig{Control: setOption(unix.SO_REUSEPORT, 1)}
	address := "127.0.0.1:0"
	for range 2 {
		l, err := lc.Listen(t.Context(), "tcp", address)
		require.NoError(t, err)
		defer l.Close()
		rig.Echo(l)
		address = l.Addr().String()
	}
	for range 16 {
		c := rig.Dial(t, new(cloudburst.Dialer), address)
		require.NoError(t, rig.Call(c, 50_000))
		c.Close()
	}
}

// fileOf returns a copy of a socket that has just been opened, and closes the original.
func fileOf(t *testing.T) func(io.Closer, error) *os.File {
	return func(socket io.Closer, err error) *os.File {
		require.NoError(t, err)
		defer socket.Close()
		f, err := socket.(interface{ File() (*os.File, error) }).File()
		require.NoError(t, err)
		t.Cleanup(func() { f.Close() })
		return f
	}
}

func TestFileListenerServesAndLeavesTheSocketToItsOwner(t *testing.T) {
	rig.NeedIPv6(t)
	for _, c := range []struct{ network, bind, dial string }{
		{"udp4", "127.0.0.1:0", "127.0.0.1"}, {"udp4", ":0", "127.0.0.2"}, {"udp", ":0", "127.0.0.2"}, {"udp6", ":0", "::1"},
	} {
		file := fileOf(t)(net.ListenPacket(c.network, c.bind))
		for range 2 {
			l, err := new(cloudburst.ListenConfig).FileListener(file, nil)
			require.NoError(t, err)
			rig.Echo(l)
			conn := rig.Dial(t, new(cloudburst.Dialer), rig.WithPort(c.dial, l.Addr()))
			require.NoError(t, rig.Call(conn, 100_000))
			conn.Close()
			require.NoError(t, l.(*cloudburst.Listener).Shutdown(rig.Context(t)))
		}
	}
}

func TestFileListenerRefusesOtherFiles(t *testing.T) {
	file := fileOf(t)
	udp, tcp := file(net.ListenPacket("udp", "127.0.0.1:0")), file(net.Listen("tcp", "127.0.0.1:0"))
	local := file(net.Listen("unix", filepath.Join(t.TempDir(), "socket")))
	connected := file(net.Dial("udp", rig.OpenMock(t, rig.Silent).LocalAddr().String()))
	closed := file(net.ListenPacket("udp", "127.0.0.1:0"))
	closed.Close()
	for i, files := range [][2]*os.File{{nil, tcp}, {tcp, udp}, {udp, udp}, {udp, local}, {local, nil}, {connected, nil}, {closed, nil}} {
		l, err := new(cloudburst.ListenConfig).FileListener(files[0], files[1])
		require.IsType(t, new(net.OpError), err, i)
		require.Nil(t, l)
	}
}

// activatedEnv marks the process that systemd-socket-activate starts.
const activatedEnv = "CLOUDBURST_TEST_ACTIVATED"

func TestSocketActivation(t *testing.T) {
	if os.Getenv(activatedEnv) != "" {
		l, err := new(cloudburst.ListenConfig).FileListener(os.NewFile(3, "udp"), os.NewFile(4, "tcp"))
		require.NoError(t, err)
		rig.Echo(l)
		_, _ = io.Copy(io.Discard, os.Stdin) // until the test is over
		return
	}
	need.Tool(t, "systemd-socket-activate")
	tcp, udp := tcpOnlyServer(t, rig.Silent)
	address, stream := tcp.Addr().String(), fileOf(t)(tcp, nil)
	udp.Close()

	// One run of the tool opens sockets of one type only, but it passes on those that it
	// has inherited. So it gets the TCP socket, and the child has them in the other order.
	const script = `LISTEN_PID=$$ LISTEN_FDS=1 exec systemd-socket-activate --datagram --listen "$1" --setenv "$2" \
		sh -c 'exec "$0" -test.run=^TestSocketActivation$ 5<&3 3<&4 4<&5 5<&-' "$0"`
	cmd := exec.CommandContext(t.Context(), "sh", "-c", script, os.Args[0], address, activatedEnv+"=1")
	var log rig.Log
	cmd.ExtraFiles, cmd.Stdout, cmd.Stderr = []*os.File{stream}, &log, &log
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	stop := sync.OnceValue(func() error { stdin.Close(); return cmd.Wait() })
	t.Cleanup(func() { _ = stop(); t.Log(log.Lines("")) })
	rig.Eventually(t, "the tool listens", func() bool { return len(log.Lines("Listening on")) > 0 })

	d := new(cloudburst.Dialer)
	for _, tcpOnly := range []bool{false, true} { // the first hello starts the server
		d.SetTCPOnly(tcpOnly)
		c := rig.Dial(t, d, address)
		require.NoError(t, rig.Call(c, 500_000))
		c.Close()
	}
	require.NoError(t, stop())
}
