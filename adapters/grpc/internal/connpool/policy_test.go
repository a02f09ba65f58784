package connpool

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/balancer/pickfirst"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/resolver"
)

// A recorder is a policy's parent and its only SubConn, and notes what they are told.
type recorder struct {
	balancer.ClientConn
	events           []string
	picker           balancer.Picker
	listener, health func(balancer.SubConnState)
}

func (r *recorder) note(event ...any) { r.events = append(r.events, fmt.Sprintln(event...)) }

func (r *recorder) NewSubConn(addrs []resolver.Address, opts balancer.NewSubConnOptions) (balancer.SubConn, error) {
	r.note("NewSubConn", addrs)
	r.listener = opts.StateListener
	return recordedSubConn{r: r}, nil
}

func (r *recorder) UpdateState(state balancer.State) {
	r.note("UpdateState", state.ConnectivityState)
	r.picker = state.Picker
}

type recordedSubConn struct {
	balancer.SubConn
	r *recorder
}

func (s recordedSubConn) Connect()  { s.r.note("Connect") }
func (s recordedSubConn) Shutdown() { s.r.note("Shutdown") }

func (s recordedSubConn) RegisterHealthListener(listener func(balancer.SubConnState)) {
	s.r.note("RegisterHealthListener")
	s.r.health = listener
}

// lifeOf takes a policy through all its methods and states, with calls that are not pooled.
func lifeOf(t *testing.T, b balancer.Builder) []string {
	r := new(recorder)
	enter := func(listener func(balancer.SubConnState), states ...connectivity.State) {
		for _, state := range states {
			listener(balancer.SubConnState{ConnectivityState: state, ConnectionError: errors.New("refused")})
		}
		for range 2 { // the second call finds the connection busy
			result, err := r.picker.Pick(balancer.PickInfo{Ctx: t.Context()})
			r.note("Pick", result.SubConn == recordedSubConn{r: r}, result.Done == nil, err)
		}
	}
	parser := b.(balancer.ConfigParser)
	r.note(parser.ParseConfig([]byte(`{"shuffleAddressList": 1}`)))
	config, err := parser.ParseConfig([]byte(`{"shuffleAddressList": true}`))
	r.note(b.Name(), config, err)

	p := b.Build(r, balancer.BuildOptions{})
	r.note(p.UpdateClientConnState(balancer.ClientConnState{}))
	p.ResolverError(errors.New("no such host"))
	resolved := resolver.State{Addresses: []resolver.Address{{Addr: "one"}}}
	r.note(p.UpdateClientConnState(balancer.ClientConnState{ResolverState: resolved, BalancerConfig: config}))
	enter(r.listener, connectivity.Connecting, connectivity.Ready)
	r.listener(balancer.SubConnState{ConnectivityState: connectivity.Idle})
	p.ExitIdle()
	enter(r.listener, connectivity.Connecting, connectivity.TransientFailure)

	resolved = pickfirst.EnableHealthListener(resolver.State{Addresses: []resolver.Address{{Addr: "two"}}})
	r.note(p.UpdateClientConnState(balancer.ClientConnState{ResolverState: resolved}))
	enter(r.listener, connectivity.Connecting, connectivity.Ready)
	enter(r.health, connectivity.Ready)
	enter(r.health, connectivity.TransientFailure)
	p.Close()
	return r.events
}

func TestWrapperChangesNothingWithoutTheOption(t *testing.T) {
	wrapper := balancer.Get(pickfirst.Name).(builder)
	want := lifeOf(t, wrapper.Builder)
	require.Contains(t, want, "Pick true true <nil>\n")
	require.Equal(t, want, lifeOf(t, wrapper))
}

// A program's own pick_first may take its states through UpdateSubConnState, which
// gRPC calls only for a SubConn without a listener.
func TestSubConnWithoutAListenerGetsNone(t *testing.T) {
	r := new(recorder)
	_, err := (&policyConn{ClientConn: r}).NewSubConn(nil, balancer.NewSubConnOptions{})
	require.NoError(t, err)
	require.Nil(t, r.listener)
}
