//go:build linux

package systest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// roleVar names the role of a process that is some test's peer.
const roleVar = "CLOUDBURST_SYSTEST_ROLE"

// roles are the peers' programs. Each prints a line once it is ready.
var roles = map[string]func(args []string) error{
	"echo":       serveEcho,
	"successor":  serveAsSuccessor,
	"idle":       holdIdle,
	"http":       holdIdleHTTP,
	"dial-write": dialWriteExit,
	"serve-once": acceptWriteExit,
}

func TestMain(m *testing.M) {
	role := roles[os.Getenv(roleVar)]
	if role == nil {
		m.Run()
		return
	}
	if err := role(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

// stay reports readiness, and returns when the parent has gone.
func stay(ready string) error {
	fmt.Println(ready)
	_, err := io.Copy(io.Discard, os.Stdin)
	return err
}

// serveEcho takes an address to listen on.
func serveEcho(args []string) error {
	l, err := cloudburst.Listen("tcp", args[0])
	if err != nil {
		return err
	}
	rig.Echo(l)
	return stay(l.Addr().String())
}

// dialMany opens connections, many at a time to keep the test short.
func dialMany(address string, count int) ([]net.Conn, error) {
	const workers = 50
	conns, errs := make([]net.Conn, count), make([]error, workers)
	var wg sync.WaitGroup
	for w := range workers {
		wg.Go(func() {
			for i := w; i < count && errs[w] == nil; i += workers {
				conns[i], errs[w] = cloudburst.Dial("tcp", address)
			}
		})
	}
	wg.Wait()
	return conns, errors.Join(errs...)
}

// holdIdle takes an address and a count, and sends one byte on each connection.
func holdIdle(args []string) error {
	count, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	conns, err := dialMany(args[0], count)
	for i := 0; i < count && err == nil; i++ {
		_, err = conns[i].Write([]byte{1})
	}
	if err != nil {
		return err
	}
	return stay("ready")
}

// lastWords is what a peer writes just before it exits.
func lastWords() []byte { return rig.Payload(8, 8<<20) }

func writeAndClose(c net.Conn) error {
	_, err := c.Write(lastWords())
	return errors.Join(err, c.Close())
}

// dialWriteExit takes an address to dial.
func dialWriteExit(args []string) error {
	c, err := cloudburst.Dial("tcp", args[0])
	if err != nil {
		return err
	}
	fmt.Println("ready")
	return writeAndClose(c)
}

func acceptWriteExit([]string) error {
	l, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(l.Addr())
	c, err := l.Accept()
	if err != nil {
		return err
	}
	return writeAndClose(c)
}

// A peer is a process that plays a role, at most until the test ends.
type peer struct {
	*exec.Cmd
	ready string // the line that it printed
}

func startPeer(t *testing.T, role string, args ...string) *peer {
	t.Helper()
	return runPeer(t, exec.Command(os.Args[0], args...), role)
}

func startPeerOn(t *testing.T, f *fabric.Fabric, h fabric.Host, role string, args ...string) *peer {
	t.Helper()
	return runPeer(t, f.Command(t.Context(), h, os.Args[0], args...), role)
}

func runPeer(t *testing.T, cmd *exec.Cmd, role string) *peer {
	t.Helper()
	p := &peer{Cmd: cmd}
	p.Env, p.Stderr = childEnv(roleVar, role), os.Stderr
	p.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // even a stopped peer goes with us
	_, err := p.StdinPipe()
	require.NoError(t, err)
	stdout, err := p.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, p.Start())
	t.Cleanup(p.kill)
	defer time.AfterFunc(3*rig.Patience, func() { _ = p.Process.Kill() }).Stop()
	line, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err, "the %s peer never got ready", role)
	p.ready = strings.TrimSpace(line)
	return p
}

// kill ends the peer without a goodbye. Its ports then answer with ICMP errors.
func (p *peer) kill() {
	_ = p.Process.Kill()
	_ = p.Wait()
}

// vanish makes the peer as silent as a host without power.
func (p *peer) vanish(t *testing.T) {
	require.NoError(t, p.Process.Signal(syscall.SIGSTOP))
	var status syscall.WaitStatus
	_, err := syscall.Wait4(p.Process.Pid, &status, syscall.WUNTRACED, nil)
	require.NoError(t, err)
	require.True(t, status.Stopped())
}
