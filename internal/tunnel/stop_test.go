package tunnel

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/relay"
)

func TestPeerTimeoutResetsConnectionsAtBothEnds(t *testing.T) {
	cfg := Config{Transport: cloudburst.Config{PeerTimeout: 2 * time.Second}}
	r, network := newRelayedRig(t, cfg, cfg)
	program, target := r.connect()
	network.SetAll(relay.Impairment{Dead: true})
	for _, c := range []net.Conn{program, target} {
		require.NoError(t, c.SetDeadline(time.Now().Add(15*time.Second))) // well below the default
		expectReset(t, c)
	}
	network.SetAll(relay.Impairment{})
	r.connect()
}

func TestDrainEndsOnTimeWhileTheOtherEndIsSilent(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, server, client Config) {
		server.Transport.PeerTimeout, client.Transport.PeerTimeout = time.Hour, time.Hour
		r, network := newRelayedRig(t, server, client)
		program, target := r.connect()
		network.SetAll(relay.Impairment{Dead: true})
		defer network.SetAll(relay.Impairment{})
		stall(t, program)
		stall(t, target)
		r.client.stop()
		r.server.stop()
		expectReset(t, program)
		expectReset(t, target)
	})
}

// The outage outlasts every wait of yamux and of Close. An end that returned during
// it would exit with the data still in its memory.
func TestStoppedEndWaitsForDeliveryThroughAnOutage(t *testing.T) {
	const outage = 8 * time.Second
	for _, role := range []string{"client", "server"} {
		t.Run(role, func(t *testing.T) {
			certs := newCerts(t)
			server, client := withTLS(t, certs.Server, certs), withTLS(t, certs.Client, certs)
			server.Drain, client.Drain = patience, patience
			r, network := newRelayedRig(t, server, client)
			from, to := r.connect()
			stopping := r.client
			if role == "server" {
				from, to, stopping = to, from, r.server
			}
			require.NoError(t, to.CloseWrite())
			_, err := io.ReadAll(from)
			require.NoError(t, err)

			network.SetAll(relay.Impairment{Dead: true})
			_, err = from.Write(make([]byte, 50_000))
			require.NoError(t, err)
			require.NoError(t, from.Close())
			stopping.stop()
			time.AfterFunc(outage, func() { network.SetAll(relay.Impairment{}) })
			require.NoError(t, stopping.wait())

			require.NoError(t, network.Close()) // as after an exit, nothing more is sent
			got, err := io.ReadAll(to)
			require.NoError(t, err)
			require.Len(t, got, 50_000)
		})
	}
}

func TestServerRestartsWithARequestInFlightAndAnIdlePool(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, server, client Config) {
		server.Drain = patience
		r := newRig(t, server, client)
		var pooled [][2]*net.TCPConn
		for range 8 {
			program, target := r.connect()
			pooled = append(pooled, [2]*net.TCPConn{program, target})
		}
		program, target := r.connect()
		transfer(t, program, target, "request")
		for _, pair := range pooled[4:] { // these leave idle sessions at the client end
			require.NoError(t, errors.Join(pair[0].Close(), pair[1].Close()))
		}
		r.client.awaitMetric(t, `cloudburst_tunnel_connections{endpoint="client"} 5`)

		old := r.server
		cfg := old.cfg
		cfg.Listen, cfg.Metrics = old.address(), old.metrics.listener.Addr().String()
		old.stop()
		old.awaitLog(t, "draining")
		require.Eventually(t, func() bool { // a plain socket binds as another process would
			socket, err := net.ListenPacket("udp", cfg.Listen)
			return err == nil && socket.Close() == nil
		}, patience/2, time.Millisecond, "the port must be free during the drain")
		r.server = start(t, NewServer, cfg)

		for range 6 {
			r.connect()
		}
		r.server.awaitMetric(t, `cloudburst_tunnel_connections{endpoint="server"} 6`)
		for _, pair := range pooled[:4] {
			transfer(t, pair[0], pair[1], "the old server still serves its pool")
			require.NoError(t, errors.Join(pair[0].Close(), pair[1].Close()))
		}
		sendAll(t, target, program)
		require.NoError(t, program.Close())
		require.NoError(t, old.wait())
		r.connect()
		r.client.awaitMetric(t, `cloudburst_tunnel_connections_ended_total{endpoint="client",result="reset"} 0`)
	})
}
