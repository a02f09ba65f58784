package workload

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
)

const (
	grpcService = "cloudburst.Bench"
	grpcMethod  = "Call"
)

// bytesCodec sends a []byte as it is, and hands what it receives to an inspector.
// Protocol buffers would copy and allocate every response, which no other
// workload does.
type bytesCodec struct{}

// An inspector reads a received message of that size in place.
type inspector func(message io.Reader, size int)

func (bytesCodec) Name() string { return "bytes" }

func (bytesCodec) Marshal(v any) (mem.BufferSlice, error) {
	return mem.BufferSlice{mem.SliceBuffer(v.([]byte))}, nil
}

func (bytesCodec) Unmarshal(data mem.BufferSlice, v any) error {
	message := data.Reader()
	v.(inspector)(message, data.Len())
	return message.Close()
}

type grpcCaller struct {
	client *grpc.ClientConn
	conn   net.Conn
}

func newGRPCCaller(conn net.Conn) (caller, error) {
	first := dialOnce(conn)
	return newGRPCClient(conn, grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
		return first(ctx, "", "")
	}))
}

func newPooledGRPCCaller(conn net.Conn, dialMore DialFunc) (caller, error) {
	first := dialOnce(conn)
	return newGRPCClient(conn, cbgrpc.WithConnectionPool(), grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
		if conn, err := first(ctx, "", ""); err == nil {
			return conn, nil
		}
		return dialMore(ctx)
	}))
}

func newGRPCClient(conn net.Conn, options ...grpc.DialOption) (caller, error) {
	client, err := grpc.NewClient("passthrough:///bench", append(options,
		grpc.WithTransportCredentials(insecure.NewCredentials()), // conn brings its own TLS
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(bytesCodec{}), grpc.MaxCallRecvMsgSize(MaxResponseSize)))...)
	return grpcCaller{client, conn}, err
}

func (c grpcCaller) call(r *request, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	verdict := ErrCorrupt
	check := inspector(func(response io.Reader, size int) {
		if size == len(r.want) {
			verdict = expect(response, r.want, r.scratch)
		}
	})
	// gRPC may still hold the request after a failure, when r is reused.
	if err := c.client.Invoke(ctx, "/"+grpcService+"/"+grpcMethod, bytes.Clone(r.wire), check); err != nil {
		return err
	}
	return verdict
}

func (c grpcCaller) Close() error { return errors.Join(c.conn.Close(), c.client.Close()) }

func newGRPCServer() *grpc.Server {
	handler := func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var response []byte
		var verdict error
		if err := decode(inspector(func(request io.Reader, _ int) { response, verdict = answerPooled(request) })); err != nil {
			return nil, err
		}
		if verdict != nil {
			return nil, status.Error(codes.InvalidArgument, verdict.Error())
		}
		return response, nil
	}
	s := grpc.NewServer(grpc.ForceServerCodecV2(bytesCodec{}), grpc.MaxRecvMsgSize(MaxRequestSize))
	s.RegisterService(&grpc.ServiceDesc{
		ServiceName: grpcService,
		Methods:     []grpc.MethodDesc{{MethodName: grpcMethod, Handler: handler}},
	}, nil)
	return s
}
