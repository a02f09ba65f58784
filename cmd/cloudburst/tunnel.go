package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cloudburst/cloudburst/internal/tunnel"
)

func newTunnelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tunnel",
		Short: "Carry any program's TCP connections over CloudBurst",
		Long: `Carry any program's TCP connections over CloudBurst.

The client end takes local TCP connections. The server end hands them to one
target and no other. On SIGINT or SIGTERM an end frees its ports for a successor,
and exits when its open connections have finished.

Without --cert, --key and --ca nothing is encrypted, and whoever can reach the
server end can reach its target.`,
		Example: `  cloudburst tunnel server --listen :7000 --to 127.0.0.1:6379            # beside Redis
  cloudburst tunnel client --listen 127.0.0.1:6379 --to db.example:7000  # beside its user`,
	}

	var clientFlags tunnelFlags
	client := &cobra.Command{
		Use:   "client --listen ADDR --to SERVER",
		Short: "Take local TCP connections and pass them to a tunnel server",
		Example: `  cloudburst tunnel client --listen 127.0.0.1:6379 --to db.example:7000
  cloudburst tunnel client --listen 127.0.0.1:6379 --to db.example:7000 \
      --cert client.pem --key client.key --ca ca.pem`,
	}
	clientFlags.bind(client, tunnel.NewClient)
	client.Flags().StringVar(&clientFlags.serverName, "server-name", "",
		"`name` that the server's certificate must have (default: the host in --to)")

	server := &cobra.Command{
		Use:   "server --listen ADDR --to TARGET",
		Short: "Hand the connections of tunnel clients to one TCP target",
		Example: `  cloudburst tunnel server --listen :7000 --to 127.0.0.1:6379
  cloudburst tunnel server --listen :7000 --to 127.0.0.1:6379 \
      --cert server.pem --key server.key --ca ca.pem --metrics 127.0.0.1:9100`,
	}
	new(tunnelFlags).bind(server, tunnel.NewServer)

	cmd.AddCommand(client, server)
	return cmd
}

// tunnelFlags is the command line of either end.
type tunnelFlags struct {
	tunnel.Config
	cert, key, ca, serverName string
	verbose                   bool
}

// bind gives cmd its flags, and makes it run the end that start returns.
func (f *tunnelFlags) bind(cmd *cobra.Command, start func(tunnel.Config) (*tunnel.Tunnel, error)) {
	flags := cmd.Flags()
	flags.StringVar(&f.Listen, "listen", "", "`host:port` to listen on (required)")
	flags.StringVar(&f.To, "to", "", "`host:port` to pass connections to (required)")
	flags.StringVar(&f.cert, "cert", "", "PEM `file` with this end's certificate, for mutual TLS")
	flags.StringVar(&f.key, "key", "", "PEM `file` with the key of --cert")
	flags.StringVar(&f.ca, "ca", "", "PEM `file` with the authority that signed the other end's certificate")
	flags.StringVar(&f.Metrics, "metrics", "", "`host:port` on which to serve Prometheus metrics at /metrics")
	flags.DurationVar(&f.Drain, "drain", 15*time.Second, "how long open connections get to finish after SIGINT or SIGTERM")
	flags.DurationVar(&f.Transport.PeerTimeout, "peer-timeout", 25*time.Second,
		"how long the other end may be silent before its connections are reset")
	flags.BoolVar(&f.Transport.Fallback, "fallback", false, "use TCP between the ends where UDP is blocked; set it on both")
	flags.BoolVarP(&f.verbose, "verbose", "v", false, "also log resets and the transport's path events")

	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := f.check(); err != nil {
			return err
		}
		cfg, err := f.config(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		end, err := awaitPorts(cmd.Context(), cfg, start)
		if err != nil {
			return err
		}
		return end.Run(cmd.Context())
	}
}

// awaitPorts repeats start for a while if a port is in use. A predecessor that has
// just been signalled needs a few round trips to move its clients off its port.
func awaitPorts(ctx context.Context, cfg tunnel.Config, start func(tunnel.Config) (*tunnel.Tunnel, error)) (*tunnel.Tunnel, error) {
	const (
		limit        = 2 * time.Second
		pause        = 5 * time.Millisecond
		windowsInUse = syscall.Errno(10048) // WSAEADDRINUSE, which Go does not map
	)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		end, err := start(cfg)
		inUse := errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, windowsInUse)
		if !inUse || ctx.Err() != nil {
			return end, err
		}
		time.Sleep(pause)
	}
}

func (f *tunnelFlags) check() error {
	if _, _, err := net.SplitHostPort(f.Listen); err != nil {
		return usagef("--listen needs host:port, not %q", f.Listen)
	}
	_, service, err := net.SplitHostPort(f.To)
	if err != nil {
		return usagef("--to needs host:port, not %q", f.To)
	}
	if port, err := net.LookupPort("tcp", service); err != nil || port == 0 {
		return usagef("--to needs a port from 1 to 65535, not %q", service)
	}
	if _, _, err := net.SplitHostPort(f.Metrics); err != nil && f.Metrics != "" {
		return usagef("--metrics needs host:port, not %q", f.Metrics)
	}
	if f.Drain < 0 {
		return usagef("--drain must not be negative")
	}
	if f.Transport.PeerTimeout < 10*time.Millisecond {
		return usagef("--peer-timeout must be at least 10ms")
	}
	if (f.cert == "") != (f.key == "") || (f.cert == "") != (f.ca == "") {
		return usagef("mutual TLS needs all of --cert, --key and --ca")
	}
	if f.serverName != "" && f.cert == "" {
		return usagef("--server-name needs --cert, --key and --ca")
	}
	return nil
}

func (f *tunnelFlags) config(log io.Writer) (tunnel.Config, error) {
	cfg := f.Config
	cfg.Logger = slog.New(slog.NewTextHandler(log, nil))
	if f.verbose {
		cfg.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		cfg.Transport.Logger = cfg.Logger
	}
	if f.cert != "" {
		var err error
		if cfg.TLS, err = tunnel.LoadTLS(f.cert, f.key, f.ca); err != nil {
			return cfg, err
		}
		host, _, _ := net.SplitHostPort(f.To)
		cfg.TLS.ServerName = cmp.Or(f.serverName, host) // a server ignores it
	}
	return cfg, nil
}
