package engine_test

import (
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// eachMode runs f for both policies with both codes.
func eachMode(t *testing.T, f func(t *testing.T, cfg engine.Config)) {
	burst := &engine.Burst{LinkRate: int64(lan.Rate), Ratio: 1}
	t.Run("adaptive", func(t *testing.T) { f(t, engine.Config{}) })
	t.Run("adaptive LT", func(t *testing.T) { f(t, engine.Config{Code: fec.LT(5)}) })
	t.Run("burst", func(t *testing.T) { f(t, engine.Config{Burst: burst}) })
	t.Run("burst LT", func(t *testing.T) { f(t, engine.Config{Burst: burst, Code: fec.LT(5)}) })
}

// eachEnd runs f with the client as a, and then with the server as a.
func eachEnd(t *testing.T, cfg setup, f func(t *testing.T, w *world, a, b *app)) {
	t.Run("client", func(t *testing.T) {
		w := newWorld(t, cfg)
		client, server := w.pair()
		f(t, w, client, server)
	})
	t.Run("server", func(t *testing.T) {
		w := newWorld(t, cfg)
		client, server := w.pair()
		f(t, w, server, client)
	})
}

func (a *app) host() *sim.Host {
	return [...]*sim.Host{a.w.clientHost, a.w.serverHost}[a.direction]
}

func TestCloseAndExitLosesNothing(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, writer, reader *app) {
		w.setLoss(0.05)
		reader.readGap = ms
		writer.sendAndClose(8 * mib)
		w.await(20*time.Second, "end of Close", writer.Done)
		require.Less(t, reader.got, 8*mib, "Close must not wait for the application to read")
		writer.host().Kill()

		w.await(time.Minute, "end of stream", reader.readEnded)
		require.Equal(t, 8*mib, reader.got)
		require.ErrorIs(t, reader.readErr, io.EOF)
	})
}

func TestCloseThatOvertakesDataDoesNotTruncate(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, writer, reader *app) {
		w.net.Filter = func(_ sim.Direction, p *sim.Packet) bool { return p.Size < 500 }
		writer.sendAndClose(50 * kib)
		w.Run(50 * ms)
		require.NoError(t, reader.readErr)
		require.False(t, writer.Done())

		w.net.Filter = nil
		w.await(2*time.Second, "end of stream", reader.readEnded)
		require.Equal(t, 50*kib, reader.got)
		require.ErrorIs(t, reader.readErr, io.EOF)
	})
}

// The end that leaves has had all the bytes, so its Reset must not make them count as lost.
func TestLeavingConfirmsTheLastCloses(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, writer, reader *app) {
		w.net.Filter = func(d sim.Direction, _ *sim.Packet) bool { return d == writer.direction }
		writer.sendAndClose(10)
		w.await(10*ms, "end of stream", reader.Done)
		w.Run(10 * us)

		w.net.Filter = nil
		[...]engine.Endpoint{w.client.Engine, w.server.Engine}[reader.direction].Shutdown(w.Now())
		w.await(10*ms, "end of Close", writer.Done)
		require.NoError(t, writer.Lost())
		w.Run(10 * ms)
		require.Zero(t, w.server.Totals().Drops)
	})
}

func TestClosedConnectionIsGivenUpOnlyWhenThePeerTakesNothing(t *testing.T) {
	const timeout = 2 * time.Second
	for name, reads := range map[string]bool{"slow reader": true, "stalled reader": false} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{client: engine.Config{PeerTimeout: timeout}, server: engine.Config{PeerTimeout: timeout}})
			writer, reader := w.pair()
			reader.ChargeTo(engine.NewBudget(1)) // after the window has been advertised
			reader.stalled, reader.readSize, reader.readGap = !reads, 200*kib, timeout/2
			writer.sendAndClose(mib)
			took := w.await(time.Minute, "end of Close", writer.Done)
			if require.Equal(t, !reads, writer.Stalled()); reads {
				require.Greater(t, took, 2*timeout)
				require.NoError(t, writer.Lost())
				return
			}
			require.InDelta(t, timeout, took, float64(timeout/2))
			require.ErrorIs(t, writer.Lost(), engine.ErrTimeout)
			require.EqualValues(t, 1, w.client.Totals().Undelivered)
		})
	}
}

func TestAbortIsNotEOF(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
		w.transfer(a, b, 1000, time.Second)
		a.abort()
		w.await(10*ms, "end of stream", b.readEnded)
		require.ErrorIs(t, b.readErr, engine.ErrReset)
		_, err := b.Write([]byte("x"))
		require.ErrorIs(t, err, engine.ErrReset)
		b.close()
		w.requireReleased()
	})
}

