// Package workload generates, answers and times calls over any net.Conn.
//
// A call is a request and a response of a size that the request names. Both are
// slices of one fixed random pattern, so they cost nothing to make, and the
// receiver checks every byte with one comparison.
package workload

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/cloudburst/cloudburst"
)

// Bounds on one call, in bytes, which the server enforces.
const (
	MinRequestSize  = headerSize
	MaxRequestSize  = 8 << 20
	MaxResponseSize = 16 << 20
)

const (
	maxCallers = 10_000
	maxRate    = 1e6
)

// A Kind is the layer that carries the calls.
type Kind string

// The kinds.
const (
	Raw      Kind = "raw"      // straight on a pooled connection
	GRPC     Kind = "grpc"     // unary calls that share one connection
	HTTP     Kind = "http"     // HTTP/1.1 on a pooled connection
	Yamux    Kind = "yamux"    // a new stream of one connection for each call
	Dial     Kind = "dial"     // Raw, on a new connection for each call
	Messages Kind = "messages" // one SendMessage and no response; CloudBurst only
)

// A Load says which calls to make, and when.
type Load struct {
	Kind Kind
	// Rate is the mean of Poisson arrivals per second, which do not wait for
	// earlier calls. If it is 0, each caller calls back to back.
	Rate float64
	// Rounds makes all callers call at once. A round is timed to its last response.
	Rounds bool
	// Callers is the most calls in flight. Callers have a connection each,
	// unless Kind shares one.
	Callers     int
	RequestSize int
	Sizes       []int // of responses or messages, drawn evenly
	// Distribution, if set, gives the sizes in place of Sizes.
	Distribution *Distribution
	// Hedged makes each call on two connections, and takes the first answer.
	Hedged bool
	// ConnectionPool gives a gRPC client cbgrpc.WithConnectionPool.
	ConnectionPool bool
	// Upload makes Sizes those of the requests. A response is then one byte.
	Upload bool
	// Timeout ends a call. A failed call counts as having taken this long, and
	// its connection is replaced.
	Timeout time.Duration
}

// Default returns short calls of the paper's sizes, arriving open-loop.
func Default(kind Kind) Load {
	return Load{
		Kind: kind, Rate: 250, Callers: 16, RequestSize: 1500,
		Sizes: []int{5_000, 10_000, 20_000, 50_000, 93_000}, Timeout: time.Second,
	}
}

// Incast returns rounds of 32 responses at once.
func Incast() Load {
	return Load{Kind: Raw, Rounds: true, Callers: 32, RequestSize: 1500, Sizes: []int{90_000}, Timeout: time.Second}
}

// Bulk returns large responses back to back on one connection.
func Bulk() Load {
	return Load{Kind: Raw, Callers: 1, RequestSize: 1500, Sizes: []int{4_000_000}, Timeout: 10 * time.Second}
}

// Names lists what Named accepts.
func Names() []string { return []string{"raw", "grpc", "http", "yamux", "dial", "incast", "bulk"} }

// Named returns the workload of that name.
func Named(name string) (Load, error) {
	switch kind := Kind(name); kind {
	case Raw, GRPC, HTTP, Yamux, Dial:
		return Default(kind), nil
	case "incast":
		return Incast(), nil
	case "bulk":
		return Bulk(), nil
	}
	return Load{}, fmt.Errorf("unknown workload %q; choose from %s", name, strings.Join(Names(), ", "))
}

// Validate returns the first thing that is wrong with l.
func (l Load) Validate() error {
	largest := MaxResponseSize
	if l.Kind == Messages {
		largest = cloudburst.MaxMessageSize
	} else if l.Upload {
		largest = MaxRequestSize
	}
	for _, size := range l.sizeRange() {
		if size < 1 || size > largest {
			return fmt.Errorf("size %d is not between 1 and %d bytes", size, largest)
		}
	}
	switch {
	case len(l.sizeRange()) == 0:
		return errors.New("no response size is given")
	case l.RequestSize < MinRequestSize || l.RequestSize > MaxRequestSize:
		return fmt.Errorf("request size %d is not between %d and %d bytes", l.RequestSize, MinRequestSize, MaxRequestSize)
	case l.Callers < 1 || l.Callers > maxCallers:
		return fmt.Errorf("%d callers is not between 1 and %d", l.Callers, maxCallers)
	case !(l.Rate >= 0 && l.Rate <= maxRate):
		return fmt.Errorf("rate %g is not between 0 and %d calls a second", l.Rate, int(maxRate))
	case l.Rounds && l.Rate > 0:
		return errors.New("incast runs its rounds back to back and takes no rate")
	case l.Timeout <= 0:
		return errors.New("the timeout must be positive")
	}
	return nil
}

// sizeRange returns some of the load's sizes, which include the least and the largest.
func (l Load) sizeRange() (sizes []int) {
	if l.Distribution == nil {
		return l.Sizes
	}
	for _, q := range l.Distribution.Quantiles {
		sizes = append(sizes, q.Size)
	}
	return sizes
}

func (l Load) drawSize(rng *rand.Rand) int {
	if l.Distribution != nil {
		return l.Distribution.size(rng.Float64())
	}
	return l.Sizes[rng.IntN(len(l.Sizes))]
}

// BackToBack reports whether each caller calls again as soon as it has its answer.
func (l Load) BackToBack() bool { return l.Rate == 0 && !l.Rounds }

// String describes the load in a few words.
func (l Load) String() string {
	pace := fmt.Sprintf("%d back to back", l.Callers)
	if l.Rounds {
		pace = fmt.Sprintf("rounds of %d", l.Callers)
	} else if l.Rate > 0 {
		pace = fmt.Sprintf("%.0f/s", l.Rate)
	}
	sizes := strings.ReplaceAll(strings.Trim(fmt.Sprint(l.Sizes), "[]"), " ", "/")
	if l.Distribution != nil {
		sizes = "the sizes of " + l.Distribution.Name
	}
	payload := fmt.Sprintf("%d bytes out and %s back", l.RequestSize, sizes)
	if l.Upload || l.Kind == Messages {
		payload = sizes + " bytes out"
	}
	return fmt.Sprintf("%s, %s, %s, timeout %v", l.Kind, pace, payload, l.Timeout)
}
