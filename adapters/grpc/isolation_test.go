package cbgrpc_test

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/balancer/pickfirst"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/resolver"

	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
)

// A credentialFunc runs for each call, with that call's context.
type credentialFunc func(context.Context) error

func (credentialFunc) RequireTransportSecurity() bool { return false }
func (f credentialFunc) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	return nil, f(ctx)
}

func TestContextOfAPooledCallDoesNotPoolAnotherClient(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, pooled *memoryRig) {
		plain := newMemoryRig(t)
		s, err := pooled.FullDuplexCall(pooled.ctx, grpc.PerRPCCredentials(credentialFunc(func(ctx context.Context) error {
			watcher := healthpb.NewHealthClient(plain.conn)
			_, first := watcher.Watch(ctx, &healthpb.HealthCheckRequest{})
			_, second := watcher.Watch(ctx, &healthpb.HealthCheckRequest{})
			return errors.Join(first, second)
		})))
		require.NoError(t, err)
		require.EqualValues(t, 1, plain.dials.Load(), "after calls from the credentials")

		plain.ctx = s.Context()
		finish(plain.streams(3)...)
		require.EqualValues(t, 1, plain.dials.Load(), "after calls with the stream's context")
	})
}

// A lockingPolicy is a parent of pick_first that holds one lock in all that it does.
// gRPC's own rls policy holds one while its child picks.
type lockingPolicy struct {
	balancer.ClientConn
	mu sync.Mutex
}

func init() { balancer.Register(new(lockingPolicy)) }

func (*lockingPolicy) Name() string { return "locking" }

func (*lockingPolicy) Build(parent balancer.ClientConn, opts balancer.BuildOptions) balancer.Balancer {
	return balancer.Get(pickfirst.Name).Build(&lockingPolicy{ClientConn: parent}, opts)
}

func (p *lockingPolicy) NewSubConn(addrs []resolver.Address, opts balancer.NewSubConnOptions) (balancer.SubConn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.ClientConn.NewSubConn(addrs, opts) //nolint:staticcheck // there is one address
}

func (p *lockingPolicy) UpdateState(state balancer.State) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state.Picker = lockingPicker{state.Picker, &p.mu}
	p.ClientConn.UpdateState(state)
}

type lockingPicker struct {
	balancer.Picker
	mu *sync.Mutex
}

func (p lockingPicker) Pick(info balancer.PickInfo) (balancer.PickResult, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.Picker.Pick(info)
}

func TestPoolGrowsUnderAPolicyThatPicksWithALockHeld(t *testing.T) {
	b := newBackend(t)
	c := connect(t, resolved(b.address()), cbgrpc.WithConnectionPool(),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"locking": {}}]}`))
	streams := c.streams(2)
	awaitOpen(t, b, 2)
	finish(streams...)
}