func TestHalfCloseLeavesTheOtherDirectionOpen(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
		a.send(1000)
		a.CloseWrite()
		_, err := a.Write([]byte("x"))
		require.ErrorIs(t, err, engine.ErrBrokenPipe)
		w.await(10*ms, "end of stream", b.readEnded)
		require.ErrorIs(t, b.readErr, io.EOF)

		w.Run(time.Minute)
		b.sendAndClose(mib)
		w.await(time.Second, "end of stream", a.readEnded)
		require.Equal(t, mib, a.got)
		require.ErrorIs(t, a.readErr, io.EOF)
		a.close()
		w.requireReleased()
	})
}

func TestCloseWithUnreadDataDeliversAndThenResets(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
		a.stalled = true
		b.send(100)
		w.Run(10 * ms)
		a.sendAndClose(200 * kib)
		w.await(time.Second, "end of stream", b.readEnded)
		require.Equal(t, 200*kib, b.got)
		require.ErrorIs(t, b.readErr, engine.ErrReset)
	})
}

func TestWriteToClosedPeerFailsPromptly(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
		b.close()
		a.writeSize, a.writeGap = 10, ms
		a.send(1000)
		w.await(10*ms, "write error", func() bool { return a.writeErr != nil })
		require.ErrorIs(t, a.writeErr, engine.ErrBrokenPipe)
	})
}

func TestBlockedWriterWakesWhenPeerCloses(t *testing.T) {
	eachEnd(t, setup{}, func(t *testing.T, w *world, a, b *app) {
		b.stalled = true
		a.send(2 * engine.DefaultWindow)
		w.Run(time.Second)
		b.close()
		w.await(10*ms, "write error", func() bool { return a.writeErr != nil })
		require.Less(t, a.written, a.toWrite)
	})
}

func TestServerSpeaksFirst(t *testing.T) {
	w := newWorld(t, setup{})
	w.onAccept = func(c *sim.Conn) { w.newApp(c, sim.ToClient).send(100) }
	c, _ := w.connect()
	client := w.newApp(c, sim.ToServer)
	w.await(ms, "greeting", func() bool { return client.got == 100 })
}

func TestClosedListenerKeepsItsConnections(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.server.StopAccepting()

	other := w.net.AddClientHost(natIP.Prev()).NewClient(engine.Config{}, serverAddr)
	for _, from := range []*sim.Client{w.client, other} {
		c := from.Dial()
		w.await(100*ms, "refusal", c.Done)
		require.ErrorIs(t, c.Err(), engine.ErrRefused)
	}
	require.Len(t, w.accepted, 1)

	// Paths can still be replaced.
	w.net.Paths[0].Set(func(c *sim.Conditions) { c.Dead = true })
	w.call(client, server, mib, time.Second)
	client.close()
	server.close()
	w.requireReleased()
}

func TestShutdownResetsPeers(t *testing.T) {
	w := newWorld(t, setup{})
	w.serverHost.Silent = true
	client, server := w.pair()
	w.server.Shutdown()
	w.await(ms, "end of stream", client.readEnded)
	require.ErrorIs(t, client.readErr, engine.ErrReset)
	require.True(t, server.Done())
	require.Zero(t, w.clientHost.Sockets())
}

func TestReplayedPacketsOpenNothingAndLeakNothing(t *testing.T) {
	for _, delay := range []time.Duration{ms, time.Second, 11 * time.Second, time.Minute} {
		for _, sameSession := range []bool{true, false} {
			w := newWorld(t, setup{})
			old := w.record()
			client, server := w.pair()
			w.call(client, server, 20*kib, time.Second)
			client.close()
			server.close()
			w.await(time.Second, "end of Close", func() bool { return client.Done() && server.Done() })
			if !sameSession {
				w.client.Engine.Shutdown(w.Now())
			}
			old.stopped = true
			w.Run(delay)

			client, server = w.pair()
			old.replay()
			w.Run(time.Second)
			require.Len(t, w.accepted, 2, "after %v", delay)
			require.Zero(t, client.got+server.got)
			require.Equal(t, 1, w.server.Totals().Sessions)
			w.call(client, server, 20*kib, time.Second)
		}
	}
}

func TestDialToClosedPortIsRefusedAtOnce(t *testing.T) {
	w := newWorld(t, setup{})
	w.server.Kill()
	c := w.client.Dial()
	w.await(2*ms, "refusal", c.Done)
	require.ErrorIs(t, c.Err(), engine.ErrRefused)
	require.Zero(t, w.clientHost.Sockets())
}

func TestDialIntoSilenceTimesOut(t *testing.T) {
	w := newWorld(t, setup{})
	w.setDead(true)
	c := w.client.Dial()
	took := w.await(30*time.Second, "timeout", c.Done)
	require.ErrorIs(t, c.Err(), engine.ErrTimeout)
	require.GreaterOrEqual(t, took, engine.DefaultPeerTimeout)
	packets, _ := w.wire(sim.ToServer)
	require.Less(t, packets, 2500)
	require.True(t, w.client.Idle())
}

