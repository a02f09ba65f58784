// Package udp gives one goroutine batched access to a set of UDP sockets and a
// timer.
//
// On Linux it uses recvmmsg, sendmmsg, segmentation and receive offload, and a
// timer that is good to a few microseconds. Other systems, and Linux with the
// build tag cloudburst_portable, get the same API on top of package net.
//
// A datagram that exceeds the MTU of its route is refused with EMSGSIZE. The exception is one
// of at most 1232 bytes, which Linux sends in fragments. IPv4 addresses are never in mapped form.
package udp

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
)

const (
	// socketBuffer is the size in bytes that we ask for in each direction.
	// The system may grant less.
	socketBuffer = 4 << 20

	// maxReceive bounds one receive, be it a datagram or an offloaded batch.
	maxReceive = 64 << 10

	// basePayload is the UDP payload that every IPv6 path carries, in bytes. Callers never go
	// below it when they search for a packet size.
	basePayload = 1232

	// maxPackets is the most packets that one Wait returns.
	maxPackets = 32

	// maxAttempts bounds the tries to send one datagram. After an ICMP error for an earlier
	// datagram, the system fails the next call with that error and sends nothing.
	maxAttempts = 8

	// ecnMask selects the ECN bits of a traffic class.
	ecnMask = 0b11
)

// Options apply to all sockets of a Poller.
type Options struct {
	DSCP int // 0 to 63; batches of this class, with ECT(0), are the cheapest to send

	// IgnoreRouteMTU is for measuring paths. Linux then sends whatever fits the device,
	// regardless of routes and ICMP errors, and never in fragments.
	IgnoreRouteMTU bool
}

// A Packet is one or more datagrams from one sender, or a report of an ICMP error.
type Packet struct {
	Socket *Socket // may have been closed since
	Remote netip.AddrPort
	Local  netip.Addr // the address it was sent to; set on wildcard sockets only

	// Data is datagrams of Segment bytes; the last may be shorter.
	// Segment is positive unless Data is empty.
	Data    []byte
	Segment int

	ECN   uint8 // the low two bits of the traffic class; 0 if the system does not tell
	Stamp int64 // when it arrived, in Unix nanoseconds of the wall clock; 0 if unknown

	// Err, if not 0, reports an ICMP error, with the errno that TCP would give on Unix.
	// Remote is then where the datagram was going, and Data is its start, or empty if
	// that is unknown.
	Err syscall.Errno
}

// A Batch is a series of datagrams for one destination.
// A dialled socket ignores the addresses.
type Batch struct {
	Remote netip.AddrPort
	Local  netip.Addr // source address on a wildcard socket; zero: the system's choice

	// Data is datagrams of Segment bytes; the last may be shorter.
	// If Segment is not positive, Data is one datagram. Empty Data is none.
	Data    []byte
	Segment int

	Class uint8 // IP traffic class: DSCP<<2 | ECN

	// Quiet says that the destination has not been heard lately, and Suspect that it
	// seems to be gone. On Linux, such batches are dropped before they can fill a send
	// buffer that others share, the suspect ones first.
	Quiet, Suspect bool
}

// segmentSize returns the size of the batch's first datagram, at least 1.
func (t *Batch) segmentSize() int {
	if t.Segment <= 0 || t.Segment > len(t.Data) {
		return max(len(t.Data), 1)
	}
	return t.Segment
}

func (t *Batch) datagrams() int { return countDatagrams(len(t.Data), t.segmentSize()) }

func countDatagrams(bytes, segment int) int { return (bytes + segment - 1) / segment }

// A Poller is a set of sockets and one timer.
//
// One goroutine calls Wait, and a second may do so on the Reader from TakeOver. Calls of Send
// must not overlap each other or any Close, and calls of the other methods must not overlap
// each other. Any method may run during Wait.
type Poller struct {
	// Control, unless it is nil, is called for each socket that is opened from now on.
	Control Control

	Reader        // for the goroutine that always waits
	inline Reader // for the one that has called TakeOver
	opts   Options

	// reading is held from a read until its packets have been handled, so that
	// Drain cannot overtake Wait. Take it before mu.
	reading sync.Mutex
	packets []Packet // guarded by reading

	// mu is held while Wait reads, so that no descriptor is closed, and
	// perhaps reused, under it.
	mu      sync.Mutex
	sockets map[uint32]*Socket // nil once closed
	lastID  uint32

	sysPoller
}

// NewPoller returns a Poller with no sockets and an idle timer.
func NewPoller(opts Options) (*Poller, error) {
	if opts.DSCP < 0 || opts.DSCP > 63 {
		return nil, fmt.Errorf("DSCP %d is not between 0 and 63", opts.DSCP)
	}
	p := &Poller{opts: opts, sockets: map[uint32]*Socket{}}
	p.poller, p.inline.poller = p, p
	if err := p.open(); err != nil {
		return nil, err
	}
	return p, nil
}

// Listen opens an unconnected socket. The network is udp, udp4 or udp6. A zero
// or unspecified address is the wildcard, which under udp takes both families.
//
// Wait returns the socket's ICMP errors. Where [OpenHearsErrors] does not hold, it
// returns only those from peers that were lately sent a quiet or suspect batch, and on
// Windows none.
func (p *Poller) Listen(network string, addr netip.AddrPort) (*Socket, error) {
	b, err := listenBinding(network, addr)
	if err != nil {
		return nil, err
	}
	return p.add(b)
}

