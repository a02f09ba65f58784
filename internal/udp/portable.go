//go:build !linux || cloudburst_portable

package udp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
)

// OpenHearsErrors tells whether sockets from [Poller.Open] report ICMP errors.
const OpenHearsErrors = false

// CanSteer tells whether several sockets can serve one port; see [Poller.Join].
const CanSteer = false

// controlSize has room for a local address and a traffic class in both families.
const controlSize = 192

// Each socket has a goroutine that passes copies of its datagrams to Wait.
// Drain sees only those that have been passed.
type sysPoller struct {
	arrivals chan *arrival
	ready    chan struct{} // arrivals may not be empty
	done     chan struct{}
	timer    *time.Timer
	held     []*arrival // behind packets
}

// An arrival is a pooled Packet that owns its Data.
type arrival Packet

var arrivalPool = sync.Pool{New: func() any { return new(arrival) }}

func newArrival(packet Packet) *arrival {
	a := arrivalPool.Get().(*arrival)
	packet.Data = append(a.Data[:0], packet.Data...)
	*a = arrival(packet)
	return a
}

func (p *Poller) open() error {
	p.arrivals = make(chan *arrival, 8*maxPackets)
	p.ready = make(chan struct{}, 1)
	p.done = make(chan struct{})
	p.timer = time.NewTimer(time.Hour)
	p.timer.Stop()
	return nil
}

func (p *Poller) close() error {
	p.timer.Stop()
	close(p.done)
	return nil
}

func (p *Poller) setTimer(d time.Duration)  { p.timer.Reset(d) }
func (p *Poller) offloads() (gso, gro bool) { return false, false }

func (p *Poller) releaseBuffers() {
	for _, a := range p.held {
		a.Socket = nil
		arrivalPool.Put(a)
	}
	clear(p.held)
	p.held = p.held[:0]
}

// TakeOver returns nil: here each socket has a goroutine that hands packets over anyway.
func (*Poller) TakeOver() *Reader { return nil }

// Interrupt does nothing, since there is no inline.
func (*Poller) Interrupt() {}

// HandBack does nothing, since there is no inline.
func (*Poller) HandBack() {}

func (p *Poller) signal() {
	select {
	case p.ready <- struct{}{}:
	default:
	}
}

func (p *Poller) wait(r *Reader) error {
	for {
		fired := false
		select {
		case <-p.done:
		case <-p.timer.C:
			fired = true
		case <-p.ready:
		}
		if isDone(p.done) {
			return net.ErrClosed
		}
		p.reading.Lock()
		p.readReady()
		if r.holding = fired || len(p.packets) > 0; r.holding {
			return nil
		}
		p.reading.Unlock()
	}
}

// readReady takes a batch of arrivals.
func (p *Poller) readReady() {
	for range min(len(p.arrivals), maxPackets) {
		p.accept(<-p.arrivals)
	}
	if len(p.arrivals) > 0 {
		p.signal()
	}
}

func (p *Poller) accept(a *arrival) {
	if !isDone(a.Socket.done) {
		p.held = append(p.held, a)
		p.packets = append(p.packets, Packet(*a))
	}
}

func isDone(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

type sysSocket struct {
	conn  *net.UDPConn
	raw   syscall.RawConn
	done  chan struct{}
	class uint8 // of what is sent next

	watchers map[netip.AddrPort]watcher // of a listening socket, by peer
}

func (s *Socket) open() error {
	conn, err := s.connect()
	if err != nil {
		return bare(err)
	}
	s.conn, s.done = conn, make(chan struct{})
	s.local = unmap(conn.LocalAddr().(*net.UDPAddr).AddrPort())
	if s.local.Addr().Is4() { // also a wildcard on a system without IPv6
		s.family = only4
	}
	if s.raw, err = conn.SyscallConn(); err == nil {
		err = s.configure()
	}
	if err != nil {
		conn.Close()
		return err
	}
	// Some systems refuse a size above their limit instead of capping it.
	for _, set := range []func(int) error{conn.SetReadBuffer, conn.SetWriteBuffer} {
		for size := socketBuffer; size > maxReceive && set(size) != nil; {
			size /= 2
		}
	}
	go s.readLoop()
	return nil
}

func (s *Socket) connect() (*net.UDPConn, error) {
	network := [...]string{dualStack: "udp", only4: "udp4", only6: "udp6"}[s.family]
	local := net.UDPAddrFromAddrPort(s.local)
	if s.joins != nil {
		return s.joins.dialFromPort(network, local, s.remote)
	}
	if s.dialled() {
		return net.DialUDP(network, local, net.UDPAddrFromAddrPort(s.remote))
	}
	return net.ListenUDP(network, local)
}

// bare strips the operation and addresses, which our callers add themselves.
func bare(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}

func (s *Socket) close() error {
	for _, w := range s.watchers {
		_ = w.close()
	}
	close(s.done)
	return bare(s.conn.Close())
}

func (*Socket) share() error           { return errors.ErrUnsupported }
func (*Socket) steer(int, []int) error { return errors.ErrUnsupported }

func (s *Socket) readLoop() {
	data, control := make([]byte, maxReceive), make([]byte, controlSize)
	for {
		var packet Packet
		n, controlLen, _, from, err := s.conn.ReadMsgUDPAddrPort(data, control)
		switch {
		case err == nil:
			packet = Packet{Socket: s, Remote: unmap(from), Data: data[:n], Segment: n}
			packet.ECN, packet.Stamp = receivedECN(control[:controlLen]), time.Now().UnixNano()
			if s.wildcard() {
				packet.Local = parseLocal(control[:controlLen])
			}
		case errors.Is(err, net.ErrClosed):
			return
		case errors.Is(err, os.ErrDeadlineExceeded): // a watcher's time is up
			s.conn.Close()
			return
		case icmpError(err) == 0:
			time.Sleep(time.Millisecond) // in case the error persists
			continue
		case s.dialled():
			packet = s.report(err)
		default:
			continue // Windows tells unconnected sockets too, but not who refused
		}
		if s.joins != nil { // a watcher receives on behalf of the listening socket
			if packet.Socket = s.joins; s.joins.wildcard() {
				packet.Local = s.local.Addr()
			}
		}
		select {
		case s.poller.arrivals <- newArrival(packet):
			s.poller.signal()
		case <-s.done:
			return
		}
	}
}

func (s *Socket) report(err error) Packet {
	return Packet{Socket: s, Remote: s.remote, Err: icmpError(err)}
}

func (s *Socket) send(batches []Batch, l *losses) {
	for i := range batches {
		t := &batches[i]
		local, remote, err := s.route(t)
		if err != nil {
			l.addBatch(t, err)
			continue
		}
		if s.listens && (t.Quiet || t.Suspect) {
			s.watch(local, remote, t.Suspect)
		}
		if t.Class != s.class {
			s.class = t.Class
			s.setClass(t.Class)
		}
		var control []byte
		if local.IsValid() {
			control = marshalLocal(local)
		}
		for datagram := range slices.Chunk(t.Data, t.segmentSize()) {
			if err := s.transmit(datagram, control, remote); err != nil {
				l.add(1, err)
			}
		}
	}
}

func (s *Socket) transmit(datagram, control []byte, remote netip.AddrPort) (err error) {
	for range maxAttempts {
		if err = s.write(datagram, control, remote); !s.dialled() || icmpError(err) == 0 {
			break
		}
		// This call took the news that readLoop would have had.
		select {
		case s.poller.arrivals <- newArrival(s.report(err)):
			s.poller.signal()
		default:
		}
	}
	return err
}
