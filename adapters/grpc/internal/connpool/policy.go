// Package connpool spreads a gRPC client's calls over several connections to each
// backend. It wraps pick_first, through which gRPC's other policies connect, and so
// works under whichever of them a client has chosen.
//
// Package grpc looks up the policy for clients without a service config while it is
// initialized, so this package must be initialized first. The language guarantees
// that as long as this package imports only what grpc imports, and its import path
// sorts before grpc's.
package connpool

import (
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/balancer/pickfirst"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/serviceconfig"
	"google.golang.org/grpc/stats"
)

// An Option turns the pool on for one client. It marks the context of each call,
// which the picker then sees. It is a [stats.Handler] because no other single
// dial option sees both unary and streaming calls.
//
// Selecting a policy of our own would not do. A client has only one service config,
// so ours would replace the user's, or be replaced by it.
type Option struct {
	// DialWait is the longest that a call waits for a new connection while it could
	// share a busy one.
	DialWait time.Duration
}

// A mark says that one attempt at a call is pooled. The call's credentials and the
// user of its stream get the same context, and may pass it to a client without the
// option. So a mark holds only for its own method, and only until the call has started.
type mark struct {
	*Option
	method  string
	started atomic.Bool
}

type markKey struct{}

// optionFor returns nil for a call that is not pooled.
func optionFor(info balancer.PickInfo) *Option {
	if info.Ctx == nil {
		return nil
	}
	m, ok := info.Ctx.Value(markKey{}).(*mark)
	if !ok || m.method != info.FullMethodName || m.started.Load() {
		return nil
	}
	return m.Option
}

// TagRPC marks a call as pooled.
func (o *Option) TagRPC(ctx context.Context, info *stats.RPCTagInfo) context.Context {
	return context.WithValue(ctx, markKey{}, &mark{Option: o, method: info.FullMethodName})
}

// HandleRPC notes that a call has started.
func (*Option) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if _, ok := event.(*stats.OutHeader); !ok {
		return
	}
	if m, ok := ctx.Value(markKey{}).(*mark); ok {
		m.started.Store(true)
	}
}

// TagConn does nothing.
func (*Option) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }

// HandleConn does nothing.
func (*Option) HandleConn(context.Context, stats.ConnStats) {}

// gRPC allows a policy to be registered only during initialization.
func init() { balancer.Register(builder{balancer.Get(pickfirst.Name)}) }

// A builder builds pick_first with a policyConn between it and its parent.
type builder struct{ balancer.Builder }

func (b builder) Build(parent balancer.ClientConn, opts balancer.BuildOptions) balancer.Balancer {
	conn := &policyConn{ClientConn: parent, pools: map[balancer.SubConn]*pool{}}
	return policy{b.Builder.Build(conn, opts), conn}
}

func (b builder) ParseConfig(config json.RawMessage) (serviceconfig.LoadBalancingConfig, error) {
	if parser, ok := b.Builder.(balancer.ConfigParser); ok {
		return parser.ParseConfig(config)
	}
	return nil, nil
}

// A policy is pick_first, whose pools close with it.
type policy struct {
	balancer.Balancer
	conn *policyConn
}

func (p policy) Close() {
	p.Balancer.Close()
	p.conn.mu.Lock()
	defer p.conn.mu.Unlock()
	for first := range p.conn.pools {
		p.conn.closePool(first)
	}
}

// A policyConn keeps a pool for each ready connection of pick_first. pick_first
// never sees the added connections, so its own connection alone decides the
// backend's state and health.
type policyConn struct {
	balancer.ClientConn // the parent

	// mu also guards the pools. It is never held in a call to the parent, which may
	// hold a lock of its own while our picker runs.
	mu    sync.Mutex
	pools map[balancer.SubConn]*pool

	updateMu sync.Mutex     // orders the updates to the parent
	state    balancer.State // the latest that the parent was given
}

func (c *policyConn) NewSubConn(addrs []resolver.Address, opts balancer.NewSubConnOptions) (balancer.SubConn, error) {
	var first balancer.SubConn // gRPC reports no state before pick_first has this
	observed := opts
	if opts.StateListener != nil { // otherwise gRPC reports states in another way, and there is no pool
		observed.StateListener = func(state balancer.SubConnState) {
			c.mu.Lock()
			c.closePool(first)
			if state.ConnectivityState == connectivity.Ready {
				c.pools[first] = newPool(c, first, addrs, opts)
			}
			c.mu.Unlock()
			opts.StateListener(state)
		}
	}
	//nolint:staticcheck // only several addresses are deprecated, and pick_first passes one
	first, err := c.ClientConn.NewSubConn(addrs, observed)
	return first, err
}

// closePool needs c.mu held.
func (c *policyConn) closePool(first balancer.SubConn) {
	if p := c.pools[first]; p != nil {
		delete(c.pools, first)
		p.close()
	}
}

func (c *policyConn) UpdateState(state balancer.State) {
	c.updateMu.Lock()
	defer c.updateMu.Unlock()
	if state.ConnectivityState == connectivity.Ready {
		state.Picker = &picker{state.Picker, c}
	}
	c.state = state
	c.ClientConn.UpdateState(state)
}

// repeatState makes gRPC pick again for the calls that it holds.
func (c *policyConn) repeatState() {
	c.updateMu.Lock()
	defer c.updateMu.Unlock()
	c.ClientConn.UpdateState(c.state)
}

// A picker moves a call from the connection that pick_first chose to another
// member of that connection's pool.
type picker struct {
	balancer.Picker
	conn *policyConn
}

func (p *picker) Pick(info balancer.PickInfo) (balancer.PickResult, error) {
	result, err := p.Picker.Pick(info)
	option := optionFor(info)
	if err != nil || option == nil {
		return result, err
	}
	p.conn.mu.Lock()
	defer p.conn.mu.Unlock()
	pool := p.conn.pools[result.SubConn]
	if pool == nil { // as a rule the connection was just lost, and gRPC will pick again
		return result, nil
	}
	m, done := pool.take(info.Ctx, option.DialWait), result.Done
	result.SubConn = m.subConn
	result.Done = func(info balancer.DoneInfo) {
		p.conn.mu.Lock()
		m.calls--
		m.used = true
		p.conn.mu.Unlock()
		if done != nil {
			done(info)
		}
	}
	return result, nil
}
