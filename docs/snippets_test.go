// Package docs_test keeps the manual honest: each Go snippet in it stands in a
// file that is compiled, and each link leads somewhere.
package docs_test

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"

	"github.com/cloudburst/cloudburst"
	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
	cbhttp "github.com/cloudburst/cloudburst/adapters/http"
	cbpool "github.com/cloudburst/cloudburst/adapters/pool"
	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
	"github.com/cloudburst/cloudburst/conformance"
	"github.com/cloudburst/cloudburst/fec"
)

func TestHTTPTestSnippet(t *testing.T) {
	handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	lis, err := cloudburst.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := httptest.NewUnstartedServer(handler)
	server.Listener.Close() // the TCP listener that httptest has opened
	server.Listener = lis
	server.Start() // or StartTLS
	t.Cleanup(server.Close)

	client := server.Client()
	client.Transport.(*http.Transport).DialContext = new(cloudburst.Dialer).DialContext

	resp, err := client.Get(server.URL)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, http.StatusTeapot, resp.StatusCode)
}

// The functions below give the snippets their context. They are never called.

func _(target string, creds grpc.DialOption) (*grpc.ClientConn, net.Listener, error) {
	//nolint:ineffassign,staticcheck // the two lines belong to different programs
	conn, err := grpc.NewClient(target, cbgrpc.WithDialer(nil), creds) // client: one more option
	lis, err := cloudburst.Listen("tcp", ":50051")                     // server: in place of net.Listen
	return conn, lis, err
}

func _(target string, creds grpc.DialOption) (*grpc.ClientConn, error) {
	conn, err := grpc.NewClient(target, cbgrpc.WithDialer(nil), cbgrpc.WithConnectionPool(), creds)
	return conn, err
}

func _(target string, creds grpc.DialOption) (*grpc.ClientConn, error) {
	dialer := &cloudburst.Dialer{Config: cloudburst.Config{PeerTimeout: 2 * time.Second}}
	conn, err := grpc.NewClient(target, cbgrpc.WithDialer(dialer), creds)
	return conn, err
}

func _(server *http.Server) (*http.Client, error) {
	client := &http.Client{Transport: cbhttp.NewTransport(nil)} // client
	err := cbhttp.ListenAndServe(server)                        // in place of server.ListenAndServe()
	return client, err
}

// mysqlConfig stands for the Config of github.com/go-sql-driver/mysql.
type mysqlConfig struct {
	DialFunc func(ctx context.Context, network, addr string) (net.Conn, error)
}

func _(config *mysqlConfig) {
	config.DialFunc = cbpool.DialFunc(nil) // then sql.OpenDB with mysql.NewConnector(config)
}

func _(lis net.Listener) (*cbyamux.Dialer, net.Listener) {
	dialer := cbyamux.NewDialer(new(cloudburst.Dialer).DialContext) // DialContext opens a stream
	streams := cbyamux.NewListener(lis)                             // Accept returns streams
	return dialer, streams
}

func _(ctx context.Context, server string) (net.Conn, error) {
	streams := cbyamux.NewDialer(new(cloudburst.Dialer).DialContext)
	conn, err := streams.DialContext(ctx, "tcp", server) // a connection to the server end's target
	return conn, err
}

func _(t *testing.T) {
	conformance.Run(t, conformance.Transport{
		Listen: cloudburst.Listen,
		Dial:   new(cloudburst.Dialer).DialContext,
	})
}

func _() cloudburst.Config {
	config := cloudburst.Config{
		Code:  fec.LT(5),
		Burst: &cloudburst.Burst{LinkRate: 10e9, Ratio: 0.5},
		DSCP:  40,
	}
	return config
}

func _(ctx context.Context, server *http.Server, lis net.Listener) error {
	if err := server.Shutdown(ctx); err != nil { // closes lis, and waits for the handlers
		return err
	}
	return lis.(*cloudburst.Listener).Shutdown(ctx) // waits until the clients have everything
}

func _(ctx context.Context) (net.Listener, error) {
	lc := cloudburst.ListenConfig{Config: cloudburst.Config{
		DirectAddress: netip.MustParseAddrPort("0.0.0.0:8444"), // the dialled IP; the next process takes 8445
	}}
	lis, err := lc.Listen(ctx, "tcp", ":8443")
	return lis, err
}

func _() cloudburst.Config {
	config := cloudburst.Config{Priorities: []cloudburst.Priority{
		{MaxSize: 8 << 10, DSCP: 46}, // also feedback
		{MaxSize: cloudburst.MaxMessageSize, DSCP: 26},
		{DSCP: 0}, // long flows, with all other traffic
	}}
	return config
}

func _() cloudburst.Config {
	orders := netip.MustParsePrefix("10.1.0.9/32")
	config := cloudburst.Config{Routes: []cloudburst.Route{
		{For: orders, Local: netip.MustParseAddr("10.1.0.5")},
		{For: orders, Local: netip.MustParseAddr("10.2.0.5"), Remote: netip.MustParseAddr("10.2.0.9")},
	}}
	return config
}

func _() (net.Listener, error) {
	udp, tcp := os.NewFile(3, "udp"), os.NewFile(4, "tcp")
	defer udp.Close() // the listener has its own copies
	defer tcp.Close()
	lis, err := new(cloudburst.ListenConfig).FileListener(udp, tcp)
	return lis, err
}