// Adopt is Listen for a copy of a socket that is bound already.
func (p *Poller) Adopt(file *os.File) (*Socket, error) {
	addr, err := BoundAddr(file)
	if err != nil {
		return nil, err
	}
	b := binding{family: dualStack, local: addr, listens: true, adopts: file}
	if addr.Addr().Is4() {
		b.family = only4
	}
	return p.add(b)
}

// Dial opens a socket on a fresh port, connected to remote. If local is zero,
// the system picks the source address.
func (p *Poller) Dial(local netip.Addr, remote netip.AddrPort) (*Socket, error) {
	b, err := dialBinding(local, remote)
	if err != nil {
		return nil, err
	}
	return p.add(b)
}

// Open opens an unconnected socket for sending to many servers. A zero address is
// the wildcard of both families, and port 0 selects a fresh one. Where
// [OpenHearsErrors] holds, Wait returns its ICMP errors. Control is told the first server.
func (p *Poller) Open(local netip.Addr, port uint16, first netip.AddrPort) (*Socket, error) {
	b := binding{family: dualStack, local: netip.AddrPortFrom(dualStack.wildcard(), port), server: first}
	if local = local.Unmap(); local.IsValid() {
		b.family, b.local = familyOf(local), netip.AddrPortFrom(local, port)
	}
	return p.add(b)
}

func (p *Poller) add(b binding) (*Socket, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets == nil {
		return nil, net.ErrClosed
	}
	if p.lastID == math.MaxUint32 {
		return nil, errors.New("out of socket IDs")
	}
	p.lastID++
	b.control = p.Control
	s := &Socket{poller: p, id: p.lastID, binding: b}
	if err := s.open(); err != nil {
		return nil, err
	}
	p.sockets[s.id] = s
	return s, nil
}

// A Reader lets one goroutine wait for a poller's packets and timer.
type Reader struct {
	poller  *Poller
	holding bool // whether it has locked poller.reading
}

// Wait blocks until packets arrive or the timer fires; only in the second case
// may there be none. The result is valid until Release or the next call.
// After Close, Wait returns [net.ErrClosed].
func (r *Reader) Wait() ([]Packet, error) {
	r.Release()
	if err := r.poller.wait(r); err != nil || !r.holding {
		return nil, err
	}
	raceAfterReceive()
	return r.poller.packets, nil
}

// Release ends the use of Wait's result.
func (r *Reader) Release() {
	if r.holding {
		r.holding = false
		r.poller.recycle()
		r.poller.reading.Unlock()
	}
}

// Drain passes what waits in the sockets to handle, batch by batch, until nothing
// is left or handle returns false. It does not block, and may use up the timer's
// firing. It reports false, having done nothing, if Wait is reading or its result
// has not been released.
func (p *Poller) Drain(handle func([]Packet) bool) bool {
	if !p.reading.TryLock() {
		return false
	}
	defer p.reading.Unlock()
	for more := true; more; p.recycle() {
		p.readReady()
		raceAfterReceive()
		more = len(p.packets) > 0 && handle(p.packets)
	}
	return true
}

func (p *Poller) recycle() {
	p.releaseBuffers()
	clear(p.packets)
	p.packets = p.packets[:0]
}

// SetTimer makes Wait return once after d, in place of any earlier setting.
// If d is not positive, the timer fires at once.
func (p *Poller) SetTimer(d time.Duration) { p.setTimer(d) }

// Offloads reports whether segmentation and receive offload are in use. Either
// goes off when the system turns out to refuse it.
func (p *Poller) Offloads() (gso, gro bool) { return p.offloads() }

// Close closes all sockets, frees their ports and wakes Wait.
// The goroutine that calls Wait may call it.
func (p *Poller) Close() error {
	p.mu.Lock()
	sockets := p.sockets
	p.sockets = nil
	p.mu.Unlock()
	if sockets == nil {
		return net.ErrClosed
	}
	var err error
	for _, s := range sockets {
		s.closed = true
		err = errors.Join(err, s.close())
	}
	return errors.Join(err, p.close())
}

// A Socket is a UDP socket that belongs to a Poller.
type Socket struct {
	poller *Poller
	id     uint32
	closed bool // Wait must not read this; it looks in poller.sockets instead
	binding
	sysSocket
}

// ID returns a number that is not 0 and that no other socket of the same
// Poller ever has.
func (s *Socket) ID() uint32 { return s.id }

// LocalAddr returns the address to which the socket is bound.
func (s *Socket) LocalAddr() netip.AddrPort { return s.local }

// Send sends the batches in order, without blocking. A datagram that the system
// refuses does not stop the others; Send counts it and returns the last reason.
// An error with a count of 0 is a warning about datagrams that were sent.
func (s *Socket) Send(batches []Batch) (dropped int, err error) {
	var l losses
	raceBeforeSend()
	for i := range batches {
		b := &batches[i]
		local, remote, err := s.route(b)
		if s.closed {
			err = net.ErrClosed
		} else if err == nil {
			err = s.send(b, local, remote, &l)
		}
		if err != nil {
			l.add(b.datagrams(), err)
		}
	}
	s.flush(&l)
	return l.count, l.err
}

// Close closes the socket and frees its port.
func (s *Socket) Close() error {
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	s.poller.mu.Lock()
	delete(s.poller.sockets, s.id)
	s.poller.mu.Unlock()
	return s.close()
}

// losses tallies the datagrams that one Send could not send.
type losses struct {
	count int
	err   error
}

func (l *losses) add(datagrams int, err error) {
	l.count += datagrams
	l.err = err
}
