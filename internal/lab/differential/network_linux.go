package differential

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// serverAddress exists only inside a network, which has no route to the outside.
const serverAddress = "10.77.1.2:7000"

// A namespace is a thread in a network namespace of its own. The namespace has no
// name, so the kernel removes it however the test ends.
type namespace struct {
	thread int
	work   chan func()
}

func newNamespace() (*namespace, error) {
	n := &namespace{work: make(chan func())}
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with the goroutine
		for fn := range n.work {
			fn()
		}
	}()
	err := n.do(func() error {
		n.thread = unix.Gettid()
		return os.NewSyscallError("unshare", unix.Unshare(unix.CLONE_NEWNET))
	})
	return n, err
}

// do calls fn in the namespace. Processes that fn starts are in it too.
func (n *namespace) do(fn func() error) error {
	done := make(chan error)
	n.work <- func() { done <- fn() }
	return <-done
}

// batch gives lines to ip or tc.
func (n *namespace) batch(program string, lines ...string) error {
	cmd := exec.Command(program, "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	return n.do(func() error {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s %q: %w: %s", program, lines, err, out)
		}
		return nil
	})
}

// A network is two hosts and a router between them. The router queues and drops, so
// that neither host learns of that from a system call. Its devices are named after
// the sides that they face.
type network struct {
	hosts  [2]*namespace
	router *namespace
}

// newNetwork builds a network of the given rate each way; 0 is unlimited.
func newNetwork(mbit int) (*network, error) {
	n := new(network)
	var errs [3]error
	n.hosts[client], errs[0] = newNamespace()
	n.hosts[server], errs[1] = newNamespace()
	n.router, errs[2] = newNamespace()
	err := errors.Join(errs[:]...)
	if err == nil {
		err = n.connect(mbit)
	}
	if err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *network) connect(mbit int) error {
	var links, queues []string
	for i, host := range n.hosts {
		s := side(i)
		links = append(links,
			fmt.Sprintf("link add %v up type veth peer name eth0 netns %d", s, host.thread),
			fmt.Sprintf("addr add 10.77.%d.1/24 dev %v", i, s))
		// The bucket holds two packets, or 2 ms if that is more.
		queues = append(queues,
			fmt.Sprintf("qdisc add dev %v root tbf rate %dmbit burst %d latency 50ms", s, mbit, max(3200, mbit*250)))
	}
	err := n.router.batch("ip", links...)
	if err == nil && mbit > 0 {
		err = n.router.batch("tc", queues...)
	}
	for i, host := range n.hosts {
		if err != nil {
			break
		}
		err = errors.Join(n.forward(side(i), true), host.batch("ip", "link set lo up", "link set eth0 up",
			fmt.Sprintf("addr add 10.77.%d.2/24 dev eth0", i), fmt.Sprintf("route add default via 10.77.%d.1", i)))
	}
	return err
}

// forward sets whether the router passes on what a side sends, or drops it in silence.
func (n *network) forward(from side, on bool) error {
	value := "0"
	if on {
		value = "1"
	}
	return n.router.do(func() error {
		return os.WriteFile(fmt.Sprintf("/proc/sys/net/ipv4/conf/%v/forwarding", from), []byte(value), 0)
	})
}

func (n *network) close() {
	close(n.hosts[client].work)
	close(n.hosts[server].work)
	close(n.router.work)
}
