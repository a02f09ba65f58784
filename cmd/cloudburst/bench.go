package main

import (
	"fmt"
	"math"
	"net"
	"os"
	"os/signal"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/cloudburst/cloudburst/internal/lab/testbed"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/fabric"
	"github.com/cloudburst/cloudburst/internal/lab/testbed/transport"
)

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure CloudBurst beside TCP, MPTCP and QUIC",
		Long: `Measure CloudBurst beside TCP, MPTCP and QUIC. Every byte is checked. Tables go
to standard output and progress to standard error.`,
	}
	cmd.AddCommand(newBenchFabricCommand(), newBenchLoopbackCommand(), newBenchServeCommand(), newBenchRunCommand(),
		newBenchPlotCommand(), newBenchAgentCommand())
	return cmd
}

func newBenchLoopbackCommand() *cobra.Command {
	flags := benchFlags{all: testbed.LoopbackScenarios()}
	cmd := &cobra.Command{
		Use:   "loopback",
		Short: "Measure the cost of a call where the network is free",
		Long: `Make calls back to back between two processes on loopback, beside the kernel's TCP.
With root on Linux they run in a namespace whose loopback has MTU 1500.`,
		Example: "  sudo cloudburst bench loopback --scenarios echo --cpuprofile profiles",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return flags.run(cmd, func() (testbed.Network, error) {
				local, err := flags.local()
				if reason := fabric.CheckLoopback(); reason != nil {
					fmt.Fprintf(cmd.ErrOrStderr(), "Using this machine's own loopback, whose MTU is far above 1500 (%v).\n", reason)
					local.HostLoopback = true
				}
				return local, err
			})
		},
	}
	flags.register(cmd, "core", 2*time.Second, 3)
	flags.registerLocal(cmd)
	return cmd
}

func newBenchServeCommand() *cobra.Command {
	var listen string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Answer 'bench run' from another machine",
		Long: `Answer 'bench run' until interrupted. The server uses the given port for TCP and
for CloudBurst (UDP), and the next one for QUIC (UDP). It answers anyone who can
reach it, with up to 16 MiB a call, so run it on a network that you trust.`,
		Example: "  cloudburst bench serve --listen 10.0.0.2:7400",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			host, port, err := splitBenchAddress(listen)
			if err != nil {
				return err
			}
			server, err := testbed.Serve(cmd.Context(), host, port)
			if err != nil {
				return err
			}
			defer server.Close()
			fmt.Fprintf(cmd.OutOrStdout(), "Serving on %v; CloudBurst on UDP port %d, QUIC on UDP port %d.\n",
				server.Addr(transport.TCP), server.Addr(transport.CloudBurst).Port(), server.Addr(transport.QUIC).Port())
			<-cmd.Context().Done()
			return nil
		},
	}
	cmd.Flags().StringVar(&listen, "listen", ":7400", "`address` to listen on")
	return cmd
}

func newBenchRunCommand() *cobra.Command {
	flags := benchFlags{all: testbed.RemoteScenarios()}
	cmd := &cobra.Command{
		Use:   "run HOST:PORT",
		Short: "Learn whether CloudBurst helps between two of your machines",
		Long: `Measure against a 'bench serve' of your own. Neither end needs root. It ends with
a verdict on whether CloudBurst helps, which weighs failures, p99 and the slowest
calls. The default load is about 70 Mbit/s; the incast and bulk scenarios fill the link.`,
		Example: `  cloudburst bench run 10.0.0.2:7400
  cloudburst bench run 10.0.0.2:7400 --scenarios grpc,bulk --plot tail.png`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 && !flags.list {
				return fmt.Errorf("%s takes the HOST:PORT of one 'bench serve'", cmd.CommandPath())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			return flags.run(cmd, func() (testbed.Network, error) {
				host, port, err := splitBenchAddress(args[0])
				if err != nil {
					return nil, err
				}
				if host == "" || port == 0 {
					return nil, usagef("address %q needs both a host and a port", args[0])
				}
				return testbed.DialRemote(cmd.Context(), args[0])
			})
		},
	}
	flags.register(cmd, "raw", 3*time.Second, 5)
	return cmd
}

func splitBenchAddress(address string) (host string, port uint16, err error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return "", 0, usageError{err}
	}
	n, err := strconv.ParseUint(service, 10, 16)
	if err != nil || n == math.MaxUint16 { // QUIC takes the next port
		return "", 0, usagef("address %q: the port must be a number below %d", address, math.MaxUint16)
	}
	return host, uint16(n), nil
}

func newBenchAgentCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "agent",
		Short:  "Be one end of a run of 'bench fabric' or 'bench loopback'",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signal.Ignore(os.Interrupt) // the parent gets it too, and must be the first to know
			return testbed.RunAgent(cmd.Context(), os.Stdin, cmd.OutOrStdout())
		},
	}
}
