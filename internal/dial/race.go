package dial

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http/httptrace"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/errno"
)

const (
	// addressDelay is the head start of each address of a name over the next.
	addressDelay = 200 * time.Millisecond
	// protocolDelay is the head start of one protocol over the other. It is also the first
	// backoff, and how long a server that has answered may at first be silent.
	protocolDelay = 250 * time.Millisecond
	// settleTime is how long running TCP tries get before they are stopped. Package net
	// drops a connection that the kernel has made but not yet reported, although its
	// server has accepted it.
	settleTime = 25 * time.Millisecond
	// forever stands for no limit on a wait that a context ends anyway.
	forever = 24 * time.Hour
)

// race is one dial, in the manner of Happy Eyeballs (RFC 8305). Each address, and each
// protocol of an address, starts after a delay or as soon as the one before it fails.
// They then overlap, so a slow one is never cut short.
//
// A server should not accept a connection that nobody uses. So a CloudBurst try only
// waits for an answer, and the race stops all TCP tries before it asks for a connection.
type race struct {
	*Dialer
	network    Network
	tcpOnly    bool
	both       bool                   // each address is tried by both protocols
	trace      *httptrace.ClientTrace // may be nil
	candidates []*candidate
	wake       chan struct{} // a try has ended
}

// candidate is one address in a race.
type candidate struct {
	addr          netip.AddrPort
	next          *attempt // the first of the next address; nil for the last
	udp, tcp      attempt
	first, second *attempt // the same, by preference; second starts only in a race of both
	started, over bool
	err           error // once it is over; a *net.OpError, or nil for the winner
}

func newRace(d *Dialer, n Network, addrs []netip.AddrPort, trace *httptrace.ClientTrace) *race {
	r := &race{Dialer: d, network: n, trace: trace, wake: make(chan struct{}, 1), tcpOnly: d.TCPOnly.Load()}
	r.both = d.opts.Fallback && !r.tcpOnly
	for i, addr := range addrs {
		c := &candidate{addr: addr, udp: attempt{backoff: protocolDelay}, tcp: attempt{backoff: protocolDelay}}
		if c.first, c.second = &c.udp, &c.tcp; r.tcpOnly || r.both && d.fallbacks.prefersTCP(addr) {
			c.first, c.second = &c.tcp, &c.udp
		}
		if r.candidates = append(r.candidates, c); i > 0 {
			r.candidates[i-1].next = c.first
		}
	}
	return r
}

// run returns the winner's connection, or else the error of the first address.
func (r *race) run(ctx context.Context) (won net.Conn, _ error) {
	defer r.stopAll() // also if a hook or the context panics
	connect := r.compete
	if len(r.candidates) == 1 && !r.both && !r.tcpOnly {
		connect = r.openOnly
	}
	winner, conn, err := connect(ctx)
	r.stopAll()
	defer func() {
		if winner != nil && won == nil { // a hook has panicked
			conn.Close()
		}
	}()
	for _, c := range r.candidates {
		if c != winner {
			r.finish(c, cmp.Or(err, context.Canceled))
		}
	}
	switch {
	case winner != nil:
		r.finish(winner, nil)
		return conn, nil
	case err != nil:
		return nil, r.opError(r.candidates[0].addr, err)
	}
	return nil, r.candidates[0].err
}

// openOnly is compete for the usual case of one address and one protocol. It saves a goroutine.
func (r *race) openOnly(ctx context.Context) (*candidate, net.Conn, error) {
	c := r.candidates[0]
	r.begin(c)
	for {
		switch conn, err := r.transport.Open(ctx, r.network, c.addr, forever); {
		case err == nil:
			return c, conn, nil
		case !errors.Is(err, engine.ErrTimeout): // PeerTimeout does not end a dial
			return nil, nil, err
		}
	}
}

