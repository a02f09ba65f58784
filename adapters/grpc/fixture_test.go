package cbgrpc_test

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"

	"github.com/cloudburst/cloudburst"
	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
)

const (
	patience   = 30 * time.Second
	largeReply = 1 << 20
	roundRobin = `{"loadBalancingConfig": [{"round_robin": {}}]}`
)

// A backend is a server that counts its connections, and can hold up large replies.
type backend struct {
	rig
	net.Listener
	health         *health.Server
	accepted, open atomic.Int32

	holding atomic.Bool   // large writes block until release is called
	held    chan struct{} // gets a value for each write that blocks
	resume  chan struct{}
	release func()
}

func serve(t *testing.T, l net.Listener, opts ...grpc.ServerOption) *backend {
	b := &backend{Listener: l, health: health.NewServer(), held: make(chan struct{}, 100), resume: make(chan struct{})}
	b.release = sync.OnceFunc(func() {
		b.holding.Store(false)
		close(b.resume)
	})
	b.server = grpc.NewServer(opts...)
	pb.RegisterTestServiceServer(b.server, b)
	healthpb.RegisterHealthServer(b.server, b.health)
	go func() { _ = b.server.Serve(b) }()
	t.Cleanup(b.server.Stop)
	t.Cleanup(b.release)
	return b
}

func newBackend(t *testing.T, opts ...grpc.ServerOption) *backend {
	l, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	return serve(t, l, opts...)
}

func (b *backend) address() string { return b.Addr().String() }

func (*backend) UnaryCall(_ context.Context, in *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	return &pb.SimpleResponse{Payload: payload(int(in.ResponseSize))}, nil
}

func (b *backend) Accept() (net.Conn, error) {
	conn, err := b.Listener.Accept()
	if err != nil {
		return nil, err
	}
	b.accepted.Add(1)
	b.open.Add(1)
	return &backendConn{conn, b, sync.OnceFunc(func() { b.open.Add(-1) })}, nil
}

type backendConn struct {
	net.Conn
	backend *backend
	closed  func()
}

func (c *backendConn) Write(p []byte) (int, error) {
	if len(p) > 8<<10 && c.backend.holding.Load() {
		c.backend.held <- struct{}{}
		<-c.backend.resume
	}
	return c.Conn.Write(p)
}

func (c *backendConn) Close() error {
	c.closed()
	return c.Conn.Close()
}

func resolved(addresses ...string) (state resolver.State) {
	for _, address := range addresses {
		state.Endpoints = append(state.Endpoints, resolver.Endpoint{Addresses: []resolver.Address{{Addr: address}}})
	}
	return state
}

// A client uses CloudBurst, no TLS and a resolver that the test controls, unless
// its options say otherwise.
type client struct {
	*testing.T
	pb.TestServiceClient
	ctx      context.Context
	conn     *grpc.ClientConn
	resolver *manual.Resolver
}

func connect(t *testing.T, state resolver.State, opts ...grpc.DialOption) *client {
	r := manual.NewBuilderWithScheme("test")
	r.InitialState(state)
	conn, err := grpc.NewClient("test:///service", append([]grpc.DialOption{
		grpc.WithResolvers(r), cbgrpc.WithDialer(nil), grpc.WithTransportCredentials(insecure.NewCredentials()),
	}, opts...)...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), 10*patience)
	t.Cleanup(cancel)
	return &client{t, pb.NewTestServiceClient(conn), ctx, conn, r}
}

// call makes a small call, and returns the addresses of its connection.
func (c *client) call() (p peer.Peer) {
	c.Helper()
	_, err := c.UnaryCall(c.ctx, &pb.SimpleRequest{ResponseSize: 1}, grpc.Peer(&p))
	require.NoError(c, err)
	return p
}

// awaitOnly waits until many calls in a row reach only the given backend.
func (c *client) awaitOnly(b *backend) {
	c.Helper()
	for streak := 0; streak < 20; streak++ {
		if c.call().Addr.String() != b.address() {
			streak = 0
		}
	}
}

// awaitAll waits until calls have reached so many backends.
func (c *client) awaitAll(backends int) {
	c.Helper()
	for seen := map[string]bool{}; len(seen) < backends; {
		seen[c.call().Addr.String()] = true
	}
}

// A stream is a call that stays in flight until finish.
type stream struct {
	t *testing.T
	pb.TestService_FullDuplexCallClient
}

func (c *client) stream() stream {
	c.Helper()
	s, err := c.FullDuplexCall(c.ctx)
	require.NoError(c, err)
	opened := stream{c.T, s}
	opened.echo()
	return opened
}

func (c *client) streams(n int) (streams []stream) {
	c.Helper()
	for range n {
		streams = append(streams, c.stream())
	}
	return streams
}

func (s stream) echo() {
	s.t.Helper()
	require.NoError(s.t, s.Send(&pb.StreamingOutputCallRequest{Payload: payload(10)}))
	out, err := s.Recv()
	require.NoError(s.t, err)
	requirePayload(s.t, 10, out.Payload)
}

func (s stream) peer() *peer.Peer {
	p, _ := peer.FromContext(s.Context())
	return p
}

// finish checks that the streams still work, and ends them.
func finish(streams ...stream) {
	for _, s := range streams {
		s.t.Helper()
		s.echo()
		require.NoError(s.t, s.CloseSend())
		_, err := s.Recv()
		require.EqualError(s.t, err, "EOF")
	}
}

func awaitOpen(t *testing.T, b *backend, want int32) {
	t.Helper()
	require.Eventually(t, func() bool { return b.open.Load() == want }, patience, time.Millisecond, "want %d open connections", want)
}
