// Package sweep runs the real engine through one bottleneck, alone and beside
// models of other transports. Its test crosses rates, round trips, queues,
// policers and numbers of senders, and bounds waste, delay and unfairness.
package sweep

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

const (
	packetSize  = 1500
	returnQueue = 100
)

// A Case is a dumbbell and its traffic. Each sender and each receiver is a host
// of its own. The way back is perfect, unless Return is set.
type Case struct {
	Rate   sim.Rate
	RTT    time.Duration // without queues
	Buffer int           // of the bottleneck, bytes
	Mark   int           // bytes in its queue from which it marks; 0: never

	// Bucket, in bytes, makes the bottleneck a policer on a faster link, which
	// has no queue to speak of.
	Bucket int

	StripECN, DropECN bool

	Reorder   float64  // the fraction of packets that the bottleneck holds back, by up to a round trip
	FairQueue bool     // the bottleneck has a queue for each UDP or TCP flow, and serves them in turn
	Return    sim.Rate // of the way back, which then has a queue of returnQueue packets

	Sender  Transport
	Senders int       // 0: one
	Rival   Transport // one more flow, which starts first and never ends; "": none

	// Upload makes each sender send this many bytes, wait for an answer, and
	// begin again. 0: it never pauses.
	Upload int

	// Once ends the run with the first upload, and measures all of it. Otherwise
	// the first third of a run is left out.
	Once bool

	// Settle makes a run last 400 round trips of the full queue, or a million
	// packets. Large windows need that long to find their shares.
	Settle bool
}

// String names the case in a way that a test's -run flag can match.
func (c Case) String() string {
	parts := []string{fmt.Sprintf("%gMbps", float64(c.Rate)/1e6), c.RTT.String()}
	add := func(present bool, part string) {
		if present {
			parts = append(parts, part)
		}
	}
	kb := func(name string, bytes int) { add(bytes > 0, fmt.Sprintf("%s=%dKB", name, bytes/1000)) }
	kb("buffer", c.Buffer)
	kb("mark", c.Mark)
	kb("bucket", c.Bucket)
	add(c.StripECN, "strip")
	add(c.DropECN, "drop")
	add(c.Reorder > 0, fmt.Sprintf("reorder=%g", c.Reorder))
	add(c.FairQueue, "fq")
	add(c.Return > 0, fmt.Sprintf("return=%gMbps", float64(c.Return)/1e6))
	add(c.Senders > 1, fmt.Sprintf("senders=%d", c.Senders))
	kb("upload", c.Upload)
	add(c.Rival != "", string(c.Rival))
	return strings.Join(parts, ",")
}

// Pipe returns the bytes that the path holds without a queue.
func (c Case) Pipe() int { return int(float64(c.Rate) / 8 * c.RTT.Seconds()) }

// reach returns the bit/s that the bottleneck and the receive windows allow.
func (c Case) reach() float64 {
	if c.Rival != "" { // a model has no receive window
		return float64(c.Rate)
	}
	return min(float64(c.Rate), float64(max(c.Senders, 1))*8*engine.DefaultWindow/c.RTT.Seconds())
}

// length returns how many packets a run lasts: enough round trips for windows to
// settle, as far as that is cheap.
func (c Case) length() int {
	const rounds, fewestRounds, least, most = 200, 30, 30_000, 100_000
	if c.Once {
		return 10 * c.Upload / packetSize
	}
	pipe := int(c.reach()*c.RTT.Seconds()/8) / packetSize
	queue := c.Buffer
	if c.Mark > 0 {
		queue = c.Mark
	}
	full := pipe + queue/packetSize + 2*c.Senders
	packets := max(min(rounds*full, most), least, fewestRounds*pipe, 6*c.Bucket/packetSize)
	if c.Settle {
		packets = max(packets, min(2*rounds*full, 10*most))
	}
	return packets
}

// A Result is what a run measured.
type Result struct {
	// Utilisation is the goodput of all flows over what the bottleneck and the
	// receive windows allow. Headers keep it under 0.98, but for a policer's bucket.
	Utilisation float64

	// Wire is the bytes of IP packets that the senders, without the rival,
	// offered for each byte delivered.
	Wire float64

	// Delay and MaxDelay are the wait at the bottleneck, over time.
	Delay, MaxDelay time.Duration

	// Share is the mean goodput of a sender over the rival's; 0 without one.
	Share float64

	// Evenness is the goodput of the slowest sender over the senders' mean.
	Evenness float64

	// Elapsed is how long the measurement took: with Once, the upload.
	Elapsed time.Duration
}

