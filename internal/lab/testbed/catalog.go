package testbed

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

type spineLoss = [fabric.Spines]float64

var (
	bestBaselines  = []string{"tcp-tuned", "tcp-reroute", "tcp-hedged", "tcp-bbr", "mptcp", "quic"}
	everyTransport = append([]string{"cloudburst", "cloudburst-tls", "tcp"}, bestBaselines...)
	besideTCP      = []string{"cloudburst", "tcp"}
	tunedTCP       = []string{"tcp-tuned"}

	onePercent = spineLoss{1, 1, 1, 1}
)

// withBare adds bare UDP where it runs. It suits only a network that loses nothing.
func withBare(transports ...string) []string {
	if runtime.GOOS != "linux" {
		return transports
	}
	return slices.Concat(transports, []string{"bare-udp"})
}

// downloads returns loops of TCP downloads, each on a new connection and so on a new path.
func downloads(loops int) *workload.Load {
	load := workload.Bulk()
	load.Kind, load.Callers, load.Sizes = workload.Dial, loops, []int{2_500_000}
	return &load
}

// narrowLoad is the default load, slowed to suit a narrow host link.
func narrowLoad() workload.Load {
	load := workload.Default(workload.Raw)
	load.Rate = 100
	return load
}

// smallCalls returns short calls at a rate, with responses of those sizes.
func smallCalls(rate float64, sizes ...int) workload.Load {
	load := workload.Default(workload.Raw)
	load.Rate, load.RequestSize, load.Sizes = rate, 200, sizes
	return load
}

// FabricScenarios returns all groups of the fabric, at full rate.
func FabricScenarios() []Scenario {
	all := slices.Concat(group("fast", fastScenarios()), group("core", coreScenarios()), group("idle", idleScenarios()),
		group("workloads", standardScenarios()), group("sharing", sharingScenarios()),
		group("layers", layerScenarios()), group("paper", paperScenarios()))
	for i := range all {
		s := &all[i]
		if s.Fabric == nil {
			s.Fabric = &fabric.Config{}
		}
		if s.Transports == nil {
			s.Transports = everyTransport
		}
		if s.Baselines == nil {
			s.Baselines = bestBaselines
		}
	}
	return all
}

func group(name string, scenarios []Scenario) []Scenario {
	for i := range scenarios {
		scenarios[i].Group = name
	}
	return scenarios
}

// fastScenarios returns calls on links so fast that the hosts are the latency.
func fastScenarios() []Scenario {
	small, mixed := smallCalls(2000, 100, 300, 1000), smallCalls(2000, 100, 300, 1000, 5000, 20_000)
	all := []Scenario{
		{Name: "fast-small", Title: "Fast network, healthy, small calls", Load: small, Transports: withBare(everyTransport...)},
		{Name: "fast-clean", Title: "Fast network, healthy", Load: mixed, Transports: withBare(everyTransport...)},
		{Name: "fast-loss", Title: "Fast network, 0.1% loss", Load: mixed, Loss: spineLoss{0.1, 0.1, 0.1, 0.1}},
		{Name: "fast-grey", Title: "Fast network, one path drops 2%", Load: mixed, Loss: spineLoss{2}},
	}
	for i := range all {
		all[i].Fabric = &fabric.Config{Unshaped: true}
	}
	return all
}

// idleScenarios returns fleets in which each pair of client and server is idle
// nearly all the time.
func idleScenarios() []Scenario {
	const servers, clients = 200, 100
	rivals := []string{"cloudburst", "tcp-tuned", "tcp-reroute", "tcp-hedged", "quic"}
	clean := Scenario{Name: "idle-clean", Title: "Rare calls to many servers",
		Load: smallCalls(50, 1000, 5000, 20_000), FixedRate: true, Listeners: servers, Transports: withBare(rivals...)}
	clean.Load.Callers = servers
	hole := clean
	hole.Name, hole.Title, hole.Loss, hole.Transports = "idle-hole", "Rare calls, and one of four paths dies", spineLoss{100}, rivals
	fleet := Scenario{Name: "idle-fleet", Title: "Rare calls from many clients",
		Load: smallCalls(300, 8000), Cold: true, Fabric: &fabric.Config{Unshaped: true}, Transports: withBare(rivals...)}
	fleet.Load.Callers, fleet.Load.RequestSize = clients, 2000
	return []Scenario{clean, hole, fleet}
}

