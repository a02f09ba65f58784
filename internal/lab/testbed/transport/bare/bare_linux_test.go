package bare

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// shout answers a line that starts with "!", and leaves all else to Accept.
func shout(unread []byte) ([]byte, error) {
	switch {
	case len(unread) > 0 && unread[0] != '!':
		return nil, errors.ErrUnsupported
	case bytes.HasSuffix(unread, []byte("\n")):
		return bytes.ToUpper(unread), nil
	}
	return nil, nil
}

func dial(t *testing.T) (net.Conn, net.Listener) {
	l, err := Listen("127.0.0.1:0", shout)
	require.NoError(t, err)
	var d Dialer
	t.Cleanup(func() {
		assert.NoError(t, d.Close())
		assert.NoError(t, l.Close())
	})
	client, err := d.Dial(l.Addr().(*net.UDPAddr).AddrPort())
	require.NoError(t, err)
	require.NoError(t, client.SetDeadline(time.Now().Add(20*time.Second)))
	return client, l
}

func connect(t *testing.T) (client, server net.Conn) {
	client, l := dial(t)
	_, err := client.Write([]byte("a"))
	require.NoError(t, err)
	server, err = l.Accept()
	require.NoError(t, err)
	return client, server
}

func TestWritesArriveWholeAndThenTheEnd(t *testing.T) {
	const payload = packetSize - headerSize
	for _, size := range []int{1, payload, payload + 1, 44 * payload, 44*payload + 1, 100_000} {
		client, server := connect(t)
		sent := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
		_, err := server.Write(sent)
		require.NoError(t, err)
		require.NoError(t, server.Close())
		got, err := io.ReadAll(client)
		require.NoError(t, err)
		assert.Equal(t, sent, got)
	}
}

func TestAGapStallsTheReaderUntilItIsFilled(t *testing.T) {
	client, _ := connect(t)
	client.(*conn).receive(2, nil)
	client.(*conn).receive(1, []byte("second"))
	require.NoError(t, client.SetDeadline(time.Now().Add(time.Millisecond)))
	_, err := client.Read(make([]byte, 1))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)

	client.(*conn).receive(0, []byte("first "))
	got, err := io.ReadAll(client)
	require.NoError(t, err)
	assert.Equal(t, "first second", string(got))
}

func TestServerAnswersWithoutAccept(t *testing.T) {
	client, _ := dial(t)
	for _, piece := range []string{"!two ", "packets\n"} {
		_, err := io.WriteString(client, piece)
		require.NoError(t, err)
	}
	got := make([]byte, 100)
	n, err := client.Read(got)
	require.NoError(t, err)
	assert.Equal(t, "!TWO PACKETS\n", string(got[:n]))
}
