package sweep

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
	"github.com/cloudburst/cloudburst/internal/lab/sim/baseline"
)

// A Transport carries a flow.
type Transport string

// The engine with the zero Config, and the models of package baseline.
const (
	Engine   Transport = "cloudburst"
	CUBIC    Transport = "cubic"
	CUBICECN Transport = "cubic-ecn"
	BBR      Transport = "bbr"
	DCTCP    Transport = "dctcp"
)

// start begins flow number i, whose packets go to out, and returns a count of
// the bytes that have arrived.
func (d *dumbbell) start(t Transport, i int, out sim.Receiver, upload int) (delivered func() int) {
	from := baseline.End{Addr: netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)}), Out: d.access(out)}
	to := baseline.End{Addr: netip.AddrFrom4([4]byte{10, 2, byte(i >> 8), byte(i)}), Out: d.back}
	// Linux's 200 ms would outlast a run on a fast link. The rest rules out
	// spurious timeouts, which a model cannot undo.
	rto := min(max(d.duration/50, time.Millisecond), 200*time.Millisecond) + 2*d.RTT + d.Rate.Time(d.Buffer)
	switch t {
	case CUBIC, CUBICECN:
		return d.startModel(baseline.CUBIC(rto, t == CUBICECN), from, to, upload)
	case BBR:
		return d.startModel(baseline.BBR(rto), from, to, upload)
	case DCTCP:
		return d.startModel(baseline.DCTCP(rto), from, to, upload)
	case Engine:
		return d.startEngine(from, to, upload)
	}
	d.err = fmt.Errorf("unknown transport %q", t)
	return func() int { return 0 }
}

// uploaded counts an upload, and calls next when its answer has come back.
func (d *dumbbell) uploaded(next func()) {
	d.uploads++
	d.clock.After(d.RTT/2, next)
}

// startModel makes each upload a flow of its own.
func (d *dumbbell) startModel(m baseline.Model, from, to baseline.End, upload int) func() int {
	if upload == 0 {
		return m.Start(d.clock, from, to, 40*d.length()*packetSize, nil).Delivered
	}
	var flow *baseline.Flow
	var next func()
	earlier := -upload
	next = func() {
		earlier += upload
		flow = m.Start(d.clock, from, to, upload, func() { d.uploaded(next) })
	}
	next()
	return func() int { return earlier + flow.Delivered() }
}

// startEngine sends all uploads on one connection.
func (d *dumbbell) startEngine(from, to baseline.End, upload int) func() int {
	if upload == 0 {
		upload = math.MaxInt
	}
	for _, e := range []baseline.End{from, to} {
		d.hosts[e.Addr] = sim.NewHost(d.clock, e.Addr, e.Out)
	}
	buffer := make([]byte, 256<<10)
	var conn *sim.Conn
	unsent, delivered := upload, 0
	write := func(engine.Event) {
		for n := 1; n > 0 && unsent > 0 && conn.Established(); unsent -= n {
			n = d.check(conn.Write(buffer[:min(len(buffer), unsent)]))
		}
	}
	server := d.hosts[to.Addr].Listen(engine.Config{}, 7400, func(c *sim.Conn) {
		c.OnChange(func(engine.Event) {
			if c.Abandoned() {
				return
			}
			for n := d.check(c.Read(buffer)); n > 0; n = d.check(c.Read(buffer)) {
				if delivered += n; delivered%upload == 0 {
					d.uploaded(func() {
						unsent = upload
						write(engine.Writable)
					})
				}
			}
		})
	})
	// Behind a queue of seconds that drops packets, a dial can outlast its timeout.
	// The models have no handshake.
	client := d.hosts[from.Addr].NewClient(engine.Config{}, server.Addr)
	var dial func()
	dial = func() {
		c := client.Dial()
		conn = c
		c.OnChange(func(e engine.Event) {
			if c == conn && !c.Established() && c.Err() != nil {
				dial()
			}
			write(e)
		})
	}
	dial()
	return func() int { return delivered }
}

// check keeps the first error of a Read or Write.
func (d *dumbbell) check(n int, err error) int {
	if d.err == nil {
		d.err = err
	}
	return n
}