// standardScenarios returns the workloads W3 and W4, healthy and with a grey spine.
// On shaped links their payload is half of what the spines carry. The unshaped
// fabric has no such rate, so there they get one that two cores can forward.
func standardScenarios() (all []Scenario) {
	halfLoad := float64(fabric.Spines*fabric.Config{}.WithDefaults().SpineMbit) * 1e6 / 8 / 2 // bytes a second
	for _, w := range []struct {
		sizes    workload.Distribution
		callers  int
		fastRate float64
	}{{workload.W3, 128, 2000}, {workload.W4, 32, 200}} {
		slow := smallCalls(halfLoad / w.sizes.Mean())
		slow.Distribution, slow.Callers, slow.Timeout = &w.sizes, w.callers, 4*time.Second
		fast := slow
		fast.Rate = w.fastRate
		name, title := strings.ToLower(w.sizes.Name), w.sizes.Name
		all = append(all,
			Scenario{Name: name + "-fast", Title: title + ", fast network", Load: fast, Fabric: &fabric.Config{Unshaped: true}},
			Scenario{Name: name + "-fast-grey", Title: title + ", fast network, one path drops 2%", Load: fast,
				Fabric: &fabric.Config{Unshaped: true}, Loss: spineLoss{2}},
			Scenario{Name: name + "-clean", Title: title + " at half load", Load: slow},
			Scenario{Name: name + "-grey", Title: title + " at half load, one path drops 10%", Load: slow, Loss: spineLoss{10}})
	}
	return all
}

func coreScenarios() []Scenario {
	raw := workload.Default(workload.Raw)
	return []Scenario{
		{Name: "clean", Title: "Slow links, healthy", Load: raw},
		{Name: "loss", Title: "1% loss", Load: raw, Loss: onePercent},
		{Name: "loss-5", Title: "5% loss", Load: raw, Loss: spineLoss{5, 5, 5, 5}},
		{Name: "loss-20", Title: "20% loss", Load: raw, Loss: spineLoss{20, 20, 20, 20}},
		{Name: "grey", Title: "Slow links, one path drops 10%", Load: raw, Loss: spineLoss{10}},
		{Name: "blackhole", Title: "One of four paths dies", Load: raw, Loss: spineLoss{100}},
		{Name: "congested", Title: "Slow links, beside others' downloads", Load: raw, Background: downloads(3)},
		{Name: "narrow-loss", Title: "1% loss, slow host links", Load: narrowLoad(), Narrow: true, Loss: onePercent},
		{Name: "narrow-congested", Title: "Beside downloads, slow host links", Load: narrowLoad(), Narrow: true, Background: downloads(3)},
		{Name: "incast", Title: "Many responses at once", Load: workload.Incast()},
		{Name: "bulk", Title: "Large responses", Load: workload.Bulk()},
		{Name: "share", Title: "Large responses beside downloads", Load: workload.Bulk(), Background: downloads(4), Baselines: tunedTCP},
		{Name: "small-loss", Title: "Small calls, 2% loss", Load: smallCalls(500, 100, 400, 700, 1000), FixedRate: true, Loss: spineLoss{2, 2, 2, 2}},
		{Name: "busy-host", Title: "1% loss, busy processors", Load: raw, Loss: onePercent, Spinners: 2 * runtime.NumCPU()},
		{Name: "fan-in", Title: "Many servers answer at once", Load: workload.Incast(), Listeners: workload.Incast().Callers},
		mixedScenario("mixed", "Calls beside the client's own downloads", workload.Raw),
	}
}

// mixedScenario returns short calls beside two downloads of the same client.
func mixedScenario(name, title string, kind workload.Kind) Scenario {
	calls, downloads := smallCalls(500, 200, 1000, 5000, 20_000), workload.Bulk()
	calls.Kind, downloads.Kind, downloads.Callers = kind, kind, 2
	return Scenario{Name: name, Title: title, Load: calls, Downloads: &downloads, Baselines: tunedTCP}
}

