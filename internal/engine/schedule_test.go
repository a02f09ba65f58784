package engine_test

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

var (
	schedules = flag.Uint64("schedules", defaultSchedules(), "the number of random fault schedules to run")
	firstSeed = flag.Uint64("first", 1, "the seed of the first fault schedule")
	replay    = flag.Uint64("replay", 0, "run only the fault schedule with this seed, and log its events and packets")
)

func defaultSchedules() uint64 {
	if underRace {
		return 40 // each takes ten times as long
	}
	return 200
}

// TestFaultSchedules runs random programs over random faults. What is read must
// be a prefix of what was written, EOF must mean all of it, everything must
// finish once a path has healed, and nothing may be left over.
//
//	go test ./internal/engine -run FaultSchedules -schedules 10000
//	go test ./internal/engine -run FaultSchedules -replay SEED -v
func TestFaultSchedules(t *testing.T) {
	first, n := *firstSeed, *schedules
	if *replay != 0 {
		first, n = *replay, 1
	}
	var sum outcome
	for seed := first; seed < first+n; seed++ {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { sum.add(runSchedule(t, seed)) })
	}
	t.Logf("%d schedules: %+v", n, sum)
}

func TestScheduleReplaysFromItsSeed(t *testing.T) {
	for seed := range uint64(5) {
		require.Equal(t, runSchedule(t, seed+1), runSchedule(t, seed+1))
	}
}

// outcome sums up schedules.
type outcome struct {
	conns, bytes, messages, packets int
	slowest                         time.Duration // from healing to the last Close
}

func (o *outcome) add(p outcome) {
	*o = outcome{o.conns + p.conns, o.bytes + p.bytes, o.messages + p.messages, o.packets + p.packets, max(o.slowest, p.slowest)}
}