func TestDialToAnotherVersionFailsClearly(t *testing.T) {
	w := newWorld(t, setup{})
	w.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToServer {
			p.Data[4] = framing.Version + 1
			framing.Seal(p.Data)
		}
		return true
	})
	c := w.client.Dial()
	w.await(100*ms, "failure", c.Done)
	require.ErrorIs(t, c.Err(), engine.ErrVersion)
	require.Positive(t, w.server.Totals().Drops.Version)
}

func TestRestartedServerResetsOnNextPacket(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.call(client, server, 100, time.Second)
	w.Run(10 * ms)
	w.server.Kill()
	w.server = w.listen(w.serverHost)

	client.send(1)
	w.await(5*ms, "reset", client.readEnded)
	require.ErrorIs(t, client.readErr, engine.ErrReset)
	client, server = w.pair()
	w.call(client, server, 100, 10*ms)
}

func TestDialFindsRestartedServer(t *testing.T) {
	w := newWorld(t, setup{})
	w.pair()
	w.Run(10 * ms)
	w.server.Kill()
	w.server = w.listen(w.serverHost)
	start := w.Now()
	w.connect()
	require.Less(t, w.Now()-start, 50*ms)
}

func TestKilledPeerIsNoticedInReadAndWrite(t *testing.T) {
	for _, c := range []struct{ timeout, within time.Duration }{{0, 30 * time.Second}, {time.Second, 1100 * ms}} {
		cfg := engine.Config{PeerTimeout: c.timeout}
		for _, pending := range []int{0, 2 * engine.DefaultWindow} {
			eachEnd(t, setup{client: cfg, server: cfg}, func(t *testing.T, w *world, a, b *app) {
				b.host().Silent = true
				b.host().Kill()
				a.send(pending)
				took := w.await(c.within, "timeout", a.readEnded)
				require.Greater(t, took, c.within/2)
				require.ErrorIs(t, a.readErr, engine.ErrTimeout)
				if pending == 0 {
					a.send(1)
				}
				require.ErrorIs(t, a.writeErr, engine.ErrTimeout)
				a.close()
				require.Zero(t, w.cfg.client.Budget.Used()+w.cfg.server.Budget.Used())
			})
		}
	}
}

func TestIdleConnectionLasts(t *testing.T) {
	short := engine.Config{PeerTimeout: 2 * time.Second}
	for name, cfg := range map[string]setup{"default": {}, "impatient client": {client: short}, "impatient server": {server: short}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, cfg)
			client, server := w.pair()
			w.setLoss(0.1)
			w.Run(15 * time.Minute)
			w.call(client, server, 100, time.Second)
		})
	}
}

func TestConnectionSurvivesOutageOfAllPaths(t *testing.T) {
	eachMode(t, func(t *testing.T, cfg engine.Config) {
		for _, pending := range []int{0, 100, mib} {
			eachEnd(t, setup{client: cfg, server: cfg}, func(t *testing.T, w *world, a, b *app) {
				w.Run(4 * time.Second)
				w.setDead(true)
				a.send(pending)
				w.Run(5 * time.Second)
				_, wasted := w.wire(a.direction)
				require.Less(t, wasted, 8*mib, "bytes sent into the outage")
				w.setDead(false)
				w.transfer(a, b, 100, 2*time.Second)
				w.transfer(b, a, 100, time.Second)
			})
		}
	})
}

// A dialer that goes elsewhere too soon makes two connections of one dial.
func TestOpenWaitAllowsThreeTries(t *testing.T) {
	for _, delay := range []time.Duration{ms, 10 * ms, 100 * ms, 300 * ms} {
		link := lan
		link.Delay = delay
		w := newWorld(t, setup{link: link})
		w.connect()
		w.Run(2 * time.Second)

		w.setDead(true)
		dial := w.client.Dial()
		w.await(time.Second, "try", func() bool { return dial.StopsSent() > 0 })
		wait := dial.OpenWait(w.Now())
		require.Less(t, wait, 50*delay)
		w.Run(wait)
		require.GreaterOrEqual(t, dial.StopsSent(), 3, delay)
		require.Zero(t, dial.OpenWait(w.Now()), delay)
	}
}

func TestOpenWaitStaysShortOnAFastNetworkAfterADelay(t *testing.T) {
	w := newWorld(t, setup{})
	client, server := w.pair()
	w.call(client, server, 1000, time.Second)
	w.net.Set(func(c *sim.Conditions) { c.Delay = 100 * ms })
	w.call(client, server, 1000, 5*time.Second)

	w.setDead(true)
	dial := w.client.Dial()
	w.await(time.Second, "try", func() bool { return dial.StopsSent() > 0 })
	require.Less(t, dial.OpenWait(w.Now()), 10*ms)
}
