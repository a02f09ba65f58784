package testbed

import (
	"fmt"
	"slices"

	"github.com/cloudburst/cloudburst/internal/lab/testbed/workload"
)

// LoopbackScenarios returns the groups "core", "layers" and "footprint".
func LoopbackScenarios() []Scenario {
	scenario := func(name string, kind workload.Kind, callers, request, response int) Scenario {
		load := workload.Bulk()
		load.Kind, load.Callers, load.RequestSize, load.Sizes = kind, callers, request, []int{response}
		title := fmt.Sprintf("%s: %d × %d bytes", kind, callers, response)
		return Scenario{Name: name, Title: title, Load: load, Transports: withBare(besideTCP...)}
	}
	var footprint []Scenario
	for _, n := range []int{1000, 10_000} {
		s := scenario(fmt.Sprintf("servers-%d", n), workload.Raw, n, 100, 200)
		s.Title, s.Addresses, s.Load.Rate = fmt.Sprintf("%d servers", n), n, 5000
		s.Transports = besideTCP
		footprint = append(footprint, s)
	}
	warm := scenario("dial", workload.Dial, 3, 64, 1_000_000)
	warm.Title, warm.Load.Rounds = "New connections", true
	warm.Transports = besideTCP
	cold := warm
	cold.Name, cold.Title, cold.Cold = "dial-cold", "New connections of new dialers", true
	return slices.Concat(
		group("core", []Scenario{
			scenario("many-small", workload.Raw, 256, 100, 200),
			scenario("many-medium", workload.Raw, 64, 200, 20_000),
			scenario("message", workload.Raw, 1, 64, 93_000),
			scenario("bulk", workload.Raw, 1, 1500, 4_000_000),
			scenario("echo", workload.Raw, 1, 64, 64),
		}),
		group("layers", []Scenario{
			scenario("http", workload.HTTP, 256, 100, 200),
			scenario("grpc", workload.GRPC, 256, 100, 200),
			scenario("grpc-medium", workload.GRPC, 32, 200, 5000),
			scenario("dial-medium", workload.Dial, 4, 200, 5000),
		}),
		group("footprint", append(footprint, warm, cold)))
}
