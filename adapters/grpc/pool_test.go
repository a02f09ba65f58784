package cbgrpc_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	_ "google.golang.org/grpc/balancer/leastrequest"
	_ "google.golang.org/grpc/balancer/ringhash"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
	"github.com/cloudburst/cloudburst/adapters/grpc/internal/connpool"
	"github.com/cloudburst/cloudburst/internal/lab/testcert"
)

// patientPool is WithConnectionPool for tests in real time, where a loaded machine
// can make any dial slow.
var patientPool = grpc.WithStatsHandler(&connpool.Option{DialWait: time.Hour})

// holdDownloads starts n calls whose replies block their connections. The result
// lets them go on, and checks them.
func holdDownloads(c *client, b *backend, n int) (finish func()) {
	b.holding.Store(true)
	replies := make(chan *pb.SimpleResponse, n)
	for range n {
		go func() {
			reply, err := c.UnaryCall(c.ctx, &pb.SimpleRequest{ResponseSize: largeReply})
			assert.NoError(c, err)
			replies <- reply
		}()
	}
	for range n {
		select {
		case <-b.held:
		case <-time.After(patience):
			require.FailNow(c, "a download has no connection of its own")
		}
	}
	return func() {
		b.release()
		for range n {
			requirePayload(c.T, largeReply, (<-replies).GetPayload())
		}
	}
}

func TestSmallCallsPassLargeRepliesUnderEachPolicy(t *testing.T) {
	for _, policy := range []string{
		`"pick_first": {"shuffleAddressList": true}`,
		`"round_robin": {}`,
		`"least_request_experimental": {}`,
		`"ring_hash_experimental": {"requestHashHeader": "key"}`,
	} {
		t.Run(policy, func(t *testing.T) {
			b := newBackend(t)
			c := connect(t, resolved(b.address()), patientPool,
				grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{`+policy+`}]}`))
			c.ctx = metadata.AppendToOutgoingContext(c.ctx, "key", "value")
			finishDownloads := holdDownloads(c, b, 3)
			for range 10 {
				c.call()
			}
			require.EqualValues(t, 4, b.accepted.Load(), "the small calls reuse one connection")
			finishDownloads()
		})
	}
}

// This fails if package grpc is initialized before package connpool.
func TestPoolWorksWithoutAServiceConfig(t *testing.T) {
	b := newBackend(t)
	c := connect(t, resolved(b.address()), patientPool)
	finish(c.streams(2)...)
	require.EqualValues(t, 2, b.accepted.Load())
}

func TestWithoutThePoolSmallCallsWait(t *testing.T) {
	b := newBackend(t)
	c := connect(t, resolved(b.address()))
	finishDownloads := holdDownloads(c, b, 1)
	ctx, cancel := context.WithTimeout(c.ctx, 100*time.Millisecond)
	defer cancel()
	_, err := c.UnaryCall(ctx, &pb.SimpleRequest{})
	require.Equal(t, codes.DeadlineExceeded, status.Code(err))
	require.EqualValues(t, 1, b.accepted.Load())
	finishDownloads()
}

type token string

func (token) RequireTransportSecurity() bool { return true }
func (t token) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"token": string(t)}, nil
}

func TestPoolKeepsCredentials(t *testing.T) {
	certs, err := testcert.New()
	require.NoError(t, err)
	b := newBackend(t, grpc.Creds(credentials.NewTLS(certs.ServerConfig())),
		grpc.UnaryInterceptor(func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			assert.Equal(t, []string{"secret"}, metadata.ValueFromIncomingContext(ctx, "token"))
			return next(ctx, in)
		}))
	c := connect(t, resolved(b.address()), patientPool, grpc.WithAuthority(testcert.ServerName),
		grpc.WithTransportCredentials(credentials.NewTLS(certs.ClientConfig())), grpc.WithPerRPCCredentials(token("secret")))
	finishDownloads := holdDownloads(c, b, 2)
	require.Equal(t, "tls", c.call().AuthInfo.AuthType())
	finishDownloads()
}

func TestPoolKeepsThePolicysChoiceOfBackend(t *testing.T) {
	one, two := newBackend(t), newBackend(t)
	c := connect(t, resolved(one.address(), two.address()), grpc.WithDefaultServiceConfig(roundRobin), patientPool)
	c.awaitAll(2)
	streams := c.streams(6)
	require.Equal(t, [2]int32{3, 3}, [2]int32{one.accepted.Load(), two.accepted.Load()})
	finish(streams...)
}

func TestPoolFollowsTheResolver(t *testing.T) {
	old, next := newBackend(t), newBackend(t)
	c := connect(t, resolved(old.address()), patientPool)
	streams := c.streams(3)

	// The resolver also brings a service config, which changes the policy.
	state := resolved(next.address())
	state.ServiceConfig = c.resolver.CC().ParseServiceConfig(roundRobin)
	c.resolver.UpdateState(state)
	c.awaitOnly(next)
	finish(streams...)
	awaitOpen(t, old, 0)

	streams = c.streams(3)
	require.EqualValues(t, 3, next.accepted.Load())
	c.resolver.UpdateState(resolved(old.address()))
	c.awaitOnly(old)
	finish(streams...)
	awaitOpen(t, next, 0)
}

func TestPoolObeysHealthChecks(t *testing.T) {
	sick, well := newBackend(t), newBackend(t)
	c := connect(t, resolved(sick.address(), well.address()), patientPool,
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}}`))
	c.awaitAll(2)
	finish(c.streams(4)...)
	require.EqualValues(t, 2, sick.accepted.Load(), "the health check does not count as a call")

	sick.health.SetServingStatus("", healthpb.HealthCheckResponse_NOT_SERVING)
	c.awaitOnly(well)
	streams := c.streams(4)
	for _, s := range streams {
		require.Equal(t, well.address(), s.peer().Addr.String())
	}
	sick.health.SetServingStatus("", healthpb.HealthCheckResponse_SERVING)
	c.awaitAll(2)
	finish(streams...)
}

