package wireshark

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/need"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

// record captures what traffic sends to and from a listener on loopback.
func record(t *testing.T, l net.Listener, traffic func()) (file string) {
	need.Tool(t, "dumpcap")
	file = filepath.Join(t.TempDir(), "real.pcapng")
	filter := fmt.Sprintf("udp and host 127.0.0.1 and port %d", rig.AddrPort(l.Addr()).Port())
	cmd := exec.CommandContext(rig.Context(t), "dumpcap", "-q", "-i", "lo", "-B", "16", "-f", filter, "-w", file)
	stderr, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	defer func() {
		_ = cmd.Process.Signal(os.Interrupt)
		_ = cmd.Wait()
	}()
	var said []string
	for lines := bufio.NewScanner(stderr); len(said) == 0 || !strings.HasPrefix(said[len(said)-1], "File:"); {
		if !lines.Scan() {
			need.Met(t, "the right to capture on loopback", fmt.Errorf("the capture ended with %q", said))
		}
		said = append(said, lines.Text())
	}

	traffic()

	// Packets reach the file late, so a last one shows when all have.
	const last = "the end of the capture"
	c, err := net.Dial("udp", l.Addr().String())
	require.NoError(t, err)
	defer c.Close()
	_, err = c.Write([]byte(last))
	require.NoError(t, err)
	rig.Eventually(t, "the capture is written", func() bool {
		written, _ := os.ReadFile(file)
		return bytes.Contains(written, []byte(last))
	})
	return file
}

func TestRealCapture(t *testing.T) {
	t.Parallel()
	l, d := rig.Listen(t, cloudburst.Config{}), new(cloudburst.Dialer)
	const greeting = "a write that fits one packet"
	var received uint64
	file := record(t, l, func() {
		client, server := rig.Dial(t, d, l.Addr().String()), rig.Accept(t, l)
		_, err := client.Write([]byte(greeting))
		require.NoError(t, err)
		require.NoError(t, rig.Transfer(server, client, 200_000))
		require.NoError(t, client.(*cloudburst.Conn).SendMessage(rig.Context(t), []byte("unordered")))

		rig.Echo(l)
		var busy sync.WaitGroup
		for range 16 {
			c := rig.Dial(t, d, l.Addr().String())
			busy.Go(func() {
				for range 10 {
					assert.NoError(t, rig.Call(c, 100))
				}
			})
		}
		busy.Wait()
		received = d.Stats().PacketsReceived + l.Stats().PacketsReceived
	})

	fields := []string{"type", "frame", "symbol.data", "optional", "bad_crc", "malformed"}
	got := dissect(t, file, fields, "-o", "udp.try_heuristic_first:TRUE", "-Y", `!(udp contains "the end of the capture")`)
	all := datagram{}
	for i, d := range got {
		require.Contains(t, d, "type", "datagram %d was not recognised", i)
		for name, values := range d {
			all[name] = append(all[name], values...)
		}
	}
	t.Logf("%d packets in %d datagrams; the ends counted %d", len(all["type"]), len(got), received)
	assert.GreaterOrEqual(t, len(all["type"]), int(received))
	assert.Subset(t, all["type"], []string{"1", "2", "3"})
	assert.Subset(t, all["frame"], []string{"1", "2", "3", "5", "6", "128", "132"})
	assert.Contains(t, all["symbol.data"], hex.EncodeToString([]byte(greeting)))
	for _, complaint := range fields[3:] {
		assert.Empty(t, all[complaint], complaint)
	}
}
