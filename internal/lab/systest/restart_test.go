//go:build linux

package systest

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// These tests follow the recipes of docs/deployment.md.

var privatePort = cloudburst.Config{DirectAddress: netip.MustParseAddrPort("0.0.0.0:0")}

var restartConfigs = map[string]cloudburst.Config{"plain": {}, "private port": privatePort}

// serveAsSuccessor takes an address, and answers every HTTP request there with "new".
func serveAsSuccessor(args []string) error {
	l, err := cloudburst.Listen("tcp", args[0])
	if err != nil {
		return err
	}
	go http.Serve(l, answer("new")) //nolint:errcheck // it ends with the process
	return stay("ready")
}

func answer(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
}

func fetch(client *http.Client, l net.Listener) (string, error) {
	response, err := client.Post("http://"+l.Addr().String(), "", http.NoBody)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

// handOver stops an HTTP server while calls are in its handler, and has succeed
// start the next one. The calls must finish, and later ones reach the successor.
func handOver(t *testing.T, cfg cloudburst.Config, succeed func(address string)) {
	const calls = 4
	old, reply := rig.Listen(t, cfg), string(rig.Payload(1, 1<<20))
	entered, finish := make(chan struct{}), make(chan struct{})
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		entered <- struct{}{}
		<-finish
		answer(reply)(w, r)
	})}
	served := make(chan error)
	go func() { served <- server.Serve(old) }()

	var wg sync.WaitGroup
	var clients []*http.Client
	for range calls {
		client := &http.Client{Transport: &http.Transport{DialContext: new(cloudburst.Dialer).DialContext}, Timeout: rig.Patience}
		clients = append(clients, client)
		wg.Go(func() {
			got, err := fetch(client, old)
			assert.NoError(t, err)
			assert.True(t, got == reply, "the whole reply")
		})
		<-entered
	}
	wg.Go(func() {
		assert.NoError(t, server.Shutdown(rig.Context(t)))
		assert.NoError(t, old.Shutdown(rig.Context(t)))
	})
	require.ErrorIs(t, <-served, http.ErrServerClosed)
	succeed(old.Addr().String())
	requireSuccessor := func() {
		for _, client := range clients {
			got, err := fetch(client, old)
			require.NoError(t, err)
			require.Equal(t, "new", got)
		}
	}
	requireSuccessor()
	close(finish)
	wg.Wait()
	requireSuccessor()
}

func TestReloadLosesNoCall(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]cloudburst.Config{"plain": {}, "private port": privatePort, "no migration": {DisableMigration: true}} {
		t.Run(name, func(t *testing.T) {
			inOwnProcess(t, func() {
				handOver(t, cfg, func(address string) {
					go http.Serve(rig.ListenOn(t, cfg, "tcp", address), answer("new")) //nolint:errcheck // it ends with the test
				})
			})
		})
	}
}

func awaitFreePort(t *testing.T, address string) {
	rig.Eventually(t, "the port is free", func() bool {
		c, err := net.ListenPacket("udp", address)
		if err != nil {
			require.ErrorIs(t, err, syscall.EADDRINUSE)
			return false
		}
		return c.Close() == nil
	})
}

func TestRestartLosesNoCall(t *testing.T) {
	t.Parallel()
	for name, cfg := range restartConfigs {
		t.Run(name, func(t *testing.T) {
			inOwnProcess(t, func() {
				rig.Within(t, 100*time.Millisecond, func() (took time.Duration) {
					handOver(t, cfg, func(address string) {
						start := time.Now()
						awaitFreePort(t, address)
						took = time.Since(start)
						startPeer(t, "successor", address)
					})
					return took
				})
			})
		})
	}
}

func TestClientThatHasExitedDoesNotHoldUpAStop(t *testing.T) {
	t.Parallel()
	inOwnProcess(t, func() {
		rig.Within(t, 1500*time.Millisecond, func() time.Duration {
			l := rig.Listen(t, cloudburst.Config{})
			p := startPeer(t, "idle", l.Addr().String(), "1")
			c := rig.Accept(t, l)
			p.kill()
			start := time.Now()
			require.NoError(t, l.Close())
			c.Close()
			require.NoError(t, l.Shutdown(rig.Context(t)))
			took := time.Since(start)
			startPeer(t, "successor", l.Addr().String())
			return took
		})
	})
}

func TestReloadLeavesNoGapThoughAClientHasVanished(t *testing.T) {
	t.Parallel()
	for name, cfg := range restartConfigs {
		t.Run(name, func(t *testing.T) {
			inOwnProcess(t, func() {
				rig.Within(t, 50*time.Millisecond, func() time.Duration {
					l := rig.Listen(t, cfg)
					address := l.Addr().String()
					p := startPeer(t, "idle", address, "1")
					rig.Accept(t, l)
					p.vanish(t)
					defer p.kill()
					start := time.Now()
					require.NoError(t, l.Close())
					rig.Echo(rig.ListenOn(t, cfg, "tcp", address))
					took := time.Since(start)
					require.NoError(t, rig.Call(rig.Dial(t, new(cloudburst.Dialer), address), 100))
					return took
				})
			})
		})
	}
}