// sharingScenarios returns uploads through one bottleneck, beside the kernel's TCP as it comes.
func sharingScenarios() []Scenario {
	uploads := func(size int) workload.Load {
		load := workload.Bulk()
		load.Upload, load.Sizes, load.Timeout = true, []int{size}, time.Minute
		return load
	}
	bystander := smallCalls(20, 1)
	bystander.RequestSize, bystander.Callers, bystander.Timeout = workload.MinRequestSize, 100, 20*time.Second
	const megabyte = 1_000_000
	all := []Scenario{
		{Name: "policer", Title: "Uploads into a policer", Load: uploads(5 << 20),
			Fabric: &fabric.Config{Link: &fabric.Link{Mbit: 10}}},
		{Name: "marking", Title: "Beside TCP in a queue that marks", Load: uploads(megabyte),
			Background: new(uploads(megabyte)), Bystander: &bystander,
			Fabric: &fabric.Config{Link: &fabric.Link{Mbit: 20, QueueBytes: megabyte, MarkBytes: 30_000, RTT: 2 * time.Millisecond}}},
		{Name: "deep-queue", Title: "Uploads into a slow, deep queue", Load: uploads(megabyte), Bystander: &bystander,
			Fabric: &fabric.Config{Link: &fabric.Link{Mbit: 1, QueueBytes: megabyte}}},
	}
	for i := range all {
		all[i].Transports, all[i].Baselines = besideTCP, []string{"tcp", "tcp-tuned"}
	}
	return all
}

func layerScenarios() []Scenario {
	var all []Scenario
	for _, kind := range []workload.Kind{workload.GRPC, workload.HTTP} {
		s, name := Scenario{Load: workload.Default(kind), Baselines: tunedTCP}, "HTTP"
		if kind == workload.GRPC { // it has TLS on every transport
			s.Transports, name = append([]string{"cloudburst", "tcp"}, bestBaselines...), "gRPC"
		}
		lossy, congested := s, s
		lossy.Name, lossy.Title, lossy.Loss = string(kind)+"-loss", name+", 1% loss", onePercent
		congested.Name, congested.Title, congested.Background = string(kind)+"-congested", name+" beside downloads", downloads(3)
		all = append(all, lossy, congested)
	}
	mixed := mixedScenario("grpc-mixed", "gRPC calls beside the client's own downloads", workload.GRPC)
	mixed.Transports = []string{"cloudburst-pool", "cloudburst", "tcp-pool", "tcp-tuned"}
	return append(all, mixed,
		Scenario{Name: "yamux-loss", Title: "yamux, 1% loss", Load: workload.Default(workload.Yamux), Loss: onePercent},
		Scenario{Name: "dial-loss", Title: "New connections, 1% loss", Load: workload.Default(workload.Dial), Loss: onePercent})
}

// paperScenarios returns the paper's testbed experiments. Its hosts have the
// rate of one spine, and its switches a small queue for CloudBurst.
func paperScenarios() []Scenario {
	twoQueues := func() *fabric.Config { return &fabric.Config{DSCPQueuePackets: 10} }
	all := []Scenario{{
		Name: "variants", Title: "Burst mode and its variants",
		Fabric: twoQueues(), Narrow: true, Load: narrowLoad(), Background: downloads(4),
		Transports: []string{"burst-a", "burst-b", "burst-c", "burst", "cloudburst", "tcp-tuned"}, Baselines: tunedTCP,
	}}
	for dead := range fabric.Spines {
		s := Scenario{
			Name: fmt.Sprintf("failures-%d", dead), Title: fmt.Sprintf("%d of four paths dead", dead),
			Fabric: twoQueues(), Narrow: true, Load: narrowLoad(),
			Transports: []string{"burst", "cloudburst", "tcp-tuned"}, Baselines: tunedTCP,
		}
		for spine := range dead {
			s.Loss[spine] = 100
		}
		all = append(all, s)
	}
	// The spines together are the paper's 1 Gbit/s bottleneck, which the
	// background keeps full and of which the small queue is due a fifth.
	for _, mbit := range []int{100, 142, 214, 256, 285} {
		load := workload.Default(workload.Messages)
		total := 0
		for _, size := range load.Sizes {
			total += size
		}
		load.Rate = float64(mbit) * 1e6 / 8 / (float64(total) / float64(len(load.Sizes)))
		load.Callers, load.Timeout = 32, 10*time.Millisecond
		all = append(all, Scenario{
			Name: fmt.Sprintf("friendliness-%d", mbit), Title: fmt.Sprintf("Messages at %.0f%% of the spines' rate", float64(mbit)/10),
			Fabric: twoQueues(), Load: load, Background: downloads(12),
			Transports: []string{"burst", "cloudburst"},
		})
	}
	return all
}
