package engine

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
)

// Defaults for the zero fields of a Config.
const (
	DefaultPeerTimeout = 25 * time.Second
	DefaultWindow      = 4 << 20
	DefaultMaxConns    = 1 << 16
)

// MaxPriorities bounds the length of Config.Priorities.
const MaxPriorities = recovery.MaxPriorities

// Config configures an endpoint. Zero fields select defaults. The engine takes
// the others as valid.
type Config struct {
	Code              fec.Code
	Burst             *Burst         // nil: the adaptive policy
	AlwaysRepair      bool           // send repairs with every message, and not only after signs of loss
	DSCP              uint8          // of every packet that Priorities does not cover
	Priorities        []Priority     // by rising size
	Paths             int            // client: a fixed number of source ports
	Local             netip.Addr     // client: the source address; zero: the host chooses
	Routes            []AddrPair     // client: explicit paths
	ServerPorts       []uint16       // client: further ports of the server
	FullHellos        bool           // client: a server answers only if packets of the base size pass
	Direct            netip.AddrPort // server: reaches this instance alone; an unspecified IP is the dialled one
	DisableMigration  bool           // neither send nor take Address frames
	PeerTimeout       time.Duration
	Window            int // bytes buffered for each connection and direction
	MaxConns          int // server: bounds connections, and also sessions
	MaxConnsPerClient int // server: bounds those from one IP address; 0: no bound
	Budget            *Budget
	Logger            *slog.Logger
	Seed              [32]byte // feeds all randomness, secrets included
	// SeqOrigin is where sequence numbers and counts start, at both ends. The wire
	// has 0; tests move it to just below the wrap.
	SeqOrigin uint32
}

// Budget bounds the bytes that the connections of one or more endpoints buffer.
type Budget = stream.Budget

// NewBudget returns a budget of so many bytes; 0 selects the default.
func NewBudget(bytes int64) *Budget { return stream.NewBudget(bytes) }

// Burst selects open-loop sending at Ratio × LinkRate.
type Burst struct {
	LinkRate int64 // bit/s
	Ratio    float64
}

// Priority gives a DSCP value to the messages of up to MaxSize bytes. A long
// flow takes the last one, whatever its size.
type Priority struct {
	MaxSize int
	DSCP    uint8
}

// AddrPair is an explicit path. A zero Local is Config.Local, and a zero
// Remote is the dialled address.
type AddrPair struct {
	Local, Remote netip.Addr
	For           netip.Prefix // the dialled addresses that it is meant for; zero: any
}

// WithDefaults returns c with its zero fields filled in.
func (c Config) WithDefaults() Config {
	if c.Code == nil {
		c.Code = fec.Default()
	}
	if c.Budget == nil {
		c.Budget = NewBudget(0)
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	c.PeerTimeout = cmp.Or(c.PeerTimeout, DefaultPeerTimeout)
	c.Window = cmp.Or(c.Window, DefaultWindow)
	c.MaxConns = cmp.Or(c.MaxConns, DefaultMaxConns)
	return c
}

// RoutesFor returns the routes that are meant for a dialled address. If there are none, it
// returns those that are meant for any address.
func RoutesFor(routes []AddrPair, dialled netip.Addr) []AddrPair {
	if own := slices.DeleteFunc(slices.Clone(routes), func(r AddrPair) bool { return !r.For.Contains(dialled.WithZone("")) }); len(own) > 0 {
		return own
	}
	return slices.DeleteFunc(slices.Clone(routes), func(r AddrPair) bool { return r.For.IsValid() })
}
