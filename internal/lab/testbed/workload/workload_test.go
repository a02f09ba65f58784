package workload

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cloudburst/cloudburst/internal/lab/testcert"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type dialFunc = func(context.Context) (net.Conn, error)

// startServer returns ways to reach a server over TCP, without and with TLS.
func startServer(t *testing.T) (plain, secure dialFunc) {
	certs, err := testcert.New()
	require.NoError(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s := NewServer(certs.ServerConfig(), http.NewServeMux())
	s.Serve(l)
	t.Cleanup(s.Close)
	plain = func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", l.Addr().String())
	}
	secure = func(ctx context.Context) (net.Conn, error) {
		return (&tls.Dialer{Config: certs.ClientConfig()}).DialContext(ctx, "tcp", l.Addr().String())
	}
	return plain, secure
}

// faultyConn passes what it reads through a function.
type faultyConn struct {
	net.Conn
	fault func(p []byte) (keep bool)
}

func (c faultyConn) Read(p []byte) (int, error) {
	for {
		if n, err := c.Conn.Read(p); err != nil || c.fault(p[:n]) {
			return n, err
		}
	}
}

// tap counts dials, and gives fault the number of a connection and what it reads.
func tap(dial dialFunc, dials *atomic.Int32, fault func(conn int32, p []byte) (keep bool)) dialFunc {
	return func(ctx context.Context) (net.Conn, error) {
		conn, err := dial(ctx)
		if err != nil {
			return nil, err
		}
		id := dials.Add(1)
		return faultyConn{conn, func(p []byte) bool { return fault == nil || fault(id, p) }}, nil
	}
}

func smallLoad(kind Kind) Load {
	return Load{Kind: kind, Rate: 200, Callers: 3, RequestSize: 20_000, Sizes: []int{50_000}, Timeout: 20 * time.Second}
}

func connect(t *testing.T, load Load, dial dialFunc) *Pool {
	p, err := Connect(t.Context(), load, dial)
	require.NoError(t, err)
	t.Cleanup(p.Close)
	return p
}

func TestEveryKind(t *testing.T) {
	plain, secure := startServer(t)
	for _, kind := range []Kind{Raw, GRPC, HTTP, Yamux, Dial} {
		for name, dial := range map[string]dialFunc{"plain": plain, "tls": secure} {
			t.Run(string(kind)+"/"+name, func(t *testing.T) {
				var dials atomic.Int32
				p := connect(t, smallLoad(kind), tap(dial, &dials, nil))
				res, err := p.Run(100*time.Millisecond, 1)
				require.NoError(t, err)
				require.Zero(t, res.Failures, res.FirstError)
				assert.Len(t, res.Latencies, len(p.schedule(100*time.Millisecond, 1)))
				assert.EqualValues(t, res.Calls*50_000, res.Bytes)
				want := map[Kind]int{Raw: 3, HTTP: 3, GRPC: 1, Yamux: 1, Dial: 3 + res.Calls}
				assert.EqualValues(t, want[kind], dials.Load())
			})
		}
	}
}

func TestRoundsAreTimedWhole(t *testing.T) {
	dial, _ := startServer(t)
	load := smallLoad(Raw)
	load.Rate, load.Rounds = 0, true
	res, err := connect(t, load, dial).Run(200*time.Millisecond, 1)
	require.NoError(t, err)
	require.NotEmpty(t, res.Latencies)
	assert.Equal(t, 3*len(res.Latencies), res.Calls)
}

func TestWrongByteEndsTheRun(t *testing.T) {
	dial, _ := startServer(t)
	for _, kind := range []Kind{Raw, GRPC, HTTP} {
		p := connect(t, smallLoad(kind), tap(dial, new(atomic.Int32), func(_ int32, p []byte) bool {
			if len(p) > 2000 { // so not in a header
				p[1000]++
			}
			return true
		}))
		_, err := p.Run(50*time.Millisecond, 1)
		assert.ErrorIs(t, err, ErrCorrupt, kind)
	}
}

