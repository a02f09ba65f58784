// Package testbed measures CloudBurst beside its peers: on a fabric of network
// namespaces, on loopback, between two machines, and through a relay.
package testbed

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/report"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// A Scenario is a network, a load, and the transports to measure under them.
type Scenario struct {
	Name, Group string
	Title       string // for a plot

	Load      workload.Load
	Downloads *workload.Load // of the same dialer, and under gRPC of the same client
	FixedRate bool           // the load is light on any fabric, so SlowDown keeps its rate
	Cold      bool           // each connection has a dialer of its own
	Addresses int            // on loopback: the client calls this many servers

	Fabric     *fabric.Config         // nil on other networks, which ignore the rest of this block
	Narrow     bool                   // the hosts under test have the rate of one spine
	Loss       [fabric.Spines]float64 // percent, from the end of the warm-up
	Listeners  int                    // the server has this many, each with its own port
	Spinners   int                    // processes that keep a processor busy
	Background *workload.Load         // TCP between the two other hosts
	Bystander  *workload.Load         // the same, to feel the queues and not to fill them

	Transports []string
	Baselines  []string // of which the best is the yardstick; by default TCP, TLS with TLS
	Verdict    bool     // say whether CloudBurst helps
}

// groupAliases are further names that groups answer to.
var groupAliases = map[string]string{"targets": "core"}

// Select returns the scenarios whose name or group matches a pattern, in the
// order of the patterns.
func Select(all []Scenario, patterns []string) ([]Scenario, error) {
	var chosen []Scenario
	for _, pattern := range patterns {
		found := false
		for _, s := range all {
			match, err := path.Match(pattern, s.Name)
			if err != nil {
				return nil, fmt.Errorf("scenario %q: %w", pattern, err)
			}
			if match || s.Group == cmp.Or(groupAliases[pattern], pattern) {
				found = true
				if !slices.ContainsFunc(chosen, func(c Scenario) bool { return c.Name == s.Name }) {
					chosen = append(chosen, s)
				}
			}
		}
		if !found {
			return nil, fmt.Errorf("unknown scenario %q for this command; --list shows those it has", pattern)
		}
	}
	return chosen, nil
}

// SetLoss changes the loss of the lossy spines. If there is none, it makes all
// live spines lossy.
func (s *Scenario) SetLoss(percent float64) {
	lossy := func(p float64) bool { return p > 0 && p < 100 }
	all := !slices.ContainsFunc(s.Loss[:], lossy)
	for i, p := range s.Loss {
		if lossy(p) || (all && p == 0) {
			s.Loss[i] = percent
		}
	}
}

// SlowDown divides all rates by factor and multiplies the timeouts by it. Queues
// fill as before, but forwarding takes that much less CPU. A scenario with a Link
// is slow already, and an unshaped one is meant to measure the hosts. Both stay as they are.
func (s *Scenario) SlowDown(factor int) {
	if !s.Scales() {
		return
	}
	cfg := *s.Fabric
	cfg.SpineMbit = max(1, cfg.WithDefaults().SpineMbit/factor)
	if cfg.HostMbit > 0 {
		cfg.HostMbit = max(1, cfg.HostMbit/factor)
	}
	s.Fabric = &cfg
	if !s.FixedRate {
		s.Load.Rate /= float64(factor)
	}
	s.Load.Timeout *= time.Duration(factor)
	for _, load := range []**workload.Load{&s.Background, &s.Downloads} {
		if *load != nil {
			*load = new(**load) // other scenarios may share the original
			(*load).Timeout *= time.Duration(factor)
		}
	}
}

// Scales reports whether SlowDown changes a scenario of the fabric.
func (s Scenario) Scales() bool { return s.link() == nil && !s.Fabric.Unshaped }

// bottleneck returns what limits a response that has the network to itself. It is
// zero if that is not known.
func (s Scenario) bottleneck() report.Bottleneck {
	if s.Fabric == nil || !s.Scales() {
		return report.Bottleneck{}
	}
	cfg := s.network()
	return report.Bottleneck{Mbit: float64(min(cfg.HostMbit, fabric.Spines*cfg.SpineMbit)), BurstBytes: cfg.BurstBytes()}
}

// link returns nil unless one link joins the racks.
func (s Scenario) link() *fabric.Link {
	if s.Fabric == nil {
		return nil
	}
	return s.Fabric.Link
}

// Validate returns the first reason why the scenario cannot run.
func (s Scenario) Validate() error {
	if err := s.Load.Validate(); err != nil {
		return err
	}
	if s.Fabric != nil {
		if err := s.Fabric.Validate(); err != nil {
			return err
		}
	}
	_, err := s.specs()
	return err
}

