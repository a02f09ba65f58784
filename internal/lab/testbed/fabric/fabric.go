// Package fabric builds a leaf-spine network out of Linux network namespaces,
// so that the real kernel forwards, queues and drops the packets under test.
//
//	a1 ─┐        ┌─ spine 1 ─┐        ┌─ b1
//	    ├─ leaf ─┤    ...    ├─ leaf ─┤
//	a2 ─┘        └─ spine 4 ─┘        └─ b2
//
// The leaves choose a spine by hashing addresses and ports. No namespace has a
// route to the outside, and nothing changes in the caller's own namespace.
package fabric

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"
)

// Spines is the number of spines. They are numbered from 1.
const Spines = 4

// A Host is one of the four machines at the edge.
type Host string

// A1 and B1 are under test. A2 and B2 carry background load.
const (
	A1 Host = "a1"
	A2 Host = "a2"
	B1 Host = "b1"
	B2 Host = "b2"
)

var hosts = []Host{A1, A2, B1, B2}

func (h Host) rack() int { return int(h[0]-'a') + 1 }
func (h Host) slot() int { return int(h[1] - '0') }

// Addr returns the address of the host's only interface, eth0.
func (h Host) Addr() netip.Addr { return address(h.rack(), 4*h.slot()-2) }

// Addr6 returns the host's IPv6 address, which it has if Config.FlowLabels is set.
func (h Host) Addr6() netip.Addr { return inet6.addr(h.Addr()) }

func (h Host) gateway() netip.Addr { return h.Addr().Prev() }

// Config describes a fabric. Zero fields select the defaults.
type Config struct {
	// Name is the prefix of the namespaces; default a unique one.
	Name string
	// SpineMbit is the rate from a leaf to each spine; default 250.
	SpineMbit int
	// HostMbit is the link rate of A1 and B1; default that of all spines
	// together, which A2 and B2 always get.
	HostMbit int
	// QueuePackets is the depth of each leaf port's queue, in full packets; default 100.
	QueuePackets int
	// Unshaped leaves out all rate limits and queues, whatever the other fields
	// say. The links are then as fast as the processor.
	Unshaped bool
	// FlowLabels adds IPv6, for which the leaves also hash the flow label. Linux
	// gives a TCP connection a new label, and so a new path, after a timeout. A Link
	// and the DSCP queues apply only to IPv4.
	FlowLabels bool
	// MTU is that of every link; default 1500.
	MTU int
	// DSCPQueuePackets, if set, gives each leaf port a second queue of that depth
	// for packets marked with DSCP. It is served 1:4 against the main queue.
	DSCPQueuePackets int
	// Link, if set, joins the racks in place of the spines. It works only as
	// long as this process lives.
	Link *Link
	// BackgroundCC is the congestion control of TCP on A2 and B2; default cubic,
	// which A1 and B1 always use.
	BackgroundCC string
}

// DSCP is the code point that selects the second queue.
const DSCP = 40

// WithDefaults returns c with its defaults filled in.
func (c Config) WithDefaults() Config {
	c.SpineMbit = cmp.Or(c.SpineMbit, 250)
	c.HostMbit = cmp.Or(c.HostMbit, Spines*c.SpineMbit)
	c.QueuePackets = cmp.Or(c.QueuePackets, 100)
	c.MTU = cmp.Or(c.MTU, 1500)
	c.BackgroundCC = cmp.Or(c.BackgroundCC, DefaultCC)
	return c
}

// DefaultCC is the congestion control of the hosts' TCP.
const DefaultCC = "cubic"

// Validate returns the first thing that is wrong with c on any machine.
func (c Config) Validate() error {
	switch {
	case min(c.SpineMbit, c.HostMbit, c.QueuePackets, c.MTU, c.DSCPQueuePackets) < 0:
		return errors.New("fabric: rates, queue depths and MTU must not be negative")
	case c.BackgroundCC != "" && !validName.MatchString(c.BackgroundCC):
		return fmt.Errorf("%q is not the name of a congestion control", c.BackgroundCC)
	case c.Link != nil:
		return c.Link.Validate()
	}
	return nil
}

// A Fabric is a set of namespaces. They outlive the process unless it calls Close.
type Fabric struct {
	name     string
	stopLink func() error // nil unless this process forwards a Link
}

// Up builds a fabric whose hosts have the kernel's usual timers. If it
// fails, it leaves nothing behind.
func Up(ctx context.Context, cfg Config) (*Fabric, error) {
	cfg = cfg.WithDefaults()
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if err := errors.Join(Check(), CheckCC(cfg.BackgroundCC)); err != nil {
		return nil, err
	}
	f, err := create(ctx, cfg.Name, plan(cfg))
	if err != nil || cfg.Link == nil {
		return f, err
	}
	if err := f.startLink(*cfg.Link); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// UpLoopback builds only A1, with nothing but a loopback interface of MTU 1500.
func UpLoopback(ctx context.Context) (*Fabric, error) {
	if err := CheckLoopback(); err != nil {
		return nil, err
	}
	return create(ctx, "", []*node{newNode(string(A1), 1500)})
}

// Open returns the fabric that an earlier Up built under that name.
func Open(name string) (*Fabric, error) {
	f := &Fabric{name: name}
	if err := CheckName(name); err != nil {
		return nil, err
	}
	if len(f.existing()) == 0 {
		return nil, fmt.Errorf("no fabric named %q is up", name)
	}
	return f, nil
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)

// CheckName reports whether name can be that of a fabric.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("fabric name %q: use up to 64 letters, digits, '-' and '_'", name)
	}
	return nil
}

func create(ctx context.Context, name string, nodes []*node) (*Fabric, error) {
	f := &Fabric{name: cmp.Or(name, "cb-"+strings.ToLower(rand.Text()[:8]))}
	if err := CheckName(f.name); err != nil {
		return nil, err
	}
	if len(f.existing()) > 0 {
		return nil, fmt.Errorf("a fabric named %q is already up", f.name)
	}
	if err := f.build(ctx, nodes); err != nil {
		return nil, errors.Join(fmt.Errorf("building the fabric: %w", err), f.Close())
	}
	return f, nil
}

// Close removes the namespaces. It does not end processes that run in them.
func (f *Fabric) Close() error {
	var s script
	for _, ns := range f.existing() {
		s.add("netns del %s", ns)
	}
	var err error
	if f.stopLink != nil {
		err = f.stopLink()
	}
	return errors.Join(err, s.run("ip", "-force", "-batch", "-"))
}

// Namespace returns the name that `ip netns exec` knows the host by.
func (f *Fabric) Namespace(h Host) string { return f.namespace(string(h)) }

func (f *Fabric) namespace(node string) string { return f.name + "-" + node }

// Command is exec.CommandContext on a host.
func (f *Fabric) Command(ctx context.Context, h Host, name string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "ip", append([]string{"netns", "exec", f.Namespace(h), name}, args...)...)
}

// Do calls fn on a thread that is on the host, and waits for it. Sockets that fn
// opens stay on the host; those that other goroutines open are not on it. A
// CloudBurst dialer opens sockets in the background, so run it with Command.
func (f *Fabric) Do(h Host, fn func() error) error { return inNamespace(f.Namespace(h), fn) }