func TestFailedCallCountsAsTimeoutAndRedials(t *testing.T) {
	dial, _ := startServer(t)
	for _, kind := range []Kind{Raw, GRPC, HTTP, Yamux} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			var dials atomic.Int32
			var broken atomic.Bool
			load := smallLoad(kind)
			load.Callers, load.Timeout = 1, 200*time.Millisecond
			w := connect(t, load, tap(dial, &dials, func(conn int32, _ []byte) bool { return conn > 1 || !broken.Load() })).workers[0]
			broken.Store(true)
			var tally tally
			assert.Equal(t, load.Timeout, w.time(time.Now(), 10, &tally))
			assert.Equal(t, 1, tally.failures)
			assert.Zero(t, tally.bytes)
			require.NoError(t, w.call(10, time.Now().Add(20*time.Second)))
			assert.EqualValues(t, 2, dials.Load())
		})
	}
}

func TestWaitingForAConnectionCounts(t *testing.T) {
	dial, _ := startServer(t)
	const stall = 20 * time.Millisecond
	load := Load{Kind: Raw, Rate: 2000, Callers: 1, RequestSize: 64, Sizes: []int{1}, Timeout: time.Minute}
	res, err := connect(t, load, tap(dial, new(atomic.Int32), func(int32, []byte) bool {
		time.Sleep(stall)
		return true
	})).Run(5*time.Millisecond, 1)
	require.NoError(t, err)
	require.Greater(t, res.Calls, 3)
	assert.GreaterOrEqual(t, res.Latencies[res.Calls-1], time.Duration(res.Calls-1)*stall)
}

func TestCancelEndsARun(t *testing.T) {
	dial, _ := startServer(t)
	for _, rate := range []float64{0, 0.01} {
		ctx, cancel := context.WithCancel(t.Context())
		load := smallLoad(Raw)
		load.Rate = rate
		p, err := Connect(ctx, load, dial)
		require.NoError(t, err)
		time.AfterFunc(10*time.Millisecond, cancel)
		_, err = p.Run(time.Hour, 1)
		assert.ErrorIs(t, err, context.Canceled)
		p.Close()
	}
}

func TestScheduleIsSeededPoisson(t *testing.T) {
	p := Pool{load: Default(Raw)}
	jobs := p.schedule(100*time.Second, 7)
	assert.Equal(t, jobs, p.schedule(100*time.Second, 7))
	assert.InEpsilon(t, 25_000, len(jobs), 0.02)
	long := 0
	for i := range jobs[1:] {
		if jobs[i+1].at-jobs[i].at > 4*time.Millisecond {
			long++
		}
	}
	assert.InEpsilon(t, 0.368, float64(long)/float64(len(jobs)), 0.03, "1/e of the gaps exceed the mean")
}

func TestAnswerChecksRequests(t *testing.T) {
	ask := func(change func(wire []byte) []byte) ([]byte, error) {
		r := newRequest(Default(Raw))
		r.ask(5, 100)
		return answerPooled(iotest.OneByteReader(bytes.NewReader(change(r.wire))))
	}
	set := func(at int, v uint32) func([]byte) []byte {
		return func(wire []byte) []byte { binary.BigEndian.PutUint32(wire[at:], v); return wire }
	}
	response, err := ask(bytes.Clone)
	require.NoError(t, err)
	assert.Equal(t, pattern()[5:105], response)

	_, err = ask(set(0, 0))
	assert.ErrorContains(t, err, "not a benchmark request")
	_, err = ask(set(4, headerSize-1))
	assert.ErrorContains(t, err, "not a benchmark request")
	_, err = ask(set(4, MaxRequestSize+1))
	assert.ErrorContains(t, err, "a request may have")
	_, err = ask(set(8, MaxResponseSize+1))
	assert.ErrorContains(t, err, "a request may have")
	_, err = ask(set(700, 0))
	assert.ErrorIs(t, err, ErrCorrupt)
	_, err = ask(func(wire []byte) []byte { return wire[:100] })
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestPayloadsAllocateNothing(t *testing.T) {
	r, scratch, wire := newRequest(Default(Raw)), make([]byte, 512), new(bytes.Reader)
	var err error
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		r.ask(64, 93_000)
		wire.Reset(r.wire)
		response, _ := answer(wire, scratch)
		wire.Reset(response)
		err = expect(wire, r.want, r.scratch)
	}))
	assert.NoError(t, err)
}

