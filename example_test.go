package cloudburst_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"time"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
)

func Example() {
	ln, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer ln.Close()
	go func() {
		conn, err := ln.Accept()
		if err != nil {
			log.Fatal(err)
		}
		defer conn.Close()
		fmt.Fprint(conn, "hello over many paths")
	}()

	conn, err := cloudburst.Dial("tcp", ln.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	greeting, err := io.ReadAll(conn)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", greeting)
	// Output: hello over many paths
}

// connect returns both ends of a connection on loopback.
func connect(config cloudburst.Config) (client, server net.Conn) {
	lc := cloudburst.ListenConfig{Config: config}
	ln, err := lc.Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer ln.Close() // accepted connections go on
	dialer := &cloudburst.Dialer{Config: config}
	if client, err = dialer.Dial("tcp", ln.Addr().String()); err != nil {
		log.Fatal(err)
	}
	if server, err = ln.Accept(); err != nil {
		log.Fatal(err)
	}
	return client, server
}

func ExampleConn_WaitDelivered() {
	client, server := connect(cloudburst.Config{})
	defer server.Close()
	conn, _ := cloudburst.Unwrap(client)

	fmt.Fprint(conn, "last words")
	conn.Close() // returns nil even if the peer is silent

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if err := conn.WaitDelivered(ctx); err != nil {
		log.Fatal("the peer may lack some bytes: ", err)
	}
	fmt.Println("delivered")
	// Output: delivered
}

func ExampleConn_SendMessage() {
	client, server := connect(cloudburst.Config{})
	defer server.Close()
	defer client.Close()

	// SendMessage returns once the peer has the message, received or not.
	ctx := context.Background()
	if err := client.(*cloudburst.Conn).SendMessage(ctx, []byte("whole, and at most once")); err != nil {
		log.Fatal(err)
	}
	message, err := server.(*cloudburst.Conn).ReceiveMessage(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", message)
	// Output: whole, and at most once
}

func ExampleConn_Stats() {
	client, server := connect(cloudburst.Config{AlwaysRepair: true})
	defer server.Close()
	defer client.Close()
	fmt.Fprint(client, "ping")
	if _, err := io.ReadFull(server, make([]byte, 4)); err != nil {
		log.Fatal(err)
	}

	// Unwrap also finds the connection under a *tls.Conn.
	if conn, ok := cloudburst.Unwrap(client); ok {
		stats := conn.Stats()
		fmt.Println("bytes sent:", stats.BytesSent)
		fmt.Println("with repair symbols:", stats.RepairsSent > 0)
	}
	// Output:
	// bytes sent: 4
	// with repair symbols: true
}

// The times in Stats tell why a call was slow. Here the server does not read.
func ExampleStats_slowCall() {
	client, server := connect(cloudburst.Config{Window: 128 << 10})
	defer server.Close()
	defer client.Close()
	conn, _ := cloudburst.Unwrap(client)
	time.AfterFunc(500*time.Millisecond, func() { _, _ = io.Copy(io.Discard, server) })

	before := conn.Stats()
	if _, err := conn.Write(make([]byte, 1<<20)); err != nil {
		log.Fatal(err)
	}
	if err := conn.WaitDelivered(context.Background()); err != nil {
		log.Fatal(err)
	}
	after := conn.Stats()

	const slow = 10 * time.Millisecond
	var slowWrites uint64
	for i, n := range after.Delivery.Counts {
		if after.Delivery.Bound(i) > slow {
			slowWrites += n - before.Delivery.Counts[i]
		}
	}
	fmt.Println("slow writes:", slowWrites)
	fmt.Println("waited for the reader:", after.LimitedFor.Reader-before.LimitedFor.Reader > slow)
	// Output:
	// slow writes: 1
	// waited for the reader: true
}

// With Fallback, servers and clients can be moved over in any order.
func ExampleConfig_fallback() {
	lc := cloudburst.ListenConfig{Config: cloudburst.Config{Fallback: true}}
	ln, err := lc.Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer ln.Close()

	for _, dial := range []func(network, address string) (net.Conn, error){net.Dial, cloudburst.Dial} {
		client, err := dial("tcp", ln.Addr().String())
		if err != nil {
			log.Fatal(err)
		}
		server, err := ln.Accept()
		if err != nil {
			log.Fatal(err)
		}
		_, coded := cloudburst.Unwrap(server)
		fmt.Println("CloudBurst:", coded)
		client.Close()
		server.Close()
	}
	// Output:
	// CloudBurst: false
	// CloudBurst: true
}

// The published design: an LT code, sent open-loop at half the link's rate, in a
// traffic class to which the switches give a small queue of its own.
func ExampleBurst() {
	client, server := connect(cloudburst.Config{
		Code:  fec.LT(5),
		Burst: &cloudburst.Burst{LinkRate: 1e9, Ratio: 0.5},
		DSCP:  40,
	})
	defer server.Close()
	if _, err := client.Write(make([]byte, 50_000)); err != nil {
		log.Fatal(err)
	}
	client.Close()

	fmt.Println(io.Copy(io.Discard, server))
	// Output: 50000 <nil>
}
