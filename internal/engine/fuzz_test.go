package engine_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// A fuzz input is a mode and a script. Each step of the script is an action, two
// bytes of length, and a packet, which gets the live session's ID and a checksum.
const (
	modeBurst = 1 << iota
	modeLT
	modeAlone   // the real peer falls silent
	modeBundled // bundles are open, and the script's packets are the content of the peer's
	modeFrames  // they are the frames of its packets
	modeRanked  // with priorities

	actionMask = 7 // the rest of the byte is how long to wait afterwards

	fuzzWindow = 256 * kib
	maxSteps   = 64
)

func FuzzServer(f *testing.F) { fuzzEndpoint(f, sim.ToServer) }

func FuzzClient(f *testing.F) { fuzzEndpoint(f, sim.ToClient) }

func step(action byte, packet []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{action}, uint16(len(packet))), packet...)
}

func addSeeds(f *testing.F) {
	session := func(seq uint32, frames []byte) []byte {
		return seal(framing.Header{Type: framing.TypeSession, Counted: true, Seq: seq}, frames)
	}
	stop := func(s framing.Stop) []byte {
		s.Serial, s.Echo, s.Limit = 100, 1, fuzzWindow
		return session(100, s.Append(nil))
	}
	symbol := func(s framing.Symbol) []byte {
		s.Size, s.Data = 8, []byte("four")
		return session(101+s.Index, s.Append(nil))
	}
	packets := [][]byte{
		seal(framing.Header{Type: framing.TypeHello}, nil),
		seal(framing.Header{Type: framing.TypeCookie, Closing: true}, nil),
		seal(framing.Header{Type: framing.TypeReset}, nil),
		seal(framing.Header{Type: framing.TypeVersion}, nil),
		session(99, (&framing.Join{First: true, Epoch: 99}).Append(nil)),
		session(99, (&framing.Feedback{Bad: 3, Reports: []framing.Report{{Highest: 5, Count: 4, Recent: 0b11101}}}).Append(nil)),
		session(99, framing.Gone{}.Append(nil)),
		stop(framing.Stop{Conn: 1, Flags: framing.FlagOpen | framing.FlagAsk}),
		stop(framing.Stop{Needs: []framing.Need{{Symbols: 3}}}),
		stop(framing.Stop{Received: 1000}),
		stop(framing.Stop{Flags: framing.FlagFin | framing.FlagClosed | framing.FlagUnread, Final: 8}),
		stop(framing.Stop{Flags: framing.FlagAbort}),
		stop(framing.Stop{Flags: framing.FlagUnordered, Floor: 1, Done: 1, UnorderedNeeds: []framing.Need{{Message: 1, Symbols: 1}}}),
	}
	for i, packet := range packets {
		f.Add(byte(i), step(byte(i), packet))
		f.Add(byte(modeAlone), step(0, packet))
	}
	for _, s := range []framing.Symbol{{}, {Message: 8}, {Unordered: true}, {Code: fec.LT(5).ID()}} {
		var script []byte
		for s.Index = 1; s.Index < 4; s.Index++ {
			script = append(script, step(0, symbol(s))...)
		}
		f.Add(byte(0), script)
	}
	addOptionalSeeds(f)
}

func addOptionalSeeds(f *testing.F) {
	piece := func(conn, offset uint64) []byte {
		return (&wire.Piece{Conn: conn, Offset: offset, Data: []byte("four")}).Append(nil)
	}
	stop := func(s framing.Stop) []byte {
		s.Serial, s.Echo, s.Limit = 100, 1, fuzzWindow
		return s.Append(nil)
	}
	report := framing.Feedback{Reports: []framing.Report{{Highest: 5, Count: 5, Recent: 0b11111}}}
	for _, frames := range [][]byte{
		wire.Announce{Features: wire.All, Direct: netip.AddrPortFrom(serverAddr.Addr(), 4001)}.Append(nil),
		wire.Address{Addr: netip.AddrPortFrom(serverAddr.Addr(), 4001)}.Append(nil),
		wire.Address{Addr: netip.AddrPortFrom(serverAddr.Addr(), 4002), Closing: true}.Append(nil),
		report.Append(wire.AppendMarks(nil, []wire.Mark{{Count: 3}, {Path: 1, Plain: true}})),
		wire.Credit{Serial: 9}.Append(nil),
		wire.Credit{Serial: 9, Bytes: 5000}.Append(nil),
		wire.AppendBacklog(nil, 100_000),
		stop(framing.Stop{Conn: wire.BundleConn, Flags: framing.FlagUnordered | framing.FlagAsk, Done: 1}),
		stop(framing.Stop{Conn: wire.BundleConn, Flags: framing.FlagUnordered, Floor: 9, UnorderedNeeds: []framing.Need{{Symbols: 2}}}),
		(&framing.Symbol{Conn: wire.BundleConn, Unordered: true, Message: 1, Size: 8, Data: []byte("four")}).Append(nil),
		slices.Concat(piece(0, 4), piece(0, 0), piece(9, 0)),
		slices.Concat(stop(framing.Stop{Conn: 7, Flags: framing.FlagOpen | framing.FlagAsk}), piece(7, 0)),
		slices.Concat(stop(framing.Stop{Conn: 1, Flags: framing.FlagAbort}), piece(1, 0)),
		slices.Concat(stop(framing.Stop{Conn: 1, Needs: []framing.Need{{Symbols: 1}}, Flags: framing.FlagFin, Final: 4}), piece(1, 0)),
	} {
		script := slices.Concat(step(1|8<<3, frames), step(5, frames))
		f.Add(byte(modeBundled|modeAlone), script)
		f.Add(byte(modeBundled|modeFrames|modeAlone|modeRanked), script)
		f.Add(byte(modeFrames), script)
	}
}

