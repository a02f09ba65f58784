//go:build !linux || cloudburst_portable

package udp

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/errno"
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
	arrivals chan Packet   // their Data is from package buffer
	ready    chan struct{} // arrivals may not be empty
	done     chan struct{}
	timer    *time.Timer
}

func (p *Poller) open() error {
	p.arrivals = make(chan Packet, 8*maxPackets)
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
	for i := range p.packets {
		buffer.Put(p.packets[i].Data)
	}
}

// TakeOver returns nil: here each socket has a goroutine that hands packets over anyway.
func (*Poller) TakeOver() *Reader { return nil }

// Interrupt does nothing, since there is no inline reader.
func (*Poller) Interrupt() {}

// HandBack does nothing, since there is no inline reader.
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
		if packet := <-p.arrivals; !isDone(packet.Socket.done) {
			p.packets = append(p.packets, packet)
		}
	}
	if len(p.arrivals) > 0 {
		p.signal()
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

	fragmentsIPv4 bool // "don't fragment" could not be set for IPv4

	watchers map[netip.AddrPort]watcher // of a listening socket, by peer
}

func (s *Socket) open() error {
	conn, err := s.connect()
	if err != nil {
		return errno.WithoutOp(err)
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
	control := func(_, _ string, raw syscall.RawConn) error { return s.runControl(raw) }
	switch {
	case s.adopts != nil:
		return asUDP(net.FilePacketConn(s.adopts))
	case s.joins != nil:
		return s.joins.dialFromPort(network, local, s.remote)
	case s.dialled():
		return asUDP((&net.Dialer{LocalAddr: local, Control: control}).Dial(network, s.remote.String()))
	}
	return asUDP((&net.ListenConfig{Control: control}).ListenPacket(context.Background(), network, local.String()))
}

func asUDP(c io.Closer, err error) (*net.UDPConn, error) {
	conn, _ := c.(*net.UDPConn)
	return conn, err
}

func (s *Socket) close() error {
	for _, w := range s.watchers {
		_ = w.close()
	}
	close(s.done)
	return errno.WithoutOp(s.conn.Close())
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
			packet = Packet{Socket: s, Remote: unmap(from), Data: append(buffer.Get(n)[:0], data[:n]...), Segment: n}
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
		case s.poller.arrivals <- packet:
			s.poller.signal()
		case <-s.done:
			return
		}
	}
}

func (s *Socket) report(err error) Packet {
	return Packet{Socket: s, Remote: s.remote, Err: icmpError(err)}
}

// send sends a batch at once, or returns why it is dropped.
func (s *Socket) send(b *Batch, local netip.Addr, remote netip.AddrPort, l *losses) error {
	if s.fragmentsIPv4 && b.segmentSize() > basePayload && (s.family == only4 || remote.Addr().Is4()) {
		// An MTU probe of any size would arrive, in fragments, and the caller would adopt that size.
		return os.NewSyscallError("sendmsg", syscall.EMSGSIZE)
	}
	if s.listens && (b.Quiet || b.Suspect) {
		s.watch(local, remote, b.Suspect)
	}
	if b.Class != s.class {
		s.class = b.Class
		s.setClass(b.Class)
	}
	var control []byte
	if local.IsValid() {
		control = marshalLocal(local)
	}
	for datagram := range slices.Chunk(b.Data, b.segmentSize()) {
		if err := s.transmit(datagram, control, remote); err != nil {
			l.add(1, err)
		}
	}
	return nil
}

// flush does nothing, because send holds nothing back.
func (*Socket) flush(*losses) {}

func (s *Socket) transmit(datagram, control []byte, remote netip.AddrPort) (err error) {
	for range maxAttempts {
		if err = s.write(datagram, control, remote); !s.dialled() || icmpError(err) == 0 {
			break
		}
		// The system reports an ICMP error only once, so readLoop will not see this one.
		select {
		case s.poller.arrivals <- s.report(err):
			s.poller.signal()
		default:
		}
	}
	return err
}
