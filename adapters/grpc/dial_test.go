package cbgrpc_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/cloudburst/cloudburst"
	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

func TestUnixTargets(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has all these forms")
	}
	dir := t.TempDir()
	t.Chdir(dir)
	abstract := fmt.Sprint("cbgrpc-test-", os.Getpid())
	for target, socket := range map[string]string{
		"unix://" + dir + "/a":                filepath.Join(dir, "a"),
		"unix:" + dir + "/b":                  filepath.Join(dir, "b"),
		"unix:relative":                       "relative",
		"unix-abstract:" + abstract:           "@" + abstract,
		"passthrough:///unix://" + dir + "/c": filepath.Join(dir, "c"),
	} {
		l, err := net.Listen("unix", socket)
		require.NoError(t, err)
		serve(t, l)
		_, err = newClient(t, target, nil, insecure.NewCredentials()).UnaryCall(t.Context(), &pb.SimpleRequest{})
		require.NoError(t, err, target)
	}
}

// behindRelay returns a backend that the relay can silence. The backend gives up a
// silent client after peerTimeout.
func behindRelay(t *testing.T, peerTimeout time.Duration) *relay.Relay {
	lc := cloudburst.ListenConfig{Config: cloudburst.Config{PeerTimeout: peerTimeout}}
	l, err := lc.Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	r, err := relay.New(relay.Config{Backends: []netip.AddrPort{netip.MustParseAddrPort(l.Addr().String())}})
	require.NoError(t, err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		require.NoError(t, l.(*cloudburst.Listener).Shutdown(ctx))
		require.NoError(t, r.Close())
	})
	serve(t, l)
	return r
}

// This is the manual's recipe for what TCP_USER_TIMEOUT does under gRPC's keep-alive.
func TestPeerTimeoutDropsASilentBackend(t *testing.T) {
	const peerTimeout = 2 * time.Second
	silent, well := behindRelay(t, peerTimeout), newBackend(t)
	dialer := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: peerTimeout}}
	c := connect(t, resolved(silent.Addr().String(), well.address()),
		cbgrpc.WithDialer(dialer), cbgrpc.WithConnectionPool(), grpc.WithDefaultServiceConfig(roundRobin))
	c.awaitAll(2)
	finish(c.streams(4)...)

	silent.SetAll(relay.Impairment{Dead: true})
	ctx, cancel := context.WithTimeout(c.ctx, 10*time.Second) // gRPC's keep-alive would send its first ping then
	defer cancel()
	var err error
	for err == nil {
		_, err = c.UnaryCall(ctx, &pb.SimpleRequest{})
	}
	require.Equal(t, codes.Unavailable, status.Code(err), err)
	for streak := 0; streak < 20; streak++ { // its other connections fail in the same instant
		if _, err = c.UnaryCall(ctx, &pb.SimpleRequest{}); err != nil {
			require.Equal(t, codes.Unavailable, status.Code(err), err)
			streak = 0
		}
	}

	silent.SetAll(relay.Impairment{})
	c.awaitAll(2)
}

// Each call leaves an upload undelivered. None may wait for it, which could take as
// long as the dialer's PeerTimeout of an hour.
func TestCallsAndCloseEndWhileTheServerIsSilent(t *testing.T) {
	r := behindRelay(t, 0)
	dialer := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: time.Hour}}
	c := connect(t, resolved(r.Addr().String()), cbgrpc.WithDialer(dialer), cbgrpc.WithConnectionPool())
	finish(c.streams(3)...)
	r.SetAll(relay.Impairment{Dead: true})
	upload := &pb.SimpleRequest{Payload: payload(1 << 20)}

	ctx, cancel := context.WithTimeout(c.ctx, 20*time.Millisecond)
	defer cancel()
	_, err := c.UnaryCall(ctx, upload)
	require.Equal(t, codes.DeadlineExceeded, status.Code(err), err)

	ctx, cancel = context.WithCancel(c.ctx)
	time.AfterFunc(20*time.Millisecond, cancel)
	_, err = c.UnaryCall(ctx, upload)
	require.Equal(t, codes.Canceled, status.Code(err), err)

	require.NoError(t, c.conn.Close())
	r.SetAll(relay.Impairment{})
	require.NoError(t, dialer.Shutdown(c.ctx))
}
