package cloudburst

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/driver"
	"github.com/cloudburst/cloudburst/internal/engine"
)

const (
	defaultBacklog = 4096
	minPeerTimeout = 10 * time.Millisecond
	maxPeerTimeout = 365 * 24 * time.Hour
	minWindow      = 4 << 10
	maxWindow      = 1 << 30
	minBurstRate   = 1000 // bit/s
)

// Config holds the settings of a [Dialer] or a [ListenConfig]. The zero value is
// the recommended one, and the two ends of a connection need not agree.
type Config struct {
	// Code is the erasure code for what this end sends. Nil selects
	// [fec.Default]; fec.LT(5) is the one of the original design, which the
	// package comment cites.
	Code fec.Code

	// Burst selects sending at a fixed rate, as in the original design. Nil selects
	// adaptive sending under congestion control.
	Burst *Burst

	// AlwaysRepair sends repair symbols with every message, and not only after signs
	// of loss. It costs a second packet for each small message, and saves the first
	// loss after a quiet time 0.3 to 1.3 ms.
	AlwaysRepair bool

	// DSCP marks every UDP packet. It is 0 to 63.
	DSCP int

	// Priorities takes the place of DSCP, with up to 8 values by the size of what
	// is sent. Sizes must rise. Feedback takes the first value. Long flows, and
	// all that exceeds the other sizes, take the last, whose MaxSize is ignored.
	// It helps only where switches serve these values by strict priority.
	Priorities []Priority

	// Fallback also speaks plain TCP. A listener accepts it on the same port
	// number. A dialer tries it when UDP is refused, drops full-sized packets, or is
	// silent for 250 ms (or up to 24 round trips of a server that it has heard), and
	// then tries it first for that address for 30 s.
	// After a refusal it tries UDP once more when TCP has connected, in case the server
	// has just started. TCP connections are not a *Conn.
	Fallback bool

	// Paths is the number of source ports that a dialer keeps for each server, 1
	// to 32. Zero means 8, growing to 16 once the server has seen some traffic;
	// with Routes, it means one for each route and server port.
	Paths int

	// Routes lists a dialer's paths by address, for hosts with several interfaces
	// and for networks that route by address. A dial takes the routes whose For holds
	// its address, or else those without For. Up to 32 may have the same For. A TCP
	// connection leaves from the first of their local addresses that works.
	Routes []Route

	// ServerPorts lists up to 32 further UDP ports of the server. A listener binds
	// them too, and a dialer spreads its paths over them.
	ServerPorts []int

	// DirectAddress is an address that reaches this listener alone, for networks in
	// which the listener's own address does not. Clients keep four paths there at all
	// times, and so keep their connections when the dialled address is taken away. An
	// unspecified IP stands for the dialled one.
	//
	// If its port is not one of the listener's, the listener binds it too, and moves
	// its connections there when it is closed; 0 selects a fresh one.
	DirectAddress netip.AddrPort

	// DisableMigration keeps connections on the dialled address and any
	// DirectAddress. It is enough to set it at one end.
	//
	// By default a listener tells its clients the address at which their packets
	// arrive, and they turn to it if the dialled address stops leading there, as in a
	// rolling update. A closed listener also opens a private port for its remaining
	// connections, and frees its other ports once every client has moved.
	DisableMigration bool

	// PeerTimeout is the silence after which the peer counts as dead, and Read
	// and Write fail with ETIMEDOUT. An idle peer is pinged five or more times as
	// often. Zero means 25 s.
	PeerTimeout time.Duration

	// Window is the most bytes that a connection buffers in each direction, 4 KiB
	// to 1 GiB. It moves at most that much in a round trip. Zero means 4 MiB.
	Window int

	// MaxBuffered is the most bytes that all connections of a listener or dialer
	// buffer together, beyond a reserve of 128 KiB for each connection and
	// direction. A listener shares it fairly among its clients' IP addresses. Zero
	// means 1 GiB.
	MaxBuffered int64

	// MaxConns is the most connections that a listener holds. Further dials wait.
	// Zero means 65,536.
	MaxConns int

	// MaxConnsPerClient is the most connections that a listener holds from one IP
	// address. Further dials from there wait. Zero means no such limit.
	MaxConnsPerClient int

	// Backlog is the most connections that wait for Accept. Further dials wait.
	// Zero means 4096.
	Backlog int

	// Logger hears of peers lost and sockets failing (Warn), of path changes
	// (Info), and of each connection (Debug). Its handler runs on the packet path
	// and must not call this package. A panic in it drops the record. Nil means silence.
	Logger *slog.Logger
}

// Burst makes a sender put one fresh coded packet on every path in each round, at
// Ratio × LinkRate, until the receiver reports that it has decoded the message. It
// has no congestion control: use it only where switches give [Config.DSCP] a small
// queue of its own.
type Burst struct {
	LinkRate int64   // of the host's link, in bit/s
	Ratio    float64 // above 0 and at most 1: 1 at full bisection, 0.5 at 2:1 oversubscription
}

// Priority gives a DSCP value to what a connection has ready to send, if that is
// no more than MaxSize bytes.
type Priority struct {
	MaxSize int
	DSCP    int // 0 to 63
}

// Route is an explicit path.
type Route struct {
	Local  netip.Addr // zero: the kernel chooses
	Remote netip.Addr // zero: the dialled address

	// For limits the route to dials of these addresses, so that one dialer can have
	// routes to many servers. Routes without it are for any other dial. If none of
	// those leads to the dialled address, they are used only once the same listener has
	// answered there and on one of them.
	For netip.Prefix
}

