package main

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/cloudburst/cloudburst/internal/lab/testbed"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
)

// fabricFlags change a scenario's network.
type fabricFlags struct {
	cmd  *cobra.Command
	cfg  fabric.Config
	loss float64
}

func (f *fabricFlags) register(cmd *cobra.Command) {
	f.cmd = cmd
	set := cmd.Flags()
	set.IntVar(&f.cfg.SpineMbit, "spine-rate", 0, "rate of each spine in `Mbit/s` (full rate is 250)")
	set.IntVar(&f.cfg.HostMbit, "host-rate", 0, "link rate of the hosts under test in `Mbit/s` (default: all spines together; one if narrow)")
	set.IntVar(&f.cfg.QueuePackets, "queue", 0, "depth of each switch queue in `packets` (default 100)")
	set.IntVar(&f.cfg.DSCPQueuePackets, "dscp-queue", 0, fmt.Sprintf("depth of a separate queue for DSCP %d in `packets`; 0 is none", fabric.DSCP))
	set.BoolVar(&f.cfg.Unshaped, "unshaped", false, "no rate limits or queues: the links are as fast as the processor")
	set.Float64Var(&f.loss, "loss", 0, "`percent` of packets that the lossy spines drop; all spines if none is lossy")
}

func (f *fabricFlags) apply(s *testbed.Scenario) error {
	cfg := *s.Fabric
	if f.cmd.Flags().Changed("unshaped") {
		cfg.Unshaped = f.cfg.Unshaped
	}
	for _, flag := range []struct {
		name         string
		value, least int
		field        *int
	}{
		{"spine-rate", f.cfg.SpineMbit, 1, &cfg.SpineMbit},
		{"host-rate", f.cfg.HostMbit, 1, &cfg.HostMbit},
		{"queue", f.cfg.QueuePackets, 1, &cfg.QueuePackets},
		{"dscp-queue", f.cfg.DSCPQueuePackets, 0, &cfg.DSCPQueuePackets},
	} {
		const most = 1_000_000
		if !f.cmd.Flags().Changed(flag.name) {
			continue
		}
		if flag.value < flag.least || flag.value > most {
			return usagef("--%s must be between %d and %d", flag.name, flag.least, most)
		}
		if cfg.Unshaped {
			return usagef("--%s does not apply to an unshaped fabric, such as that of the group fast", flag.name)
		}
		*flag.field = flag.value
	}
	s.Fabric = &cfg
	if !(f.loss >= 0 && f.loss <= 100) {
		return usagef("--loss must be between 0 and 100")
	}
	if f.cmd.Flags().Changed("loss") {
		s.SetLoss(f.loss)
	}
	return nil
}

// sharingFlags change the bottleneck of a scenario that has one, and the neighbours' TCP.
type sharingFlags struct {
	link fabric.Link
	cc   string
}

func (f *sharingFlags) register(cmd *cobra.Command) {
	set := cmd.Flags()
	set.Float64Var(&f.link.Mbit, "link-rate", 0, "sharing group: rate of the link or the policer in `Mbit/s`")
	set.IntVar(&f.link.QueueBytes, "link-queue", 0, "sharing group: depth of the link's queue in `bytes`; 0 makes it a policer")
	set.IntVar(&f.link.MarkBytes, "link-mark", 0, "sharing group: backlog in `bytes` above which the link marks; 0 is never")
	set.DurationVar(&f.link.RTT, "link-rtt", 0, "sharing group: round trip of the empty link")
	set.StringVar(&f.cc, "background-cc", fabric.DefaultCC, "congestion control of the background flows: any `name` that the kernel has, such as bbr or dctcp")
}

func (f *sharingFlags) apply(cmd *cobra.Command, s *testbed.Scenario) error {
	changed := cmd.Flags().Changed
	s.Fabric.BackgroundCC = f.cc
	if s.Fabric.Link == nil {
		if changed("link-rate") || changed("link-queue") || changed("link-mark") || changed("link-rtt") {
			return usagef("the --link flags are for the group sharing; %s has spines", s.Name)
		}
		return nil
	}
	link := *s.Fabric.Link
	if changed("link-rate") {
		if slower := link.Mbit / f.link.Mbit; slower > 1 && !changed("timeout") && f.link.Validate() == nil {
			s.Load.Timeout = time.Duration(float64(s.Load.Timeout) * slower)
		}
		link.Mbit = f.link.Mbit
	}
	if changed("link-queue") {
		link.QueueBytes = f.link.QueueBytes
	}
	if changed("link-mark") {
		link.MarkBytes = f.link.MarkBytes
	}
	if changed("link-rtt") {
		link.RTT = f.link.RTT
	}
	s.Fabric.Link = &link
	return nil
}