// dice draws the parameters of a schedule.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between is uniform in the logarithm.
func (d dice) between(least, most int) int {
	return int(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

func (d dice) duration(least, most time.Duration) time.Duration {
	return time.Duration(d.between(int(least/us), int(most/us))) * us
}

func (d dice) config(link sim.Conditions) (cfg engine.Config) {
	if d.oneIn(3) {
		cfg.Code = fec.LT([]int{1, 2, 5, 5, 16}[d.IntN(5)])
	}
	if d.oneIn(4) {
		cfg.Burst = &engine.Burst{LinkRate: int64(link.Rate), Ratio: 0.25 + 0.75*d.Float64()}
	}
	if d.oneIn(3) {
		cfg.Window = d.between(4*kib, mib)
	}
	if d.oneIn(4) {
		cfg.Budget = engine.NewBudget(int64(d.between(1, mib)))
	}
	if d.oneIn(5) {
		cfg.Priorities = []engine.Priority{{MaxSize: d.between(1, 10*kib), DSCP: 46}, {MaxSize: 50 * kib, DSCP: 10}}
	}
	// What outlasts the faults must also outlast their retries.
	cfg.PeerTimeout = engine.DefaultPeerTimeout + 200*link.Delay
	return cfg
}

func (d dice) setup(seed uint64) setup {
	link := sim.Conditions{
		Rate: sim.Rate(d.between(20, 10_000)) * sim.Mbps, Queue: d.between(16, 512),
		Delay: d.duration(10*us, 10*ms), MTU: []int{1280, 1500, 1500, 9000}[d.IntN(4)],
	}
	if d.oneIn(8) {
		link.Delay = d.duration(10*ms, 1500*ms)
	}
	if d.oneIn(3) {
		link.Mark = d.between(1500, 1500*link.Queue)
	}
	cfg := setup{seed: seed, paths: 1 + d.IntN(4), link: link, client: d.config(link), server: d.config(link)}
	if d.oneIn(4) {
		cfg.client.Paths = d.between(1, framing.MaxPaths+1)
	}
	if d.oneIn(3) {
		cfg.client.SeqOrigin = -uint32(d.between(1, 500))
		cfg.server.SeqOrigin = cfg.client.SeqOrigin
	}
	cfg.client.FullHellos = d.oneIn(8)
	return cfg
}

// ending is how a program finishes with its connection.
type ending int

const (
	halfClose  ending = iota // CloseWrite after the last write, and Close after the last read
	closeEarly               // Close after the last write
	closeAny                 // like halfClose, unless a Close at a random time comes first
	abortAny                 // the same with Abort
)

// program is one end of a connection in a schedule.
type program struct {
	*app
	mail      *mailbox
	ending    ending
	finSent   bool // by CloseWrite or Close
	aborted   bool
	cancelled map[int]bool // messages
}

func (p *program) String() string {
	return fmt.Sprintf("{port %d direction %d ending %d wrote %d/%d (%v) read %d (%v) messages out %d/%d (%v) in %d (%v) "+
		"fin %t closed %t aborted %t done %t unacked %d err %v}",
		p.Port(), p.direction, p.ending, p.written, p.toWrite, p.writeErr, p.got, p.readErr,
		len(p.mail.deliveries), len(p.mail.sizes), p.mail.sendErr, len(p.mail.received), p.mail.receiveErr,
		p.finSent, p.closed, p.aborted, p.Done(), p.Unacked(), p.Err())
}

// schedule is one run.
type schedule struct {
	*world
	dice
	span       time.Duration // in which dials start and faults strike
	small      bool          // many connections write a little at a time
	dialing    int
	gaveUp     int           // dials
	refusals   bool          // ICMP errors may fail a dial, or have it made again
	refusedAt  time.Duration // when the dialled port last sent one because it was closed
	lastOpened time.Duration // when a dial last succeeded
	programs   [2][]*program

	addrs   []netip.AddrPort // to dial
	clients []*sim.Client
	servers []*sim.Server
	hosts   []*sim.Host
	pauses  map[*sim.Host]int
	overdue map[engine.Endpoint]time.Duration // since when its deadline has been in the past
}

func runSchedule(t *testing.T, seed uint64) outcome {
	d := dice{rand.New(rand.NewPCG(seed, 1))}
	cfg := d.setup(seed)
	s := &schedule{
		dice: d, span: max(d.duration(2*ms, 2*time.Second), time.Duration(d.IntN(10))*cfg.link.Delay), small: d.oneIn(6),
		pauses: make(map[*sim.Host]int), overdue: make(map[engine.Endpoint]time.Duration),
	}
	if *replay != 0 {
		cfg.client.Logger, cfg.server.Logger = s.logger(t, "client"), s.logger(t, "server")
	}
	s.world = newWorld(t, cfg)
	if *replay != 0 {
		s.addFilter(s.tracePacket)
	}
	s.trace("%d paths of %+v\nclient %+v\nserver %+v", cfg.paths, cfg.link, cfg.client, cfg.server)
	s.onAccept = func(c *sim.Conn) { s.start(c, sim.ToClient) }
	faults := s.planHosts()
	dials := len(s.addrs)*len(s.clients) + d.IntN(5)
	if s.small {
		dials += d.between(4, 30)
	}
	for i := range dials {
		s.dialing++
		s.At(time.Duration(d.Float64()*d.Float64()*float64(s.span)), func() { s.dial(s.clients[i%len(s.clients)], s.addrs[i%len(s.addrs)]) })
	}
	healed := s.planFaults(faults)

	s.RunUntil(healed, func() bool { s.watchDeadlines(); return false })
	finished := s.RunUntil(time.Minute+4000*cfg.link.Delay, func() bool { s.watchDeadlines(); return s.finished() })
	require.True(t, finished, "stuck, with %d dials open: %v", s.dialing, s.unfinished())
	result := outcome{slowest: s.Now() - healed}

	require.Len(t, s.programs[sim.ToServer], dials-s.gaveUp)
	for _, client := range s.programs[sim.ToServer] {
		server := s.peerOf(client)
		s.judge(client, server)
		s.judge(server, client)
		result.add(outcome{conns: 1, bytes: client.got + server.got, messages: len(client.mail.received) + len(server.mail.received)})
	}
	s.requireAllReleased()
	// A dial leaves an instance that is silent for a second, if another answers at the same address.
	if !s.refusals && (len(s.servers) == len(s.addrs) || s.lastOpened < engine.ValidationTimeout) {
		require.LessOrEqual(t, s.strays(), s.gaveUp, "a dial was accepted twice")
	}
	for d := range s.programs {
		packets, _ := s.wire(sim.Direction(d))
		result.packets += packets
	}
	return result
}

// watchDeadlines fails if Flush keeps leaving a deadline that is over, which
// would spin a real driver.
func (s *schedule) watchDeadlines() {
	for _, e := range [...]engine.Endpoint{s.client.Engine, s.server.Engine} {
		switch since, overdue := s.overdue[e]; {
		case e.Deadline() > s.Now() || len(s.pauses) > 0:
			delete(s.overdue, e)
		case !overdue:
			s.overdue[e] = s.Now()
		case s.Now()-since > ms:
			s.t.Fatalf("%T spins from %v on, with deadline %v", e, since, e.Deadline())
		}
	}
}

func (p *program) unfinished() bool { return !p.closed || !p.Done() }

func (s *schedule) finished() bool {
	return s.dialing == 0 && !slices.ContainsFunc(s.programs[0], (*program).unfinished) && !slices.ContainsFunc(s.programs[1], (*program).unfinished)
}

func (s *schedule) unfinished() []*program {
	return slices.DeleteFunc(slices.Concat(s.programs[:]...), func(p *program) bool { return !p.unfinished() })
}

// requireAllReleased is requireReleased for any number of endpoints.
func (s *schedule) requireAllReleased() {
	// A bundle may still be on its way after the last of its connections has ended.
	s.await(2*s.cfg.client.PeerTimeout, "idle endpoints", func() bool {
		return s.cfg.client.Budget.Used()+s.cfg.server.Budget.Used() == 0 &&
			!slices.ContainsFunc(s.clients, func(c *sim.Client) bool { return !c.Idle() }) &&
			!slices.ContainsFunc(s.servers, func(sv *sim.Server) bool { return !sv.Idle() })
	})
	for _, c := range s.clients[1:] {
		c.Engine.Shutdown(s.Now())
	}
	s.requireReleased()
	for _, sv := range s.servers {
		require.Zero(s.t, sv.Totals().Sessions)
	}
}

func (s *schedule) dial(from *sim.Client, to netip.AddrPort) {
	c, open := from.DialTo(to), true
	giveUp := func() {
		if open {
			open = false
			s.dialing--
			s.gaveUp++
			c.Abort()
		}
	}
	c.OnChange(func(engine.Event) {
		if !open {
			return
		}
		if !c.Established() {
			if c.Err() != nil {
				// Only an ICMP error or the lack of a descriptor excuses that. For 3 s after a
				// closed port has refused a packet, silence counts as a refusal too.
				presumed := errors.Is(c.Err(), engine.ErrRefused) && s.refusedAt > 0 && s.Now()-s.refusedAt < 4*time.Second+10*s.cfg.link.Delay
				if !presumed && (!s.refusals || !errors.Is(c.Err(), sim.ErrUnreachable)) {
					require.ErrorContains(s.t, c.Err(), "sockets", "dial at %v", s.Now())
				}
				giveUp()
			}
			return
		}
		open, s.lastOpened = false, s.Now()
		s.dialing--
		s.start(c, sim.ToServer)
	})
	if s.oneIn(10) {
		s.After(s.duration(us, 6*s.cfg.link.Delay), giveUp)
	}
}

// start gives a connection a random program.
func (s *schedule) start(c *sim.Conn, d sim.Direction) {
	a := s.newApp(c, d)
	p := &program{app: a, mail: newMailbox(a), cancelled: make(map[int]bool)}
	s.programs[d] = append(s.programs[d], p)
	p.ending = []ending{halfClose, halfClose, halfClose, halfClose, halfClose, closeEarly, closeAny, abortAny}[s.IntN(8)]
	if !s.oneIn(8) {
		// A stream takes a few hundred round trips at most.
		window := min(windowOf(s.cfg.client), windowOf(s.cfg.server))
		a.toWrite = min(s.between(1, 2*mib)+s.IntN(2)*s.between(10*kib, 300*kib), 50*window)
	}
	a.writeSize = s.between(1+a.toWrite/300, maxChunk)
	switch {
	case s.small:
		a.toWrite = min(a.toWrite, s.between(100, 20*kib))
		a.writeSize = s.between(1+a.toWrite/30, 2+a.toWrite)
	case len(s.addrs)+len(s.clients) > 2:
		a.toWrite /= 4
	}
	if s.oneIn(2) {
		a.writeGap = s.span / time.Duration(1+a.toWrite/a.writeSize)
	}
	if s.small { // in step with the others, so that writes share bundles
		a.writeGap = s.span / 16
		a.writeAt = (s.Now()/a.writeGap + 1) * a.writeGap
	}
	if a.readSize = s.between(2*kib, 64*kib); s.oneIn(4) {
		a.readGap, a.readAt = s.duration(us, ms), s.Now()+s.duration(us, s.span)
	}
	if s.oneIn(max(3, len(s.programs[d]))) {
		s.planMessages(p)
	}
	if p.ending >= closeAny {
		s.After(s.duration(10*us, 2*s.span), func() { s.end(p, p.ending == abortAny) })
	}
	a.then = func() {
		p.mail.run()
		if wrote := a.written == a.toWrite || a.writeErr != nil; !wrote || !p.mail.handedOver() {
			return
		}
		if p.ending == closeEarly || a.readErr != nil && p.mail.receiveErr != nil && p.mail.settled() {
			s.end(p, false)
		} else if !p.finSent {
			p.finSent = true
			a.CloseWrite()
		}
	}
}

func windowOf(cfg engine.Config) int {
	if cfg.Window == 0 {
		return engine.DefaultWindow
	}
	return cfg.Window
}

func (s *schedule) planMessages(p *program) {
	n := s.between(1, 150)
	for range n {
		p.mail.sizes = append(p.mail.sizes, s.between(numberSize, min(framing.MaxMessageSize+1, 2*mib/n)))
	}
	for range s.IntN(4) {
		s.After(s.duration(us, s.span), func() {
			if started := len(p.mail.deliveries); started > 0 {
				i := s.IntN(started)
				p.cancelled[i] = true
				p.mail.deliveries[i].Cancel()
				p.Wake()
			}
		})
	}
}

func (s *schedule) end(p *program, abort bool) {
	if p.closed {
		return
	}
	// After Close it may time out, since a client without connections replaces no ports.
	// So may one whose dial was given up.
	if s.dialled(p.Port()) {
		require.NotErrorIs(s.t, p.Err(), engine.ErrTimeout, "no fault lasts that long: %v", p)
	}
	if abort {
		p.aborted = true
		p.abort()
	} else {
		p.finSent = true
		p.close()
	}
	s.trace("ended %v", p)
}

func (s *schedule) peerOf(client *program) *program {
	for _, p := range s.programs[sim.ToClient] {
		if p.Port() == client.Port() {
			return p
		}
	}
	s.t.Fatalf("nobody accepted %v", client)
	return nil
}

// dialled reports whether a client has got the connection with that logical port.
func (s *schedule) dialled(port uint16) bool {
	return slices.ContainsFunc(s.programs[sim.ToServer], func(p *program) bool { return p.Port() == port })
}

// strays counts the accepted connections that no client has. It leaves out those
// that the server aborted: that turns a dial away, so the client may try again.
func (s *schedule) strays() (n int) {
	for _, server := range s.programs[sim.ToClient] {
		if !s.dialled(server.Port()) && !server.aborted {
			n++
		}
	}
	return n
}

// judge checks what the receiver saw against what the sender did.
func (s *schedule) judge(from, to *program) {
	check := func(ok bool, rule string) {
		s.t.Helper()
		require.True(s.t, ok, "%s\nfrom %v\nto   %v", rule, from, to)
	}
	check(to.got <= from.written, "only what was written is read")
	if errors.Is(to.readErr, io.EOF) {
		check(from.finSent, "an abort is not EOF")
		check(to.got == from.written, "EOF means that all was read")
	}
	if to.readErr != nil && !from.aborted {
		check(to.got == from.written, "a close delivers all that was written")
	}
	for number, size := range to.mail.received {
		check(number < len(from.mail.deliveries) && size == from.mail.sizes[number], "only messages that were sent arrive")
	}
	polite := from.ending == halfClose && to.ending == halfClose
	for number, d := range from.mail.deliveries {
		_, arrived := to.mail.received[number]
		check(arrived || !d.Done() || to.mail.receiveErr == nil, "a confirmed message is received")
		check(arrived || !polite || from.cancelled[number], "a message arrives unless it is cancelled")
		check(d.Done() || !polite || from.cancelled[number], "a message is confirmed unless it is cancelled")
	}
	if polite {
		check(from.written == from.toWrite && from.writeErr == nil && from.mail.sendErr == nil, "writes to a polite peer succeed")
		check(errors.Is(to.readErr, io.EOF) && errors.Is(to.mail.receiveErr, io.EOF), "a polite close is EOF")
	}
}