// compete returns a winner and its connection, or why the time is up, or nothing if
// every address has failed.
func (r *race) compete(ctx context.Context) (*candidate, net.Conn, error) {
	r.candidates[0].first.startBy(time.Now())
	timer := time.NewTimer(forever)
	defer timer.Stop()
	for ctx.Err() == nil {
		for _, c := range r.candidates {
			if winner, conn, err := r.collect(ctx, c); winner != nil || err != nil {
				return winner, conn, err
			}
		}
		if !slices.ContainsFunc(r.candidates, func(c *candidate) bool { return !c.over }) {
			return nil, nil, nil
		}
		timer.Reset(r.startDue(time.Now()))
		select {
		case <-r.wake:
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return nil, nil, ctx.Err()
}

// startDue starts the tries whose time has come, and returns the time until the next.
func (r *race) startDue(now time.Time) time.Duration {
	wait := forever
	for _, c := range r.candidates {
		for _, a := range [...]*attempt{c.first, c.second} {
			switch {
			case a.startAt.IsZero():
			case a.startAt.After(now):
				wait = min(wait, a.startAt.Sub(now))
			default:
				r.start(now, c, a)
			}
		}
	}
	return wait
}

func (r *race) start(now time.Time, c *candidate, a *attempt) {
	if !c.started {
		r.begin(c)
		if r.both {
			c.second.startBy(now.Add(protocolDelay))
		}
		c.next.startBy(now.Add(addressDelay))
	}
	a.start(r.wake, func(ctx context.Context) (res result) {
		if a == &c.udp {
			res.release, res.err = r.transport.Reach(ctx, c.addr)
		} else {
			res.tcp, res.err = r.dialTCP(ctx, c.addr)
		}
		return res
	})
}

// collect acts on the tries of c that have ended. An error ends the race.
func (r *race) collect(ctx context.Context, c *candidate) (*candidate, net.Conn, error) {
	if c.tcp.ended() {
		res := c.tcp.stop(0)
		if res.err == nil {
			return c, r.fallBack(ctx, c, res.tcp), nil
		}
		r.fallbacks.forget(c.addr)
		r.fail(c, &c.tcp, res.err)
	}
	if !c.udp.ended() {
		return nil, nil, nil
	}
	res := c.udp.stop(0)
	defer res.discard()
	err := res.err
	if err == nil {
		if other, tcp := r.pauseTCP(); tcp != nil {
			r.noteFallback(ctx, other, tcp)
			return other, tcp, nil
		}
		var conn net.Conn
		if conn, err = r.transport.Open(ctx, r.network, c.addr, c.udp.backoff); err == nil {
			r.fallbacks.forget(c.addr)
			return c, conn, nil
		}
		if errors.Is(err, driver.ErrBacklog) || ctx.Err() != nil {
			return nil, nil, err
		}
	}
	r.fail(c, &c.udp, err)
	return nil, nil, nil
}

// pauseTCP stops the running TCP tries, which start again if the race goes on. It
// returns a connection if one of them has just made it.
func (r *race) pauseTCP() (*candidate, net.Conn) {
	settled := time.Now().Add(settleTime)
	for _, c := range r.candidates {
		if c.tcp.outcome == nil {
			continue
		}
		if tcp := c.tcp.stop(time.Until(settled)).tcp; tcp != nil {
			return c, tcp
		}
		c.tcp.startAt = time.Now()
	}
	return nil, nil
}

// fail notes that a try has failed, and lets the next protocol or address start at once.
// The protocol is tried again until the address has failed by each.
func (r *race) fail(c *candidate, a *attempt, err error) {
	now := time.Now()
	a.fail(now, err)
	if r.both && c.second.tries == 0 {
		c.second.startBy(now)
		return
	}
	c.next.startBy(now)
	switch {
	case !r.both && a.err != nil:
		r.finish(c, a.err)
	case c.tcp.err == nil:
	case errors.Is(c.udp.err, engine.ErrVersion):
		r.finish(c, c.udp.err) // which says more than TCP's
	case c.udp.err != nil, hostUnreachable(c.tcp.err):
		// Hosts limit the rate of ICMP errors, so UDP may never get the one that TCP has.
		r.finish(c, c.tcp.err)
	}
}

// hostUnreachable reports whether a dial's error is about the host, not the port.
func hostUnreachable(err error) bool {
	return errno.Is(err, syscall.EHOSTUNREACH) || errno.Is(err, syscall.ENETUNREACH) || errno.Is(err, syscall.EACCES)
}

// begin tells httptrace of an address that is about to be tried.
func (r *race) begin(c *candidate) {
	if c.started = true; r.trace != nil && r.trace.ConnectStart != nil {
		r.trace.ConnectStart(string(r.network), c.addr.String())
	}
}

// finish takes an address out of the race, and tells httptrace its result.
func (r *race) finish(c *candidate, err error) {
	if c.over || !c.started {
		return
	}
	c.stop()
	if c.over = true; err != nil {
		c.err = r.opError(c.addr, err)
	}
	if r.trace != nil && r.trace.ConnectDone != nil {
		r.trace.ConnectDone(string(r.network), c.addr.String(), c.err)
	}
}

func (c *candidate) stop() {
	c.udp.stop(0).discard()
	c.tcp.stop(0).discard()
}

func (r *race) stopAll() {
	for _, c := range r.candidates {
		c.stop()
	}
}
