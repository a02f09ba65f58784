package main

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/lab/testcert"
	"github.com/cloudburst/cloudburst/internal/tunnel"
)

func TestTunnelRejectsBadCommandLines(t *testing.T) {
	const client = "client --listen 127.0.0.1:0 --to 127.0.0.1:7000 "
	for _, tc := range []struct {
		args, message string
		status        int
	}{
		{"server --to 127.0.0.1:7000", "--listen needs host:port", exitUsage},
		{"server --listen 127.0.0.1:0", "--to needs host:port", exitUsage},
		{"server --listen 127.0.0.1:0 --to 127.0.0.1:70000", "--to needs a port", exitUsage},
		{client + "--metrics 9100", "--metrics needs host:port", exitUsage},
		{client + "--drain -1s", "--drain must not be negative", exitUsage},
		{client + "--peer-timeout 1ms", "--peer-timeout must be at least 10ms", exitUsage},
		{"server --listen 127.0.0.1:0 --to 127.0.0.1:7000 --peer-timeout -1s", "--peer-timeout must be", exitUsage},
		{client + "--ca ca.pem", "all of --cert, --key and --ca", exitUsage},
		{client + "--server-name db", "--server-name needs --cert", exitUsage},
		{client + "extra", "extra", exitUsage},
		{client + "--cert absent.pem --key absent.key --ca ca.pem", "absent.pem", exitFailure},
	} {
		var stderr strings.Builder
		status := execute(t.Context(), strings.Fields("tunnel "+tc.args), io.Discard, &stderr)
		require.Equal(t, tc.status, status, tc.args)
		require.Contains(t, stderr.String(), tc.message)
	}
}

// startTunnelEnd runs an end with mutual TLS until the test ends, when it must
// exit with 0. It returns the address that the end logs.
func startTunnelEnd(t *testing.T, ca []byte, pair testcert.Pair, args ...string) string {
	args = append([]string{"tunnel"}, append(args, "--listen", "127.0.0.1:0")...)
	for flag, pem := range map[string][]byte{"cert": pair.CertPEM, "key": pair.KeyPEM, "ca": ca} {
		file := filepath.Join(t.TempDir(), flag)
		require.NoError(t, os.WriteFile(file, pem, 0o600))
		args = append(args, "--"+flag, file)
	}
	log, stderr := io.Pipe()
	status := make(chan int)
	go func() { status <- execute(t.Context(), args, io.Discard, stderr) }()
	t.Cleanup(func() {
		defer stderr.Close()
		require.Equal(t, exitOK, <-status)
	})

	line, err := bufio.NewReader(log).ReadString('\n')
	require.NoError(t, err)
	go func() { _, _ = io.Copy(io.Discard, log) }()
	match := regexp.MustCompile(`listening address=(\S+) .*tls=true`).FindStringSubmatch(line)
	require.NotNil(t, match, line)
	return match[1]
}

func TestTunnelPeerTimeoutReachesTheTransport(t *testing.T) {
	var got time.Duration
	cmd := new(cobra.Command)
	cmd.SetContext(t.Context())
	new(tunnelFlags).bind(cmd, func(cfg tunnel.Config) (*tunnel.Tunnel, error) {
		got = cfg.Transport.PeerTimeout
		return nil, io.EOF
	})
	require.NoError(t, cmd.ParseFlags(strings.Fields("--listen 127.0.0.1:0 --to 127.0.0.1:7000 --peer-timeout 3s")))
	require.ErrorIs(t, cmd.RunE(cmd, nil), io.EOF)
	require.Equal(t, 3*time.Second, got)
}

func TestTunnelWaitsBrieflyForItsPort(t *testing.T) {
	holder, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	defer holder.Close()
	_, inUse := tunnel.NewServer(tunnel.Config{Listen: holder.LocalAddr().String()})
	require.Error(t, inUse)

	synctest.Test(t, func(t *testing.T) {
		startAfter := func(wait time.Duration) error {
			freeAt := time.Now().Add(wait)
			_, err := awaitPorts(t.Context(), tunnel.Config{}, func(tunnel.Config) (*tunnel.Tunnel, error) {
				if time.Now().Before(freeAt) {
					return nil, inUse
				}
				return new(tunnel.Tunnel), nil
			})
			return err
		}
		require.NoError(t, startAfter(time.Second))
		require.Equal(t, inUse, startAfter(3*time.Second))
	})
}

func TestTunnelCarriesHTTP(t *testing.T) {
	certs, err := testcert.New()
	require.NoError(t, err)
	target := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Connection", "close")
		_, _ = io.WriteString(w, "through")
	}))
	defer target.Close()
	server := startTunnelEnd(t, certs.CAPEM, certs.Server, "server", "--to", target.Listener.Addr().String())
	client := startTunnelEnd(t, certs.CAPEM, certs.Client, "client", "--to", server)

	resp, err := target.Client().Get("http://" + client)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Equal(t, "through", string(body))
}