// network returns the fabric to build.
func (s Scenario) network() fabric.Config {
	cfg := s.Fabric.WithDefaults()
	if s.Narrow && s.Fabric.HostMbit == 0 {
		cfg.HostMbit = cfg.SpineMbit
	}
	return cfg
}

// specs returns the transports, set up for the scenario's network and load.
func (s Scenario) specs() ([]transport.Spec, error) {
	var specs []transport.Spec
	for _, name := range s.Transports {
		spec, err := transport.Named(name)
		switch {
		case err != nil:
			return nil, err
		case slices.ContainsFunc(specs, func(other transport.Spec) bool { return other.Name == spec.Name }):
			return nil, fmt.Errorf("transport %s is named twice", name)
		case spec.NeedsFabric() && s.Fabric == nil:
			return nil, fmt.Errorf("transport %s needs hosts that are set up for it, so only `bench fabric` runs it", name)
		case spec.ConnectionPool && s.Load.Kind != workload.GRPC:
			return nil, fmt.Errorf("transport %s is for gRPC, which %s does not use", name, s.Name)
		case s.Load.Kind == workload.Messages && (spec.Protocol != transport.CloudBurst || spec.TLS):
			return nil, fmt.Errorf("transport %s cannot send the messages of %s", name, s.Name)
		}
		spec.Cold = s.Cold
		if s.Load.Kind == workload.GRPC {
			spec.TLS = true
		}
		if spec.Paper {
			cfg := s.network()
			spec.Burst.LinkRate = int64(cfg.HostMbit) * 1e6
			spec.Burst.Ratio = min(1, float64(fabric.Spines*cfg.SpineMbit)/float64(cfg.HostMbit))
		}
		if spec.OwnQueue {
			spec.DSCP = fabric.DSCP
		}
		specs = append(specs, spec)
	}
	return specs, nil
}

// compare adds the ratios of each CloudBurst transport and of bare UDP, and the verdicts.
func (s Scenario) compare(result *report.Scenario, specs []transport.Spec) {
	matters := report.P99
	if s.Load.BackToBack() {
		matters = report.Goodput
	}
	for _, ours := range specs {
		if ours.IsRival() {
			continue
		}
		var listed, alike, others []string
		for _, other := range specs {
			if slices.Contains(s.Baselines, other.Name) {
				listed = append(listed, other.Name)
			} else if other.Protocol == transport.TCP && other.TLS == ours.TLS {
				alike = append(alike, other.Name)
			} else if other.IsRival() {
				others = append(others, other.Name)
			}
		}
		switch {
		case len(listed) > 0:
			result.Compare(ours.Name, listed)
		case len(alike) > 0:
			result.Compare(ours.Name, alike)
		default:
			result.Compare(ours.Name, others)
		}
		if s.Verdict && len(alike) > 0 && ours.Protocol == transport.CloudBurst {
			result.Judge(ours.Name, alike[0], ours.TLS, matters)
		}
	}
}

// Conditions describes the load and the network on one line.
func (s Scenario) Conditions() string {
	parts := []string{s.Load.String()}
	add := func(applies bool, format string, args ...any) {
		if applies {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	if s.Load.Kind == workload.GRPC {
		parts[0] += ", with TLS"
	}
	add(s.Cold, "a new dialer for each connection")
	add(s.Addresses > 0, "%d servers", s.Addresses)
	add(s.Listeners > 0, "%d listeners", s.Listeners)
	if s.Downloads != nil {
		oneClient := s.Load.Kind == workload.GRPC && s.Downloads.Kind == workload.GRPC
		add(oneClient, "%d downloads on the same gRPC client", s.Downloads.Callers)
		add(!oneClient, "%d downloads on the same dialer", s.Downloads.Callers)
	}
	if s.Fabric != nil {
		cfg := s.network()
		add(cfg.Link != nil, "%v", cfg.Link)
		add(cfg.Unshaped, "no rate limits")
		add(s.Scales(), "spines %d and hosts %d Mbit/s, queues %d", cfg.SpineMbit, cfg.HostMbit, cfg.QueuePackets)
		add(cfg.DSCPQueuePackets > 0, "DSCP queues %d", cfg.DSCPQueuePackets)
		if s.Background != nil {
			add(true, "background flows: %d of %s", s.Background.Callers, cfg.BackgroundCC)
		}
	}
	add(s.Loss != spineLoss{}, "spines drop %v%%", s.Loss)
	add(s.Spinners > 0, "%d processes spin", s.Spinners)
	return strings.Join(parts, "; ")
}
