// Package transport puts CloudBurst and its peers behind net.Conn and
// net.Listener, so that one workload can measure them all.
package transport

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/fec"
)

// A Protocol is what a client and a server speak on the wire.
type Protocol string

// The protocols.
const (
	CloudBurst Protocol = "cloudburst"
	TCP        Protocol = "tcp"
	MPTCP      Protocol = "mptcp"
	QUIC       Protocol = "quic"
	Bare       Protocol = "bare" // see package bare
)

// Subflows is how many subflows each MPTCP connection must have.
const Subflows = 4

// paperDegree is the degree of the LT code that the paper recommends.
const paperDegree = 5

// A Spec is a protocol and its settings. It can be sent to another process.
type Spec struct {
	Name     string
	Protocol Protocol
	TLS      bool // crypto/tls on top; QUIC always has its own
	Tuned    bool // needs hosts with a short minimum retransmission timeout
	Cold     bool // every connection is the first of its cloudburst.Dialer

	Reroute bool   // needs IPv6, and switches that hash its flow label
	Hedged  bool   // each call is made on two connections
	CC      string // needs hosts with this congestion control

	ConnectionPool bool // the gRPC client has cbgrpc.WithConnectionPool

	// Burst mode, as published, and its variants. Whoever knows the network
	// fills in Burst, and DSCP if OwnQueue is set.
	Paper    bool // the LT code, sent open-loop
	OnePath  bool
	OwnQueue bool
	Burst    cloudburst.Burst
	DSCP     int
}

func specs() []Spec {
	return []Spec{
		{Name: "cloudburst", Protocol: CloudBurst},
		{Name: "cloudburst-tls", Protocol: CloudBurst, TLS: true},
		{Name: "cloudburst-pool", Protocol: CloudBurst, ConnectionPool: true},
		{Name: "tcp", Protocol: TCP},
		{Name: "tcp-tls", Protocol: TCP, TLS: true},
		{Name: "tcp-tuned", Protocol: TCP, Tuned: true},
		{Name: "tcp-reroute", Protocol: TCP, Tuned: true, Reroute: true},
		{Name: "tcp-hedged", Protocol: TCP, Tuned: true, Hedged: true},
		{Name: "tcp-bbr", Protocol: TCP, Tuned: true, CC: "bbr"},
		{Name: "tcp-pool", Protocol: TCP, Tuned: true, ConnectionPool: true},
		{Name: "mptcp", Protocol: MPTCP, Tuned: true},
		{Name: "quic", Protocol: QUIC},
		{Name: "bare-udp", Protocol: Bare},
		{Name: "burst-a", Protocol: CloudBurst, Paper: true, OnePath: true},
		{Name: "burst-b", Protocol: CloudBurst, Paper: true},
		{Name: "burst-c", Protocol: CloudBurst, Paper: true, OnePath: true, OwnQueue: true},
		{Name: "burst", Protocol: CloudBurst, Paper: true, OwnQueue: true},
	}
}

// aliases are further names that transports answer to.
var aliases = map[string]string{"paper-a": "burst-a", "paper-b": "burst-b", "paper-c": "burst-c", "paper-d": "burst"}

// Named returns the transport of that name.
func Named(name string) (Spec, error) {
	name = cmp.Or(aliases[name], name)
	var names []string
	for _, s := range specs() {
		if s.Name == name {
			return s, nil
		}
		names = append(names, s.Name)
	}
	return Spec{}, fmt.Errorf("unknown transport %q; choose from %s", name, strings.Join(names, ", "))
}

// NeedsFabric reports whether the transport depends on how hosts and switches are set up.
func (s Spec) NeedsFabric() bool { return s.Tuned || s.Paper }

// IsRival reports whether a user could choose the transport in place of CloudBurst.
func (s Spec) IsRival() bool { return s.Protocol != CloudBurst && s.Protocol != Bare }

// config is zero for all but burst mode.
func (s Spec) config() cloudburst.Config {
	cfg := cloudburst.Config{DSCP: s.DSCP}
	if s.Paper {
		cfg.Code, cfg.Burst = fec.LT(paperDegree), &s.Burst
	}
	if s.OnePath {
		cfg.Paths = 1
	}
	return cfg
}
