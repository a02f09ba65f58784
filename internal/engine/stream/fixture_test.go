package stream_test

import (
	"bytes"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

const (
	timeout    = time.Millisecond
	packetSize = 1452
	window     = 256 << 10
)

// end is a Mux, with a session and a policy that only take notes.
type end struct {
	stream.Mux
	t     *testing.T
	env   stream.Env
	share *stream.Budget // that accepted connections draw on
	peer  *end
	now   time.Duration

	accepted                    *stream.Conn
	ready                       []*stream.Source
	reviewed, resent, restarted []*stream.Message
}

func newEnds(t *testing.T) (client, server *end) {
	client, server = &end{t: t}, &end{t: t}
	client.peer, server.peer = server, client
	for _, e := range []*end{client, server} {
		e.env = stream.Env{Window: window, PeerTimeout: time.Minute, Budget: stream.NewBudget(0)}
		e.share = e.env.Budget.Share()
		e.Init(&e.env, e, e, slog.New(slog.DiscardHandler))
		e.Bundler.Enable()
	}
	return client, server
}

func (*end) Wake()                                 {}
func (*end) Timeout() time.Duration                { return timeout }
func (*end) OnOpenFailed(*stream.Conn, error) bool { return false }

func (e *end) OnUnknownConn(stop *framing.Stop) *stream.Conn {
	if stop.Flags&framing.FlagOpen == 0 {
		e.SendGone(stop.Conn)
		return nil
	}
	e.accepted = new(stream.Conn)
	e.accepted.Init(&e.env)
	e.accepted.ChargeTo(e.share)
	e.Accept(e.accepted, stop.Conn, 7)
	return e.accepted
}

func (e *end) Ready(s *stream.Source)    { e.ready = append(e.ready, s) }
func (e *end) Review(m *stream.Message)  { e.reviewed = append(e.reviewed, m) }
func (e *end) Resend(m *stream.Message)  { e.resent = append(e.resent, m) }
func (e *end) Restart(m *stream.Message) { e.restarted = append(e.restarted, m) }

// connect returns both ends of a new connection.
func (e *end) connect() (ours, theirs *stream.Conn) {
	ours = new(stream.Conn)
	ours.Init(&e.env)
	e.Open(ours, e.env.Opened)
	e.talk()
	require.True(e.t, ours.Established())
	return ours, e.peer.accepted
}

// frames takes what waits to be sent.
func (e *end) frames() []byte {
	defer e.Flushed()
	return e.AppendFrames(e.now, nil, 1<<20)
}

func (e *end) receive(frames []byte) {
	var sc framing.Scanner
	for sc.Reset(frames); sc.Scan(); {
		switch sc.Kind {
		case framing.KindStop:
			e.OnStop(&sc.Stop)
		case framing.KindGone:
			e.OnGone(sc.Gone)
		}
	}
	require.NoError(e.t, sc.Err())
}

// talk exchanges frames until neither end has any.
func (e *end) talk() {
	for e.Waiting() || e.peer.Waiting() {
		e.peer.receive(e.frames())
		e.receive(e.peer.frames())
	}
}

// expire lets the next timer run.
func (e *end) expire() {
	e.now = e.Deadline()
	e.RunTimers(e.now)
}

// start returns the message of the connection that has waited longest.
func (e *end) start() *stream.Message {
	s := e.ready[0]
	e.ready = e.ready[1:]
	return s.Start(packetSize)
}

// bundle returns a bundle of all that waits.
func (e *end) bundle() *stream.Message {
	for _, s := range e.ready {
		require.True(e.t, e.Bundler.Takes(s, framing.MaxMessageSize))
		e.Bundler.Add(e.now, s, packetSize)
	}
	e.ready = nil
	return e.Bundler.Finish(e.now, packetSize)
}

// symbol takes the next symbol of m.
func (e *end) symbol(m *stream.Message) *framing.Symbol {
	f := m.Header()
	f.Index, f.Data = m.Next(), make([]byte, m.SymbolSize())
	fec.Default().Encode([][]byte{f.Data}, m.Parts(), f.Index)
	m.Sent(m.PacketSize())
	m.ArmTimer(e.now)
	return &f
}

// send delivers the next n symbols of m.
func (e *end) send(m *stream.Message, n int) {
	for range n {
		e.peer.OnSymbol(e.symbol(m))
	}
}

func (e *end) deliver(m *stream.Message) { e.send(m, m.K()) }

func (e *end) write(c *stream.Conn, p []byte) {
	n, err := c.Write(p)
	require.NoError(e.t, err)
	require.Equal(e.t, len(p), n)
}

// read returns all that has arrived on c.
func (e *end) read(c *stream.Conn) []byte {
	p := make([]byte, c.Buffered())
	n, _ := c.Read(p)
	return p[:n]
}

func text(size int) []byte { return bytes.Repeat([]byte("0123456"), size/7+1)[:size] }
