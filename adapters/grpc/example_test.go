package cbgrpc_test

import (
	"context"
	"fmt"
	"log"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"

	"github.com/cloudburst/cloudburst"
	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
)

func Example() {
	l, err := cloudburst.Listen("tcp", "127.0.0.1:0") // was net.Listen
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer()
	healthpb.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }()
	defer server.GracefulStop()

	dialer := new(cloudburst.Dialer)
	conn, err := grpc.NewClient(l.Addr().String(),
		cbgrpc.WithDialer(dialer), // the only new option
		grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	var p peer.Peer
	reply, err := healthpb.NewHealthClient(conn).Check(context.Background(), &healthpb.HealthCheckRequest{}, grpc.Peer(&p))
	if err != nil {
		log.Fatal(err)
	}
	stats, ok := cbgrpc.ClientStats(dialer, &p)
	fmt.Println(reply.Status, ok && stats.BytesSent > 0)
	// Output: SERVING true
}

func ExampleWithConnectionPool() {
	l, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer() // a server needs no option
	healthpb.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }()
	defer server.GracefulStop()

	conn, err := grpc.NewClient(l.Addr().String(),
		cbgrpc.WithDialer(nil),
		cbgrpc.WithConnectionPool(),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`), // optional
		grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	client := healthpb.NewHealthClient(conn)

	// The stream occupies one connection, so the call that follows opens another.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if _, err := client.Watch(ctx, &healthpb.HealthCheckRequest{}); err != nil {
		log.Print(err)
		return
	}
	reply, err := client.Check(ctx, &healthpb.HealthCheckRequest{})
	fmt.Println(reply.GetStatus(), err)
	// Output: SERVING <nil>
}