// validate returns an error that names the first bad field.
func (c *Config) validate() error {
	var err error
	check := func(ok bool, field, want string) {
		if !ok && err == nil {
			err = fmt.Errorf("cloudburst: Config.%s must be %s", field, want)
		}
	}
	if c.Code != nil {
		_, ok := fec.ByID(c.Code.ID())
		check(ok, "Code", fmt.Sprintf("the default, or LT with a degree from 1 to %d", fec.MaxDegree))
	}
	if b := c.Burst; b != nil {
		check(b.LinkRate > 0, "Burst.LinkRate", "positive")
		check(b.Ratio > 0 && b.Ratio <= 1, "Burst.Ratio", "above 0 and at most 1")
		check(b.Ratio*float64(b.LinkRate) >= minBurstRate, "Burst.LinkRate", "at least 1000 bit/s after Ratio")
	}
	check(c.DSCP >= 0 && c.DSCP <= 63, "DSCP", "from 0 to 63")
	check(len(c.Priorities) <= engine.MaxPriorities, "Priorities", "at most 8 long")
	check(len(c.Priorities) == 0 || c.DSCP == 0, "DSCP", "0 with Priorities")
	for i, size := 0, 0; i < len(c.Priorities); i++ {
		p := c.Priorities[i]
		check(p.DSCP >= 0 && p.DSCP <= 63, "Priorities", "DSCP values from 0 to 63")
		check(p.MaxSize > size || i == len(c.Priorities)-1, "Priorities", "in rising order of positive MaxSize")
		size = p.MaxSize
	}
	check(c.Paths >= 0 && c.Paths <= framing.MaxPaths, "Paths", "from 0 to 32")
	routes := make(map[netip.Prefix]int)
	for _, r := range c.Routes {
		routes[r.For.Masked()]++
		check(routes[r.For.Masked()] <= framing.MaxPaths, "Routes", "at most 32 long for each value of For")
		check(c.Paths == 0 || c.Paths >= routes[r.For.Masked()], "Paths", "0, or at least the number of Routes")
		check(r.For == netip.Prefix{} || r.For.IsValid() && !r.For.Addr().Is4In6(), "Routes", "pairs whose For is zero, or a valid prefix that is not IPv4-mapped")
		local, remote := r.Local.Unmap(), r.Remote.Unmap()
		check(!local.IsValid() || !remote.IsValid() || local.Is4() == remote.Is4(), "Routes", "pairs within one address family")
		check(!remote.IsUnspecified() && !remote.IsMulticast(), "Routes", "pairs with a unicast Remote")
	}
	check(len(c.ServerPorts) <= framing.MaxPaths, "ServerPorts", "at most 32 long")
	for _, port := range c.ServerPorts {
		check(port > 0 && port <= math.MaxUint16, "ServerPorts", "numbers from 1 to 65535")
	}
	check(c.PeerTimeout == 0 || c.PeerTimeout >= minPeerTimeout, "PeerTimeout", "0 or at least 10 ms")
	check(c.Window == 0 || c.Window >= minWindow && c.Window <= maxWindow, "Window", "0 or from 4 KiB to 1 GiB")
	check(c.MaxBuffered >= 0, "MaxBuffered", "0 or more")
	check(c.MaxConns >= 0, "MaxConns", "0 or more")
	check(c.MaxConnsPerClient >= 0, "MaxConnsPerClient", "0 or more")
	check(!c.DirectAddress.Addr().IsMulticast() && c.DirectAddress.Addr().Zone() == "", "DirectAddress", "unicast, and without a zone")
	check(c.DirectAddress.IsValid() || c.DirectAddress.Port() == 0, "DirectAddress", "zero, or have an IP, which may be unspecified")
	check(c.Backlog >= 0, "Backlog", "0 or more")
	return err
}

// otherPorts returns ServerPorts without main, and without repeats.
func (c *Config) otherPorts(main uint16) (ports []uint16) {
	for _, port := range c.ServerPorts {
		if port := uint16(port); port != main && !slices.Contains(ports, port) {
			ports = append(ports, port)
		}
	}
	return ports
}

// forEngine returns the engine's settings, which share no memory with c.
func (c *Config) forEngine() engine.Config {
	cfg := engine.Config{
		Code: c.Code, Paths: c.Paths, Window: c.Window,
		PeerTimeout: min(cmp.Or(c.PeerTimeout, engine.DefaultPeerTimeout), maxPeerTimeout),
		DSCP:        uint8(c.DSCP), MaxConns: c.MaxConns, Budget: engine.NewBudget(c.MaxBuffered), Logger: driver.GuardLogger(c.Logger),
		MaxConnsPerClient: c.MaxConnsPerClient, Direct: netip.AddrPortFrom(c.DirectAddress.Addr().Unmap(), c.DirectAddress.Port()),
		DisableMigration: c.DisableMigration, AlwaysRepair: c.AlwaysRepair,
	}
	if c.Burst != nil {
		cfg.Burst = new(engine.Burst(*c.Burst))
	}
	for _, p := range c.Priorities {
		cfg.Priorities = append(cfg.Priorities, engine.Priority{MaxSize: p.MaxSize, DSCP: uint8(p.DSCP)})
	}
	for _, r := range c.Routes {
		cfg.Routes = append(cfg.Routes, engine.AddrPair{Local: r.Local.Unmap(), Remote: r.Remote.Unmap(), For: r.For})
	}
	rand.Read(cfg.Seed[:])
	return cfg
}
