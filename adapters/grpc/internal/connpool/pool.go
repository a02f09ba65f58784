package connpool

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/resolver"
)

const (
	// MaxSize is the most connections to one backend. Each costs both ends the
	// buffers and goroutines of an HTTP/2 connection.
	MaxSize = 16

	// MaxDialWait is the usual [Option.DialWait]. It is ample for the handshakes in
	// a datacenter.
	MaxDialWait = 250 * time.Millisecond

	// IdlePeriod is how often an added connection is checked for use. It is closed
	// after a whole period without a call.
	IdlePeriod = 30 * time.Second
)

// A pool is the connections to one backend. Its methods, except dial, need owner.mu held.
type pool struct {
	owner *policyConn
	addrs []resolver.Address
	opts  balancer.NewSubConnOptions

	// members[0] belongs to pick_first, and counts as ready for the pool's whole
	// life. The others were added by the pool, oldest first.
	members []*member
}

// A member is one connection of a pool.
type member struct {
	subConn balancer.SubConn // nil until dial has made it
	state   memberState
	calls   int  // in flight, or waiting for the dial
	used    bool // a call has ended in this idle period

	// Only added connections have these.
	dialEnded context.Context
	endDial   context.CancelFunc
	idleTimer *time.Timer
}

type memberState int

const (
	dialing memberState = iota
	stalled             // the dial is slow, or has failed and gRPC is backing off
	ready
	removed
)

func newPool(owner *policyConn, first balancer.SubConn, addrs []resolver.Address, opts balancer.NewSubConnOptions) *pool {
	return &pool{owner: owner, addrs: addrs, opts: opts, members: []*member{{subConn: first, state: ready}}}
}

// take returns the connection for a call, and counts the call on it.
//
// It may release the lock and wait for a dial, for at most dialWait. gRPC prefers a
// picker to return ErrNoSubConnAvailable, but then repeats the whole pick. The
// parent policy would choose another backend each time, and the call would leave
// unused connections behind it. gRPC runs Pick on the caller's goroutine and holds
// no lock, so the wait delays other calls only if the parent policy holds one.
func (p *pool) take(ctx context.Context, dialWait time.Duration) *member {
	if p.leastBusy().calls > 0 && p.mayGrow() {
		m := p.add()
		m.calls++
		p.awaitDial(ctx, m, dialWait)
		if m.state == ready {
			return m
		}
		m.calls--
	}
	m := p.leastBusy()
	m.calls++
	return m
}

// leastBusy prefers older connections, so that those added for a peak fall idle.
func (p *pool) leastBusy() *member {
	best := p.members[0]
	for _, m := range p.members[1:] {
		if m.state == ready && m.calls < best.calls {
			best = m
		}
	}
	return best
}

// mayGrow reports false while a dial is stalled, so that a backend which takes no
// more connections does not delay every call.
func (p *pool) mayGrow() bool {
	return len(p.members) < MaxSize && !slices.ContainsFunc(p.members, func(m *member) bool { return m.state == stalled })
}

// add returns a new member, which is dialled in the background.
func (p *pool) add() *member {
	m := new(member)
	m.dialEnded, m.endDial = context.WithCancel(context.Background())
	m.idleTimer = time.AfterFunc(IdlePeriod, func() {
		p.owner.mu.Lock()
		defer p.owner.mu.Unlock()
		p.removeIfIdle(m)
	})
	p.members = append(p.members, m)
	go p.dial(m)
	return m
}

// dial calls the parent, so it runs outside Pick and without owner.mu held.
func (p *pool) dial(m *member) {
	opts := p.opts
	opts.StateListener = func(state balancer.SubConnState) {
		p.owner.mu.Lock()
		lost := p.update(m, state.ConnectivityState)
		p.owner.mu.Unlock()
		if lost { // gRPC holds a call that was given a lost connection until the next update
			p.owner.repeatState()
		}
	}
	//nolint:staticcheck // only several addresses are deprecated, and pick_first passes one
	subConn, err := p.owner.ClientConn.NewSubConn(p.addrs, opts)

	p.owner.mu.Lock()
	wanted := m.state != removed
	if err != nil { // the policy is closing
		p.remove(m)
	} else if wanted {
		m.subConn = subConn
	}
	p.owner.mu.Unlock()

	switch {
	case err != nil:
	case wanted:
		subConn.Connect()
	default:
		subConn.Shutdown()
	}
}

func (p *pool) awaitDial(ctx context.Context, m *member, wait time.Duration) {
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	p.owner.mu.Unlock()
	select {
	case <-m.dialEnded.Done():
	case <-time.After(wait):
	case <-ctx.Done():
	}
	p.owner.mu.Lock()
	if m.state == dialing && ctx.Err() == nil {
		m.state = stalled
	}
}

// update follows gRPC's state of an added connection, and reports whether it was
// ready and is now lost.
func (p *pool) update(m *member, state connectivity.State) (lost bool) {
	if m.state == removed {
		return false
	}
	switch state {
	case connectivity.Connecting:
	case connectivity.Ready:
		m.state = ready
		m.endDial()
	case connectivity.TransientFailure:
		m.state = stalled
		m.endDial()
	case connectivity.Idle, connectivity.Shutdown: // it was lost, or the backoff is over
		lost = m.state == ready
		p.remove(m)
	}
	return lost
}

func (p *pool) removeIfIdle(m *member) {
	switch {
	case m.state == removed:
	case m.calls > 0 || m.used:
		m.used = false
		m.idleTimer.Reset(IdlePeriod)
	default:
		p.remove(m)
	}
}

// remove closes an added connection once its calls have finished.
func (p *pool) remove(m *member) {
	p.members = slices.DeleteFunc(p.members, func(other *member) bool { return other == m })
	m.state = removed
	m.endDial()
	m.idleTimer.Stop()
	if m.subConn != nil {
		go m.subConn.Shutdown() // closing a connection may wait for the peer
	}
}

// close removes all added connections.
func (p *pool) close() {
	for len(p.members) > 1 {
		p.remove(p.members[1])
	}
}
