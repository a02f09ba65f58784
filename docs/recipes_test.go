package docs_test

import (
	"context"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/cloudburst/cloudburst"
	cbprom "github.com/cloudburst/cloudburst/adapters/prometheus"
)

// freshRegistry stands in for a new process, whose default registry is empty.
func freshRegistry(t *testing.T) *prometheus.Registry {
	t.Helper()
	old, registry := prometheus.DefaultRegisterer, prometheus.NewRegistry()
	prometheus.DefaultRegisterer = registry
	t.Cleanup(func() { prometheus.DefaultRegisterer = old })
	return registry
}

// The README's server is stopped during a call. The call finishes, and both ends shut down cleanly.
func TestProductionExample(t *testing.T) {
	registry := freshRegistry(t)
	free, err := (&cloudburst.ListenConfig{Config: config}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	address := free.Addr().String()
	require.NoError(t, free.Close())

	running, stop := context.WithCancel(t.Context())
	defer stop()
	server := grpc.NewServer(grpc.UnaryInterceptor(
		func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
			stop()
			assert.Eventually(t, func() bool { return refusesTCP(ctx, address) }, time.Minute, time.Millisecond)
			return handler(ctx, req)
		}))
	healthpb.RegisterHealthServer(server, health.NewServer())
	served := make(chan error, 1)
	go func() { served <- serve(running, server, address) }()

	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	require.NoError(t, call(address, grpc.WithTransportCredentials(insecure.NewCredentials()), func(conn *grpc.ClientConn) error {
		_, err := healthpb.NewHealthClient(conn).Check(ctx, new(healthpb.HealthCheckRequest), grpc.WaitForReady(true))
		return err
	}))
	require.NoError(t, <-served)

	families, err := registry.Gather()
	require.NoError(t, err)
	opened := make(map[string]float64)
	for _, family := range families {
		if family.GetName() == "cloudburst_connections_opened_total" {
			for _, m := range family.GetMetric() {
				opened[m.GetLabel()[0].GetValue()] += m.GetCounter().GetValue()
			}
		}
	}
	assert.Positive(t, opened["client"])
	assert.Positive(t, opened["server"])
}

func refusesTCP(ctx context.Context, address string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		conn.Close()
	}
	return err != nil
}

func TestMetricsAreListedAndAlertsUseThem(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(cbprom.NewCollector("client", new(cloudburst.Dialer)))
	families, err := registry.Gather()
	require.NoError(t, err)

	page := read(t, "monitoring.md")
	var names []string
	for _, family := range families {
		names = append(names, family.GetName())
		listed := strings.Contains(page, "`"+strings.TrimPrefix(family.GetName(), "cloudburst_")+"`")
		assert.True(t, listed, "monitoring.md does not list %s", family.GetName())
	}
	used := regexp.MustCompile(`cloudburst_\w+`).FindAllString(page, -1)
	require.NotEmpty(t, used)
	for _, name := range used {
		assert.Contains(t, names, strings.TrimSuffix(name, "_bucket"))
	}
}