func TestPooledCallsOutlastGracefulStop(t *testing.T) {
	stopping, other := newBackend(t), newBackend(t)
	c := connect(t, resolved(stopping.address(), other.address()), patientPool, grpc.WithDefaultServiceConfig(roundRobin))
	c.awaitAll(2)
	streams := c.streams(8)
	finish(streams[:2]...) // each pool now has an idle connection too

	var wg sync.WaitGroup
	wg.Go(stopping.server.GracefulStop)
	c.awaitOnly(other) // and no call fails meanwhile
	finish(streams[2:]...)
	wg.Wait()
	require.Zero(t, stopping.open.Load())
}

// The server retires every connection quickly, so members come and go under the calls.
func TestPoolSurvivesConnectionTurnover(t *testing.T) {
	b := newBackend(t, grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: 50 * time.Millisecond}))
	c := connect(t, resolved(b.address()), cbgrpc.WithConnectionPool())
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for b.accepted.Load() < 30 {
				if _, err := c.UnaryCall(c.ctx, &pb.SimpleRequest{}); !assert.NoError(t, err) {
					return
				}
			}
		})
	}
	wg.Wait()
	require.NoError(t, c.conn.Close())
	awaitOpen(t, b, 0)
}

// A memoryRig is a client and its backend without sockets, for virtual time.
type memoryRig struct {
	*client
	backend *backend
	dials   atomic.Int32
	fault   atomic.Pointer[func(context.Context) error] // takes the place of a dial
}

func newMemoryRig(t *testing.T, opts ...grpc.DialOption) *memoryRig {
	l := bufconn.Listen(1 << 16)
	r := &memoryRig{backend: serve(t, l)}
	r.client = connect(t, resolved("memory"), append(opts,
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			r.dials.Add(1)
			if fault := r.fault.Load(); fault != nil {
				return nil, (*fault)(ctx)
			}
			return l.DialContext(ctx)
		}))...)
	return r
}

// inVirtualTime runs test with a pooled client.
func inVirtualTime(t *testing.T, test func(*testing.T, *memoryRig)) {
	synctest.Test(t, func(t *testing.T) { test(t, newMemoryRig(t, cbgrpc.WithConnectionPool())) })
}

func (r *memoryRig) hangDials() {
	r.fault.Store(new(func(ctx context.Context) error {
		<-ctx.Done()
		return ctx.Err()
	}))
}

func elapsed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func TestPoolIsBoundedAndShrinks(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, r *memoryRig) {
		streams := r.streams(2 * connpool.MaxSize)
		require.EqualValues(t, connpool.MaxSize, r.dials.Load())
		time.Sleep(3 * connpool.IdlePeriod)
		require.EqualValues(t, connpool.MaxSize, r.backend.open.Load(), "quiet streams keep their connections")

		finish(streams...)
		for range 2 * connpool.IdlePeriod / time.Second {
			r.call()
			time.Sleep(time.Second)
		}
		synctest.Wait()
		require.EqualValues(t, 1, r.backend.open.Load(), "one caller needs one connection")

		finish(r.streams(2)...)
		require.EqualValues(t, connpool.MaxSize+1, r.dials.Load(), "the pool grows again")
	})
}

func TestCallsShareWhileThePoolCannotGrow(t *testing.T) {
	for fault, wait := range map[string]time.Duration{"hang": connpool.MaxDialWait, "fail": 0} {
		t.Run(fmt.Sprint("dials ", fault), func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T, r *memoryRig) {
				busy := r.stream()
				if r.hangDials(); fault == "fail" {
					r.fault.Store(new(func(context.Context) error { return errors.New("refused") }))
				}
				require.Equal(t, wait, elapsed(func() { r.call() }))
				require.Zero(t, elapsed(func() { r.call() }))
				require.EqualValues(t, 2, r.dials.Load(), "no further dial while one is stalled")

				r.fault.Store(nil)
				time.Sleep(25 * time.Second) // gRPC's limit for a dial, and its backoff
				r.call()
				require.EqualValues(t, 2, r.backend.open.Load())
				finish(busy)
			})
		})
	}
}

func TestWaitForADialEndsWithTheCall(t *testing.T) {
	const soon = 10 * time.Millisecond
	for name, tc := range map[string]struct {
		timeout   time.Duration
		interrupt func(*memoryRig, context.CancelFunc)
		want      []codes.Code
	}{
		"half the time is left": {2 * soon, func(*memoryRig, context.CancelFunc) {}, []codes.Code{codes.OK}},
		"cancelled":             {time.Minute, func(_ *memoryRig, cancel context.CancelFunc) { cancel() }, []codes.Code{codes.Canceled}},
		// The call races with the close of the first connection, as any call would.
		"client closed": {
			time.Minute, func(r *memoryRig, _ context.CancelFunc) { _ = r.conn.Close() },
			[]codes.Code{codes.OK, codes.Canceled, codes.Unavailable},
		},
	} {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, func(t *testing.T, r *memoryRig) {
				r.stream()
				r.hangDials()
				ctx, cancel := context.WithTimeout(r.ctx, tc.timeout)
				defer cancel()
				time.AfterFunc(soon, func() { tc.interrupt(r, cancel) })
				var err error
				require.Equal(t, soon, elapsed(func() { _, err = r.UnaryCall(ctx, &pb.SimpleRequest{}) }))
				require.Contains(t, tc.want, status.Code(err), err)
			})
		})
	}
}
