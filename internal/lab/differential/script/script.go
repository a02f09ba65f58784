// Package script holds what the differential test and its peer processes say to each
// other, as JSON. A peer reads a [Process] and then [Event] values from its standard
// input, and writes [Report] values to its standard output.
package script

import (
	"fmt"
	"time"
)

// A Process is the work of one peer. It runs its scripts side by side, and exits as
// soon as the last one has ended.
type Process struct {
	Name    string
	Server  bool
	Ending  Ending
	Scripts map[int][]Op // by the number of the connection

	// CloseListener has a server close its listener after its last Accept.
	CloseListener bool

	TCP     bool
	Address string // of the server
}

// An Ending is how a process ends.
type Ending string

// The endings of a process.
const (
	Exit     Ending = "exit"
	Shutdown Ending = "shutdown" // calls Shutdown on its dialer or listener, and exits
	Kill     Ending = "kill"     // by SIGKILL
)

// A Call is the kind of an [Op].
type Call string

// The calls. A script begins with Dial, Redial or Accept, after any Await.
const (
	Dial          Call = "dial"
	Redial        Call = "redial" // dials a server that has just restarted
	Accept        Call = "accept"
	Write         Call = "write"    // N bytes
	Flood         Call = "flood"    // writes without a pause until that fails
	Trickle       Call = "trickle"  // writes a byte now and then until that fails
	Read          Call = "read"     // exactly N bytes
	ReadAll       Call = "read-all" // reads until that fails
	CloseWrite    Call = "close-write"
	Close         Call = "close"
	Linger        Call = "linger"         // of N seconds
	ReadDeadline  Call = "read-deadline"  // Time from now; zero removes it
	WriteDeadline Call = "write-deadline" // likewise
	Sleep         Call = "sleep"          // for Time
	Signal        Call = "signal"         // sends Event to all processes
	Await         Call = "await"          // waits for Event
	Join          Call = "join"           // waits for the oldest call in the background
	Fault         Call = "fault"          // starts the program's outage or pause
)

// An Op is one step of a script.
type Op struct {
	Call  Call
	N     int           `json:",omitempty"`
	Time  time.Duration `json:",omitempty"`
	Event string        `json:",omitempty"`

	// Background runs the call in a goroutine. Its result is reported as that of
	// the Join that waits for it.
	Background bool `json:",omitempty"`
}

func (o Op) String() string {
	s := string(o.Call)
	switch o.Call {
	case Write, Read, Linger:
		s += fmt.Sprint(" ", o.N)
	case ReadDeadline, WriteDeadline, Sleep:
		s += fmt.Sprint(" ", o.Time)
	case Signal, Await:
		s += fmt.Sprintf(" %q", o.Event)
	}
	if o.Background {
		return "go " + s
	}
	return s
}

// An Event passes between the processes through the test, and not over the network.
type Event struct {
	Name  string
	Value string `json:",omitempty"`
}

// The test answers the event FaultWanted with FaultBegun.
const (
	FaultWanted = "fault wanted"
	FaultBegun  = "fault begun"
)

// Listening names the event of a server that has bound its port.
func Listening(process string) string { return process + " listens" }

// ListenerClosed names the event of a server that has closed its listener.
func ListenerClosed(process string) string { return process + " has closed its listener" }

// Ended names the event of a process that is gone.
func Ended(process string) string { return process + " has ended" }

// A Report has one of its fields set.
type Report struct {
	Event  *Event  `json:",omitempty"`
	Result *Result `json:",omitempty"`
	// Stall is a time for which the process did not run.
	Stall time.Duration `json:",omitempty"`
}

// A Result is the outcome of an [Op].
type Result struct {
	Conn, Index int
	Call        Call // for a Join, the call that it waited for
	N           int  // bytes read or written
	Class       Class
	Error       string `json:",omitempty"`
	Took        time.Duration
	Overrun     time.Duration // how long the call went on after its deadline, less any wait for a CPU
}

func (r Result) String() string {
	s := fmt.Sprintf("%s after %d bytes and %v", r.Class, r.N, r.Took.Round(time.Millisecond))
	if r.Error != "" && r.Class != EOF {
		s += " (" + r.Error + ")"
	}
	return s
}

// A Class is a set of errors that programs treat alike.
type Class string

// The classes of errors.
const (
	OK            Class = "ok"
	EOF           Class = "EOF"
	Deadline      Class = "deadline"
	EarlyDeadline Class = "a deadline that had not passed"
	Closed        Class = "closed"
	Reset         Class = "reset" // ECONNRESET or EPIPE; which of them TCP gives depends on timing
	Refused       Class = "refused"
	TimedOut      Class = "timed out"
	WrongBytes    Class = "wrong bytes"
	Other         Class = "another error"
)
