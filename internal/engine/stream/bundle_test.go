package stream_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// unpack hands e a bundle with the given number and content.
func (e *end) unpack(number uint64, content []byte) {
	e.OnSymbol(&framing.Symbol{Conn: wire.BundleConn, Unordered: true, Message: number, Size: len(content), Data: content})
}

func piece(c *stream.Conn, offset uint64, data []byte) []byte {
	return (&wire.Piece{Conn: c.ID(), Offset: offset, Data: data}).Append(nil)
}

func TestBundleCarriesWritesAndStops(t *testing.T) {
	client, server := newEnds(t)
	c1, s1 := client.connect()
	c2, s2 := client.connect()
	for range 200 { // beyond the span of bundle numbers
		client.write(c1, text(100))
		client.write(c2, text(200))
		client.deliver(client.bundle())
		require.Equal(t, text(100), server.read(s1))
		require.Equal(t, text(200), server.read(s2))

		server.write(s1, text(1))
		server.deliver(server.bundle())
		require.Equal(t, text(1), client.read(c1))
		require.Zero(t, c1.Unacked()+c2.Unacked(), "the STOPs came in the bundle")
		client.talk()
	}
	assert.Zero(t, client.env.Budget.Used()+server.env.Budget.Used())
	assert.Equal(t, timer.Never, client.Deadline())
}

func TestWhatABundleTakes(t *testing.T) {
	client, _ := newEnds(t)
	c, _ := client.connect()
	s := (*stream.Source)(c)
	assert.False(t, client.Bundler.Takes(s, 1000), "nothing waits")
	client.write(c, text(1000))
	assert.True(t, client.Bundler.Takes(s, 1000+wire.PieceOverhead))
	assert.False(t, client.Bundler.Takes(s, 1000))
	client.write(c, text(wire.MaxPiece))
	assert.False(t, client.Bundler.Takes(s, framing.MaxMessageSize), "too large for a piece")
	client.start()

	for range 64 {
		client.write(c, text(1))
		client.bundle()
	}
	client.write(c, text(1))
	assert.False(t, client.Bundler.Takes(s, 1000), "the receiver could not tell more bundles apart")
}

func TestWriteIsLeftToItsBundleUntilThatArrives(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	client.write(c, text(1400))
	bundle, write := client.bundle(), (*stream.Source)(c).Latest()
	client.symbol(bundle) // lost
	client.expire()
	assert.Equal(t, []*stream.Message{bundle}, client.resent)
	assert.False(t, c.Refused(), "it has not even arrived")

	client.Recut(700)
	assert.Equal(t, []*stream.Message{bundle}, client.restarted)
	assert.LessOrEqual(t, write.PacketSize(), 700)
	client.deliver(bundle)
	assert.Equal(t, text(1400), server.read(s))
}

func TestRefusedWriteGoesAgainByItself(t *testing.T) {
	client, server := newEnds(t)
	const budget = 150 << 10
	server.share = stream.NewBudget(budget)
	c, s := client.connect()
	other, otherEnd := client.connect()
	client.write(c, text(budget-1000))
	client.deliver(client.start())
	client.deliver(client.start())

	client.write(c, text(3000))
	client.write(other, text(3000))
	client.deliver(client.bundle())
	client.talk()
	assert.Equal(t, text(3000), server.read(otherEnd))
	assert.True(t, c.Refused())

	assert.Equal(t, text(budget-1000), server.read(s))
	client.talk()
	require.Equal(t, []*stream.Message{(*stream.Source)(c).Latest()}, client.resent)
	client.deliver(client.resent[0])
	assert.Equal(t, text(3000), server.read(s))
}

func TestWriteThatComesBothWaysLeavesRoomForTheOneBefore(t *testing.T) {
	client, server := newEnds(t)
	server.env.Window = 10_000
	c, s := client.connect()
	client.write(c, text(5000))
	first := client.start()
	client.write(c, text(5000))
	second := client.start()

	client.send(second, 1)
	server.unpack(0, piece(c, 5000, text(5000)))
	client.deliver(second)
	client.deliver(first)
	assert.Equal(t, slices.Concat(text(5000), text(5000)), server.read(s))
}

func TestBundlesDrawOnTheirClientsShareUntilTheSessionEnds(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	client.write(c, text(5000))
	client.send(client.bundle(), 1)
	assert.Greater(t, server.share.Used(), int64(5000))

	var before stream.Traffic
	client.AddTraffic(&before)
	client.Fail(stream.ErrTimeout)
	server.Fail(stream.ErrTimeout)
	assert.ErrorIs(t, s.Err(), stream.ErrTimeout)
	assert.Zero(t, client.env.Budget.Used()+server.env.Budget.Used())
	assert.Equal(t, before, client.env.Past)
	assert.Equal(t, timer.Never, client.Deadline())
}

func TestUnfinishedBundlesAreBounded(t *testing.T) {
	client, server := newEnds(t)
	flood := func() {
		for number := range uint64(200) {
			server.OnSymbol(&framing.Symbol{Conn: wire.BundleConn, Unordered: true, Message: number, Size: 90_000, Data: text(1408)})
		}
		server.OnStop(&framing.Stop{Conn: wire.BundleConn, Serial: 1, Flags: framing.FlagUnordered})
	}
	flood()
	assert.Zero(t, server.env.Budget.Used(), "without a connection, nothing could be in them")
	client.connect()
	flood()
	assert.Less(t, server.env.Budget.Used(), int64(window))
}

func TestBadContentOfABundleIsCountedAndSparesTheRest(t *testing.T) {
	for name, bad := range map[string][]byte{
		"a bundle in a bundle": (&framing.Symbol{Conn: wire.BundleConn, Unordered: true, Size: 1, Data: text(1)}).Append(nil),
		"the bundles' STOP":    (&framing.Stop{Conn: wire.BundleConn, Serial: 9, Flags: framing.FlagUnordered, Floor: 99}).Append(nil),
		"an empty piece":       (&wire.Piece{Offset: 5}).Append(nil),
		"credit":               wire.Credit{Serial: 1}.Append(nil),
		"half a frame":         {byte(wire.KindPiece), 9},
	} {
		client, server := newEnds(t)
		c, s := client.connect()
		server.unpack(0, append(piece(c, 0, []byte("a")), bad...))
		server.unpack(1, piece(c, 1, []byte("b")))
		assert.Equal(t, "ab", string(server.read(s)), name)
		assert.EqualValues(t, 1, server.env.Malformed, name)
	}
}

func TestConnectionMayEndWhileItsBundleIsUnpacked(t *testing.T) {
	client, server := newEnds(t)
	c1, s1 := client.connect()
	c2, s2 := client.connect()
	c1.Abort()
	server.unpack(0, slices.Concat(client.frames(), piece(c1, 0, text(9)), piece(c2, 0, text(9))))
	assert.ErrorIs(t, s1.Err(), stream.ErrReset)
	assert.Empty(t, server.read(s1))
	assert.Equal(t, text(9), server.read(s2))
}

func TestBundlesOwnConnectionCannotBeClosed(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	server.OnStop(&framing.Stop{Conn: wire.BundleConn, Serial: 1, Flags: framing.FlagAbort | framing.FlagFin | framing.FlagClosed})
	server.OnGone(framing.Gone{Conn: wire.BundleConn})
	server.unpack(0, piece(c, 0, text(9)))
	assert.Equal(t, text(9), server.read(s))
}