// wrap makes a packet of the nth step's bytes, so that a fuzzer need not keep the
// outer layers valid.
func wrap(mode byte, n int, b []byte) []byte {
	switch {
	case mode&modeFrames != 0:
	case mode&modeBundled != 0:
		b = (&framing.Symbol{Conn: wire.BundleConn, Unordered: true, Message: uint64(n), Size: len(b), Data: b}).Append(nil)
	default:
		return b
	}
	return seal(framing.Header{Type: framing.TypeSession, Counted: true, Seq: uint32(100 + n)}, b)
}

// fuzzEndpoint sends a script in direction d, to an endpoint that has data in
// flight. A peer with the session ID may spoil its own connections, but must not
// make the endpoint panic, spin, exceed its bounds or fail other peers.
func fuzzEndpoint(f *testing.F, d sim.Direction) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, mode byte, script []byte) {
		cfg := engine.Config{Window: fuzzWindow, PeerTimeout: time.Second, Paths: 2}
		if mode&modeBurst != 0 {
			cfg.Burst = &engine.Burst{LinkRate: int64(lan.Rate), Ratio: 0.1}
		}
		if mode&modeLT != 0 {
			cfg.Code = fec.LT(5)
		}
		if mode&modeRanked != 0 {
			cfg.Priorities = prioritized().client.Priorities
		}
		w := newWorld(t, setup{client: cfg, server: cfg})
		r := w.record()
		client, server := w.connect()
		model, session := r.lastSessionPacket(d)
		r.stopped = true
		c, budget := server, w.cfg.server.Budget
		if d == sim.ToClient {
			c, budget = client, w.cfg.client.Budget
		}
		conns := []*sim.Conn{client}
		if mode&modeBundled != 0 {
			g := w.pairs(2)
			conns = append(conns, g.clients[0].Conn, g.clients[1].Conn)
			sendAll([2][]*app{g.clients, g.servers}[1-d], 2*kib)
			for _, a := range slices.Concat(g.clients, g.servers) {
				a.closed = true // the script may make any bytes arrive
			}
		}
		w.setDead(mode&modeAlone != 0)
		act(w, c, 1, &conns)
		act(w, c, 2, &conns)
		w.Run(10 * us)

		for steps := 0; len(script) >= 3 && steps < maxSteps; steps++ {
			action, size := script[0], min(int(binary.BigEndian.Uint16(script[1:])), len(script)-3)
			p := w.NewDatagram(model.Src, model.Dst, wrap(mode, steps, script[3:3+size]))
			script = script[3+size:]
			if len(p.Data) >= 14 {
				binary.BigEndian.PutUint64(p.Data[6:], session.ID)
				framing.Seal(p.Data)
			}
			w.net.Bottleneck[d].Receive(p)
			w.Run(time.Duration(action>>3) * time.Duration(action>>3) * 10 * us)
			act(w, c, action&actionMask, &conns)
			// Each connection has a stream and messages, in two directions. So has the session.
			require.LessOrEqual(t, budget.Used(), int64(4*fuzzWindow*(1+len(conns)+len(w.accepted))))
		}

		w.setDead(false)
		events := 0
		require.False(t, w.RunUntil(100*ms, func() bool { events++; return events > 50_000 }), "the endpoints spin")
		w.clientHost.Silent, w.serverHost.Silent = true, true
		other := w.clientHost.NewClient(engine.Config{}, serverAddr)
		bystander := other.Dial()
		w.await(100*ms, "connection for another client", bystander.Established)
		other.Kill()
		w.setDead(true)
		for _, c := range append(conns, w.accepted...) {
			c.Abort()
		}
		w.requireReleased()
	})
}

// act makes one call of the application.
func act(w *world, c *sim.Conn, action byte, conns *[]*sim.Conn) {
	// Any result is allowed, since the peer may have said anything.
	switch action {
	case 1:
		_, _ = c.Write(noise[:20*kib])
	case 2:
		_, _ = c.SendMessage(noise[:3*kib])
	case 3:
		_, _ = c.Read(make([]byte, 4*kib))
		_, _ = c.ReceiveMessage()
	case 4:
		c.CloseWrite()
	case 5:
		c.Close()
	case 6:
		*conns = append(*conns, w.client.Dial())
	case 7:
		c.Stats()
	}
}
