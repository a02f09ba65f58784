package docs_test

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/cloudburst/cloudburst"
	cbgrpc "github.com/cloudburst/cloudburst/adapters/grpc"
	cbprom "github.com/cloudburst/cloudburst/adapters/prometheus"
)

// With Fallback, a server also accepts TCP, and a client uses TCP where UDP fails.
var config = cloudburst.Config{Fallback: true, Logger: slog.Default()}

// serve runs the server until ctx ends. Get ctx from signal.NotifyContext.
func serve(ctx context.Context, server *grpc.Server, address string) error {
	lc := cloudburst.ListenConfig{Config: config}
	l, err := lc.Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	lis := l.(*cloudburst.Listener)
	prometheus.MustRegister(cbprom.NewCollector("server", lis))

	context.AfterFunc(ctx, func() {
		time.AfterFunc(15*time.Second, server.Stop) // ends calls that take too long
		server.GracefulStop()
	})
	return errors.Join(server.Serve(lis), deliver(lis.Shutdown))
}

// call connects to target and runs work, which makes the program's calls.
func call(target string, creds grpc.DialOption, work func(*grpc.ClientConn) error) error {
	dialer := &cloudburst.Dialer{Config: config} // one for the whole program
	prometheus.MustRegister(cbprom.NewCollector("client", dialer))

	conn, err := grpc.NewClient(target, cbgrpc.WithDialer(dialer), creds)
	if err != nil {
		return err
	}
	return errors.Join(work(conn), conn.Close(), deliver(dialer.Shutdown))
}

// deliver waits until the peers have everything, because nothing is sent after exit.
func deliver(shutdown func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	return shutdown(ctx)
}
