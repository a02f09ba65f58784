package workload

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"time"

	"github.com/cloudburst/cloudburst"
	cbyamux "github.com/cloudburst/cloudburst/adapters/yamux"
)

// A caller makes calls over one connection. Close interrupts them.
type caller interface {
	call(r *request, deadline time.Time) error
	io.Closer
}

// newCaller puts the load's layer on conn, which it takes over. Only a gRPC client
// with a connection pool dials more.
func newCaller(load Load, conn net.Conn, dialMore DialFunc) (caller, error) {
	switch load.Kind {
	case GRPC:
		if load.ConnectionPool {
			return newPooledGRPCCaller(conn, dialMore)
		}
		return newGRPCCaller(conn)
	case HTTP:
		return newHTTPCaller(conn), nil
	case Yamux:
		return yamuxCaller{cbyamux.NewDialer(dialOnce(conn)), conn}, nil
	case Messages:
		return newMessageCaller(conn)
	default:
		return rawCaller{conn}, nil
	}
}

// dialOnce returns a dial function that gives conn and after that fails, so that
// the generator alone decides when to redial, in the same way for every layer.
func dialOnce(conn net.Conn) func(context.Context, string, string) (net.Conn, error) {
	unused := make(chan net.Conn, 1)
	unused <- conn
	return func(context.Context, string, string) (net.Conn, error) {
		select {
		case conn := <-unused:
			return conn, nil
		default:
			return nil, errors.New("the connection was lost")
		}
	}
}

type rawCaller struct{ net.Conn }

func (c rawCaller) call(r *request, deadline time.Time) error {
	if err := c.SetDeadline(deadline); err != nil {
		return err
	}
	if _, err := c.Write(r.wire); err != nil {
		return err
	}
	return expect(c.Conn, r.want, r.scratch)
}

// serveRaw answers until the client leaves or sends something wrong.
func serveRaw(conn net.Conn) {
	for {
		response, err := answerPooled(conn)
		if err != nil {
			return
		}
		if _, err := conn.Write(response); err != nil {
			return
		}
	}
}

// AnswerRaw is for a server that reads its connections itself. It returns the
// response to a raw request, or nil if received is only the start of one.
func AnswerRaw(received []byte) ([]byte, error) {
	if n := min(len(received), len(rawPreface)); string(received[:n]) != rawPreface[:n] {
		return nil, errNotARequest
	}
	if len(received) < headerSize || uint32(len(received)) < min(requestSize(received), MaxRequestSize) {
		return nil, nil
	}
	return answerPooled(bytes.NewReader(received))
}

type yamuxCaller struct {
	streams *cbyamux.Dialer
	conn    net.Conn
}

func (c yamuxCaller) call(r *request, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	stream, err := c.streams.DialContext(ctx, "tcp", "bench")
	if err != nil {
		return err
	}
	defer stream.Close()
	return rawCaller{stream}.call(r, deadline)
}

func (c yamuxCaller) Close() error { return errors.Join(c.streams.Close(), c.conn.Close()) }

// messagePreface, on the stream, tells the server to receive messages.
const messagePreface = "\xcbM"

// A messageCaller sends the start of the pattern as one message.
type messageCaller struct{ *cloudburst.Conn }

func newMessageCaller(conn net.Conn) (caller, error) {
	c, ok := conn.(*cloudburst.Conn)
	if !ok {
		return nil, errors.New("only CloudBurst without TLS can send messages")
	}
	_, err := io.WriteString(c, messagePreface)
	return messageCaller{c}, err
}

func (c messageCaller) call(r *request, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	return c.SendMessage(ctx, pattern()[:len(r.want)])
}

// serveMessages receives until the client leaves or a message is wrong.
func serveMessages(ctx context.Context, conn net.Conn) {
	c, ok := cloudburst.Unwrap(conn)
	for ok {
		message, err := c.ReceiveMessage(ctx)
		ok = err == nil && bytes.HasPrefix(pattern(), message)
	}
}
