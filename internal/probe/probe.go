// Package probe examines the network paths to a listener, from many source ports.
//
// A listener answers every Hello with a Cookie and keeps no state for it, so each
// source port can time and count its own round trips. The package speaks the wire
// itself and runs no engine, whose work is to hide the faults that it looks for.
package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/framing"
)

// Options say how to probe. Start from [Defaults].
type Options struct {
	Ports   int           // source ports
	Count   int           // timed Hellos from each
	Rate    int           // most packets a second, from all ports; a jumbo packet counts as several
	Size    int           // UDP payload of a timed Hello, in bytes
	DSCP    int           // 0 to 63
	Timeout time.Duration // after which a Hello is lost
	MaxLoss float64       // percent of all Hellos that a healthy network may lose
}

// Defaults returns options that take about five seconds. 32 ports miss one of
// four spines in a given direction once in 10,000 runs, and one of sixteen once in 8.
func Defaults() Options {
	return Options{Ports: 32, Count: 200, Rate: 2000, Size: framing.HelloSize, Timeout: time.Second, MaxLoss: 1}
}

// Validate returns an error that starts with the name of the first bad option.
func (o Options) Validate() error {
	for _, r := range []struct {
		name             string
		value, low, high int
	}{
		{"ports", o.Ports, 1, 256},
		{"count", o.Count, 20, 5000},
		{"rate", o.Rate, 1, 20_000},
		{"size", o.Size, framing.HelloSize, basePayload},
		{"dscp", o.DSCP, 0, 63},
	} {
		if r.value < r.low || r.value > r.high {
			return fmt.Errorf("%s must be between %d and %d", r.name, r.low, r.high)
		}
	}
	if o.Timeout < time.Millisecond || o.Timeout > time.Minute {
		return errors.New("timeout must be between 1ms and 1m")
	}
	if !(o.MaxLoss >= 0 && o.MaxLoss <= 100) {
		return errors.New("max-loss must be between 0 and 100")
	}
	return nil
}

// firstHellos is how many Hellos each port sends before a silent target is given up.
const firstHellos = 3

// Run probes one address. A target that does not answer gives a report, too.
func Run(ctx context.Context, target netip.AddrPort, opts Options) (*Report, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	target = netip.AddrPortFrom(target.Addr().Unmap(), target.Port())
	if a := target.Addr(); !a.IsGlobalUnicast() && !a.IsLoopback() && !a.IsLinkLocalUnicast() || target.Port() == 0 {
		return nil, fmt.Errorf("%v is not the address and port of one host", target)
	}
	p, err := open(ctx, target, opts)
	if err != nil {
		return nil, err
	}
	defer p.poller.Close()
	return p.run()
}

func (p *prober) run() (*Report, error) {
	if p.reachable() {
		p.measure()
		p.trySizes()
		p.tryECT()
		p.askForEchoes()
		p.settle(p.opts.Timeout)
	}
	if p.err != nil {
		return nil, p.err
	}
	return p.report(), nil
}

// reachable reports whether anything answers. Its Hellos are not timed, because they
// may wait for address resolution along the way.
func (p *prober) reachable() bool {
	for range firstHellos {
		for _, port := range p.ports {
			p.hello(port, framing.HelloSize, notECT)
		}
	}
	p.waitUntil(p.now()+p.opts.Timeout, func() bool { return p.answers > 0 || p.allRefused() })
	p.settle(p.usualWait())
	return p.answers > 0
}

// measure sends the timed Hellos. Each round takes the ports in a new order, so
// that a passing fault, a busy host or a policer's rhythm treats them all alike.
func (p *prober) measure() {
	for range p.opts.Count {
		for _, port := range p.shuffled() {
			port.timed = append(port.timed, p.hello(port, p.opts.Size, notECT))
		}
	}
	p.settle(p.usualWait())
}
