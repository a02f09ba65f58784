package engine_test

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// TestRecoverySchedules runs a long flow through random faults that all end. Within 2 s or 40 round
// trips, and the time for the queues, a new connection must have made a call, and the flow must have
// regained 80% of its goodput. It takes the flags of TestFaultSchedules, and runs a tenth as many.
func TestRecoverySchedules(t *testing.T) {
	first, n := *firstSeed, *schedules/10
	if *replay != 0 {
		first, n = *replay, 1
	}
	for seed := first; seed < first+n; seed++ {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) { runRecovery(t, seed) })
	}
}

func runRecovery(t *testing.T, seed uint64) {
	d := dice{rand.New(rand.NewPCG(seed, 2))}
	link := sim.Conditions{Rate: sim.Rate(d.between(20, 100)) * sim.Mbps, Queue: d.between(32, 256), Delay: d.duration(10*us, 20*ms), MTU: 1500}
	s := &schedule{dice: d, span: d.duration(10*ms, time.Second), pauses: make(map[*sim.Host]int), overdue: make(map[engine.Endpoint]time.Duration)}
	s.world = newWorld(t, setup{seed: seed, paths: 1 + d.IntN(4), link: link})
	s.hosts = []*sim.Host{s.clientHost, s.serverHost}
	s.net.Bottleneck.Set(func(c *sim.Conditions) { c.Rate, c.Queue = link.Rate, link.Queue })
	from, to := s.pair()
	if d.oneIn(2) {
		from, to = to, from
	}
	interval := max(link.Rate.Time(mib), 8*link.Delay)
	goodput := func() int {
		before := to.got
		s.Run(interval)
		return to.got - before
	}
	from.send(1 << 30)
	s.Run(2 * interval)
	usual := min(goodput(), goodput())

	if *replay != 0 {
		s.addFilter(s.tracePacket)
	}
	faults, healed := []fault{s.impair, s.impair, s.impair, s.blackout, s.shrinkMTU, s.pause, s.starveSockets, s.police}, time.Duration(0)
	for range 1 + d.IntN(5) {
		fault, after, length := faults[d.IntN(len(faults))], d.duration(us, s.span), d.duration(s.span/20, 2*s.span)
		s.After(after, func() { fault(length) })
		healed = max(healed, after+length+1)
	}
	s.Run(healed)
	s.net.Bottleneck.Set(func(c *sim.Conditions) { c.Police = 0 })
	s.setMTU(link.MTU)
	// A fault may have slowed a queue down to a quarter.
	bound := max(2*time.Second, 80*link.Delay) + 5*link.Rate.Time(link.Queue*1500)
	deadline := s.Now() + bound

	client, server := s.pair()
	s.call(client, server, 100, bound)
	require.LessOrEqual(t, s.Now(), deadline, "a new call")
	for goodput() < usual*8/10 {
		require.Less(t, s.Now(), deadline, "goodput on %+v", link)
	}
}
