package stream_test

import (
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/timer"
)

func TestOpenIsRepeatedWithBackoffUntilEchoed(t *testing.T) {
	client, _ := newEnds(t)
	c := new(stream.Conn)
	c.Init(&client.env)
	client.Open(c, 0)
	for _, wait := range []int{2, 4, 8} {
		assert.Equal(t, 2, client.Copies())
		require.NotEmpty(t, client.frames())
		assert.EqualValues(t, wait, (client.Deadline()-client.now)/timeout)
		client.expire()
	}
	client.talk()
	assert.True(t, c.Established())
	assert.EqualValues(t, 7, c.Port())
	assert.Equal(t, timer.Never, client.Deadline())
}

func TestStopTellsWhatAMessageNeeds(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	client.write(c, text(5000))
	m := client.start()
	require.Equal(t, 4, m.K())
	client.symbol(m) // lost
	client.send(m, 3)
	client.talk()
	assert.Equal(t, []*stream.Message{m}, client.reviewed)
	assert.Equal(t, 1, m.Need())

	ref := m.Ref()
	client.send(m, 1)
	client.talk()
	assert.Equal(t, text(5000), server.read(s))
	assert.EqualValues(t, 1, s.Traffic().MessagesRepaired)
	assert.Zero(t, client.env.Budget.Used()+server.env.Budget.Used())

	client.write(c, text(10))
	require.Same(t, m, client.start(), "the record is used again")
	assert.False(t, ref.Open())
}

func TestOlderStopIsIgnored(t *testing.T) {
	client, server := newEnds(t)
	c, _ := client.connect()
	client.write(c, text(5000))
	m := client.start()
	client.send(m, 1)
	older := server.frames()
	client.send(m, 2)
	client.talk()
	client.receive(older)
	assert.Equal(t, 1, m.Need())
}

func TestWriterWaitsForTheReader(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	n, err := c.Write(text(window + 1))
	require.NoError(t, err)
	require.Equal(t, window, n)
	for len(client.ready) > 0 {
		client.deliver(client.start())
	}
	client.talk()
	assert.True(t, c.Blocked())
	assert.EqualValues(t, window, server.share.Used())

	assert.Equal(t, text(window), server.read(s))
	client.talk()
	assert.False(t, c.Blocked())
	client.write(c, text(window))
}

func TestEndOfStreamWaitsForItsData(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	client.write(c, text(10))
	m := client.start()
	c.Close()
	client.talk()
	_, err := s.Read(make([]byte, 1))
	require.NoError(t, err)
	assert.False(t, c.Done())

	client.deliver(m)
	client.talk()
	assert.Equal(t, text(10), server.read(s))
	_, err = s.Read(make([]byte, 1))
	assert.Equal(t, io.EOF, err)
	assert.True(t, c.Done())
	assert.Zero(t, client.Len()+server.Len())
}

func TestUnorderedMessagesOvertakeAndArriveOnce(t *testing.T) {
	client, _ := newEnds(t)
	c, s := client.connect()
	first, _ := c.SendMessage(text(1))
	second, _ := c.SendMessage(text(2))
	client.start() // lost
	client.send(client.start(), 2)
	client.talk()
	assert.False(t, first.Done())
	assert.True(t, second.Done())
	for _, want := range [][]byte{text(2), nil} {
		got, err := s.ReceiveMessage()
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestGoneConfirmsOnlyAStreamThatHasArrived(t *testing.T) {
	for name, tc := range map[string]struct {
		end  func(*stream.Conn)
		want error
	}{
		"peer reads on": {func(*stream.Conn) {}, nil},
		"peer closes":   {(*stream.Conn).Close, stream.ErrBrokenPipe},
		"peer aborts":   {(*stream.Conn).Abort, stream.ErrReset},
	} {
		t.Run(name, func(t *testing.T) {
			client, server := newEnds(t)
			c, s := client.connect()
			tc.end(s)
			server.frames() // lost
			client.write(c, text(10))
			m := client.start()
			c.Close()
			client.send(m, 1)
			client.talk()
			assert.True(t, c.Done() && s.Done())
			assert.Equal(t, tc.want, c.Lost())
			assert.Equal(t, tc.want == nil, c.Delivered(c.Written()))
		})
	}
}

func TestCancelledMessageFreesItsDecoderWhenTheOneBeforeItArrives(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	first, _ := c.SendMessage(text(1))
	second, _ := c.SendMessage(text(5000))
	m := client.start()
	client.send(client.start(), 1)
	second.Cancel()
	client.talk()
	assert.ErrorIs(t, second.Err(), stream.ErrBrokenPipe)
	assert.EqualValues(t, 5000+stream.DecoderCost, server.share.Used())

	client.deliver(m)
	client.talk()
	assert.True(t, first.Done())
	got, _ := s.ReceiveMessage()
	assert.Equal(t, text(1), got)
	assert.Zero(t, client.env.Budget.Used()+server.env.Budget.Used())
}

func TestDecodedMessagesBehindAGapStillFillTheSendWindow(t *testing.T) {
	client, server := newEnds(t)
	c, s := client.connect()
	client.write(c, text(1))
	first := client.start()
	for range 127 {
		client.write(c, text(1))
		client.deliver(client.start())
	}
	client.talk()
	client.write(c, text(1))
	require.Empty(t, client.ready)

	client.deliver(first)
	client.talk()
	client.deliver(client.start())
	assert.Len(t, server.read(s), 129)
}