// A dumbbell is a case being run.
type dumbbell struct {
	Case
	clock      *sim.Clock
	duration   time.Duration
	entry      sim.Receiver // of the bottleneck
	bottleneck *sim.Link
	back       *sim.Link
	hosts      map[netip.Addr]*sim.Host
	offered    int // bytes, by the senders
	uploads    int // finished
	err        error
}

// Run simulates the case. It fails if a connection does.
func (c Case) Run(seed uint64) (Result, error) {
	c.Senders = max(c.Senders, 1)
	d := newDumbbell(c, seed)
	rival := func() int { return 0 }
	if c.Rival != "" {
		rival = d.start(c.Rival, 0, d.entry, 0)
		d.run(d.duration / 20)
	}
	senders := d.startSenders()
	if c.Once {
		return d.measure(d.duration, senders, rival), d.err
	}
	d.run(d.duration / 3)
	r := d.measure(d.duration*2/3, senders, rival)
	return r, d.err
}

// startSenders returns, for each sender, a count of the bytes that have arrived.
func (d *dumbbell) startSenders() (senders []func() int) {
	counted := sim.ReceiverFunc(func(p *sim.Packet) {
		d.offered += p.Size
		d.entry.Receive(p)
	})
	for i := range max(d.Senders, 1) {
		senders = append(senders, d.start(d.Sender, 1+i, counted, d.Upload))
		d.run(time.Duration(d.clock.Rand.Int64N(int64(d.RTT)))) // out of step
	}
	return senders
}

func newDumbbell(c Case, seed uint64) *dumbbell {
	d := &dumbbell{Case: c, clock: sim.NewClock(seed), hosts: make(map[netip.Addr]*sim.Host)}
	d.duration = sim.Rate(c.reach()).Time(c.length() * packetSize)
	deliver := sim.ReceiverFunc(func(p *sim.Packet) {
		if p.Model != nil {
			p.Model.Receive(p)
		} else {
			d.hosts[p.Dst.Addr()].Receive(p)
		}
	})
	neck := sim.Conditions{MTU: packetSize, Rate: c.Rate, Buffer: c.Buffer, Mark: c.Mark, Delay: c.RTT / 2, StripECN: c.StripECN, DropECN: c.DropECN}
	neck.Reorder, neck.ReorderBy = c.Reorder, c.RTT
	if c.Bucket > 0 {
		neck.Rate, neck.Police, neck.Bucket = 0, c.Rate, c.Bucket
	}
	d.bottleneck = sim.NewLink(d.clock, neck, deliver)
	if d.entry = d.bottleneck; c.FairQueue {
		d.entry = newFairQueue(d.clock, d.bottleneck)
	}
	d.back = sim.NewLink(d.clock, sim.Conditions{Delay: c.RTT / 2, Rate: c.Return, Queue: returnQueue}, deliver)
	return d
}

// access returns a sender's own link, which is faster than the bottleneck and
// never drops.
func (d *dumbbell) access(next sim.Receiver) *sim.Link {
	return sim.NewLink(d.clock, sim.Conditions{Rate: max(4*d.Rate, sim.Gbps)}, next)
}

// run advances the clock, and reports whether the run goes on. A sender that
// floods is cut short, to bound the cost: the result shows the flood.
func (d *dumbbell) run(t time.Duration) bool {
	flood := 8 * d.length() * packetSize
	return !d.clock.RunUntil(t, func() bool { return d.err != nil || d.Once && d.uploads > 0 || d.offered > flood })
}

func (d *dumbbell) measure(length time.Duration, senders []func() int, rival func() int) Result {
	const samples = 2003 // prime, so as not to keep step with a flow
	got := make([]int, len(senders))
	for i, delivered := range senders {
		got[i] = -delivered()
	}
	start, offered, theirs := d.clock.Now(), d.offered, -rival()
	if d.Once {
		clear(got)
		start, offered = 0, 0
	}

	var r Result
	n := time.Duration(0)
	for more := true; more && n < samples; n++ {
		more = d.run(length / samples)
		r.Delay += d.bottleneck.Wait()
		r.MaxDelay = max(r.MaxDelay, d.bottleneck.Wait())
	}
	r.Delay /= n
	r.Elapsed = d.clock.Now() - start

	ours := 0
	for i, delivered := range senders {
		got[i] += delivered()
		ours += got[i]
	}
	theirs += rival()
	if ours == 0 {
		r.Wire = math.Inf(1)
		return r
	}
	mean := float64(ours) / float64(len(senders))
	r.Utilisation = 8 * float64(ours+theirs) / r.Elapsed.Seconds() / d.reach()
	r.Wire = float64(d.offered-offered) / float64(ours)
	r.Evenness = float64(slices.Min(got)) / mean
	if d.Rival != "" {
		r.Share = mean / float64(theirs)
	}
	return r
}