func TestAnswerRawWaitsForTheWholeRequest(t *testing.T) {
	r := newRequest(Default(Raw))
	r.ask(5, 100)
	for _, n := range []int{0, 1, headerSize, len(r.wire) - 1} {
		response, err := AnswerRaw(r.wire[:n])
		require.NoError(t, err)
		assert.Nil(t, response)
	}
	response, err := AnswerRaw(r.wire)
	require.NoError(t, err)
	assert.Equal(t, r.want, response)
	_, err = AnswerRaw([]byte(grpcPreface))
	assert.ErrorIs(t, err, errNotARequest)
}

func TestHedgedCallsOutliveADeadConnection(t *testing.T) {
	dial, _ := startServer(t)
	for _, kind := range []Kind{Raw, GRPC} {
		var dials atomic.Int32
		var broken atomic.Bool
		load := smallLoad(kind)
		load.Hedged = true
		p := connect(t, load, tap(dial, &dials, func(conn int32, _ []byte) bool { return conn > 1 || !broken.Load() }))
		assert.EqualValues(t, map[Kind]int{Raw: 6, GRPC: 2}[kind], dials.Load())
		broken.Store(true)
		res, err := p.Run(100*time.Millisecond, 1)
		require.NoError(t, err)
		assert.Greater(t, res.Calls, 2*load.Callers)
		assert.Zero(t, res.Failures, res.FirstError)
		assert.EqualValues(t, res.Calls*50_000, res.Bytes, "a response counts once")
	}
}

func TestHedgingHidesNoWrongByte(t *testing.T) {
	dial, _ := startServer(t)
	load := smallLoad(Raw)
	load.Hedged, load.Callers = true, 1
	p := connect(t, load, tap(dial, new(atomic.Int32), func(conn int32, p []byte) bool {
		if conn == 1 && len(p) > 1 {
			p[0]++
		}
		return true
	}))
	assert.Eventually(t, func() bool {
		_, err := p.Run(50*time.Millisecond, 1)
		return errors.Is(err, ErrCorrupt)
	}, 20*time.Second, time.Millisecond)
}

func TestDistributionsKeepTheirQuantiles(t *testing.T) {
	for publishedMean, d := range map[float64]Distribution{2928: W3, 127_797: W4} {
		for _, q := range d.Quantiles {
			assert.Equal(t, q.Size, d.size(q.Fraction), d.Name)
		}
		assert.Equal(t, d.Quantiles[0].Size, d.size(0))
		assert.InEpsilon(t, publishedMean, d.Mean(), 0.12, d.Name)
	}
}

func TestSizesStayWithTheirLatencies(t *testing.T) {
	dial, _ := startServer(t)
	load := smallLoad(Raw)
	load.Distribution, load.Callers = &W3, 1
	p := connect(t, load, dial)
	res, err := p.Run(100*time.Millisecond, 1)
	require.NoError(t, err)
	require.Len(t, res.Sizes, len(res.Latencies))
	for i, j := range p.schedule(100*time.Millisecond, 1) {
		assert.Equal(t, j.size, res.Sizes[i])
	}
}

func TestTwoGRPCLoadsShareOneClient(t *testing.T) {
	server, _ := startServer(t)
	for _, pooled := range []bool{false, true} {
		var dials atomic.Int32
		dial := tap(server, &dials, nil)
		load := smallLoad(GRPC)
		load.Rate, load.ConnectionPool = 0, pooled
		second, err := ConnectBeside(t.Context(), connect(t, load, dial), load, dial)
		require.NoError(t, err)
		t.Cleanup(second.Close)
		assert.EqualValues(t, 1, dials.Load())
		require.Eventually(t, func() bool {
			res, err := second.Run(50*time.Millisecond, 1)
			return err == nil && res.Failures == 0 && (dials.Load() > 1) == pooled
		}, 20*time.Second, time.Millisecond, "only the pool adds connections for calls that overlap")
	}
}
