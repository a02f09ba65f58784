package tunnel

import (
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