func newBenchFabricCommand() *cobra.Command {
	var network fabricFlags
	var sharing sharingFlags
	var slowdown int
	flags := benchFlags{all: testbed.FabricScenarios()}
	cmd := &cobra.Command{
		Use:   "fabric",
		Short: "Measure on a leaf-spine fabric of network namespaces (Linux, root)",
		Long: `Build a fabric of two leaves and four spines in network namespaces, measure on it
with client and server as separate processes, and remove it. It needs Linux, root,
iproute2, nftables and ethtool.

It picks rates that this machine can forward, unless --slowdown, --spine-rate or
--host-rate is given. A run during which the machine was saturated is repeated,
and marked if that does not help.

Transports: cloudburst, cloudburst-tls, tcp, tcp-tls, tcp-tuned, tcp-reroute,
tcp-hedged, tcp-bbr, mptcp and quic; cloudburst-pool and tcp-pool, for gRPC;
bare-udp, the limit on a healthy network; and burst, the published design, with
its variants burst-a, burst-b and burst-c.`,
		Example: `  sudo cloudburst bench fabric -s fast,congested --plot tail.png
  sudo cloudburst bench fabric -s loss --loss 5 --workload grpc -t cloudburst,tcp-tuned
  sudo cloudburst bench fabric -s marking --background-cc bbr --json marking.json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			changed := cmd.Flags().Changed
			if changed("slowdown") && (slowdown < 1 || slowdown > testbed.MaxSlowdown) {
				return usagef("--slowdown must be between 1 and %d", testbed.MaxSlowdown)
			}
			return flags.run(cmd, func() (testbed.Network, error) {
				if err := errors.Join(fabric.Check(), fabric.CheckCC(sharing.cc)); err != nil {
					return nil, err
				}
				chosen, _ := flags.choose(cmd) // it has succeeded before
				if slices.ContainsFunc(chosen, testbed.Scenario.Scales) && !changed("slowdown") && !changed("spine-rate") && !changed("host-rate") {
					factor, err := pickSlowdown(cmd)
					if err != nil {
						return nil, err
					}
					flags.fit = func(s *testbed.Scenario) { s.SlowDown(factor) }
				}
				return flags.local()
			})
		},
	}
	flags.adjust = func(s *testbed.Scenario) error {
		if err := network.apply(s); err != nil {
			return err
		}
		return sharing.apply(cmd, s)
	}
	flags.scale = func(s *testbed.Scenario) { s.SlowDown(max(1, slowdown)) }
	flags.register(cmd, "core", 5*time.Second, 3)
	flags.registerLocal(cmd)
	network.register(cmd)
	cmd.Flags().IntVar(&slowdown, "slowdown", 0, "divide all rates, and multiply timeouts, by this `factor` (default: what the machine needs)")
	sharing.register(cmd)
	cmd.AddCommand(newFabricUpCommand(), newFabricDownCommand())
	return cmd
}

// pickSlowdown measures the machine, and tells the user what follows from that.
func pickSlowdown(cmd *cobra.Command) (int, error) {
	cost, err := fabric.PacketCost(cmd.Context())
	if err != nil {
		return 0, err
	}
	factor := testbed.Slowdown(cost, runtime.NumCPU())
	s := testbed.Scenario{Fabric: &fabric.Config{}}
	s.SlowDown(factor)
	cfg := s.Fabric.WithDefaults()
	fmt.Fprintf(cmd.ErrOrStderr(), "Forwarding a packet takes %.1f µs on one of %d cores, so spines get %d Mbit/s and hosts %d, with load in proportion. --slowdown %d fixes that.\n",
		cost.Seconds()*1e6, runtime.NumCPU(), cfg.SpineMbit, cfg.HostMbit, factor)
	return factor, nil
}

// A fabricName is the value of --name.
type fabricName string

func (n *fabricName) register(cmd *cobra.Command) {
	*n = "cloudburst"
	cmd.Flags().Var(n, "name", "prefix of the namespaces")
}

func (n *fabricName) String() string { return string(*n) }
func (n *fabricName) Type() string   { return "string" }

func (n *fabricName) Set(name string) error {
	*n = fabricName(name)
	return fabric.CheckName(name)
}

func newFabricUpCommand() *cobra.Command {
	var network fabricFlags
	var name fabricName
	var tuned bool
	cmd := &cobra.Command{
		Use:   "up",
		Short: "Build a fabric and leave it up for other programs",
		Long: `Build a fabric that stays until 'bench fabric down', and print the namespace and
address of each host. Traffic between an a host and a b host crosses the spines.`,
		Example: `  sudo cloudburst bench fabric up --loss 1
  sudo ip netns exec cloudburst-a1 ping 10.77.2.2
  sudo cloudburst bench fabric down`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s := testbed.Scenario{Fabric: &fabric.Config{Name: string(name)}}
			if err := network.apply(&s); err != nil {
				return err
			}
			f, err := fabric.Up(cmd.Context(), *s.Fabric)
			if err != nil {
				return err
			}
			hosts := []fabric.Host{fabric.A1, fabric.A2, fabric.B1, fabric.B2}
			if err = f.DropAll(network.loss); err == nil && tuned {
				err = f.TuneTCP(hosts...)
			}
			if err != nil {
				return errors.Join(err, f.Close())
			}
			for _, h := range hosts {
				fmt.Fprintln(cmd.OutOrStdout(), f.Namespace(h), h.Addr())
			}
			return nil
		},
	}
	name.register(cmd)
	network.register(cmd)
	cmd.Flags().BoolVar(&tuned, "tuned-tcp", false, fmt.Sprintf("give TCP a minimum retransmission timeout of %v", fabric.TunedMinRTO))
	return cmd
}

func newFabricDownCommand() *cobra.Command {
	var name fabricName
	cmd := &cobra.Command{
		Use:   "down",
		Short: "Remove a fabric that was left up",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if err := fabric.CheckLoopback(); err != nil {
				return err
			}
			f, err := fabric.Open(string(name))
			if err != nil {
				return err
			}
			return f.Close()
		},
	}
	name.register(cmd)
	return cmd
}
