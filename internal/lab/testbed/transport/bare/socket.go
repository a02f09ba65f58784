package bare

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync"

	"golang.org/x/net/ipv4"
)

// A packet is a header and then payload. A packet without payload ends its
// connection. The header is, big-endian:
//
//	uint32  number of the connection, which the client chooses
//	uint32  number of the packet, counted from 0 in each direction
//	uint16  size of the payload, which lets the receiver split a GRO batch
const (
	headerSize = 10
	packetSize = 1472 // fills an MTU of 1500
	batchSize  = 44 * packetSize
)

// socketBuffer is the size in bytes of a socket's buffers. With no flow control,
// they must hold the largest response.
const socketBuffer = 16 << 20

// A key names a connection within its socket. Clients leave peer zero, because a
// server with many addresses may answer from any of them.
type key struct {
	peer netip.AddrPort
	id   uint32
}

// A socket is a UDP socket and the connections that share it.
type socket struct {
	udp      *net.UDPConn
	segment  []byte     // the control message that asks for GSO
	answer   AnswerFunc // nil on a client
	accepted chan *conn
	done     chan struct{} // closed when receive has returned

	mu    sync.Mutex
	conns map[key]*conn
}

func openSocket(address string, answer AnswerFunc) (*socket, error) {
	pc, err := net.ListenPacket("udp4", address)
	if err != nil {
		return nil, err
	}
	s := &socket{udp: pc.(*net.UDPConn), answer: answer, accepted: make(chan *conn, backlog), done: make(chan struct{}), conns: map[key]*conn{}}
	if s.segment, err = enableOffloads(s.udp); err != nil {
		pc.Close()
		return nil, err
	}
	go s.receive()
	return s, nil
}

func (s *socket) close() error {
	err := s.udp.Close()
	<-s.done
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.conns {
		c.end()
	}
	return err
}

func (s *socket) add(k key, peer netip.AddrPort) *conn {
	c := newConn(s, k, peer)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns[k] = c
	return c
}

func (s *socket) remove(k key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, k)
}

func (s *socket) receive() {
	defer close(s.done)
	batches := ipv4.NewPacketConn(s.udp)
	messages := make([]ipv4.Message, 16)
	for i := range messages {
		messages[i].Buffers = [][]byte{make([]byte, 1<<16)}
	}
	for {
		n, err := batches.ReadBatch(messages, 0)
		if err != nil {
			return
		}
		for _, m := range messages[:n] {
			s.deliver(m.Addr.(*net.UDPAddr).AddrPort(), m.Buffers[0][:m.N])
		}
	}
}

// deliver hands the packets of one datagram, or of one GRO batch, to their connections.
func (s *socket) deliver(from netip.AddrPort, packets []byte) {
	for len(packets) >= headerSize {
		id, number := binary.BigEndian.Uint32(packets), binary.BigEndian.Uint32(packets[4:])
		end := headerSize + int(binary.BigEndian.Uint16(packets[8:]))
		if end > min(len(packets), packetSize) {
			return
		}
		if c := s.find(from, id, end > headerSize); c != nil {
			c.receive(number, packets[headerSize:end])
			if s.answer != nil && !c.queued {
				s.serve(c)
			}
		}
		packets = packets[end:]
	}
}

// find returns a packet's connection, or nil. On a server, payload for an unknown
// connection opens it.
func (s *socket) find(from netip.AddrPort, id uint32, hasPayload bool) *conn {
	k := key{id: id}
	if s.answer != nil {
		k.peer = from
	}
	s.mu.Lock()
	c := s.conns[k]
	s.mu.Unlock()
	if c == nil && hasPayload && s.answer != nil {
		c = s.add(k, from)
	}
	return c
}

// serve answers the request that a connection holds, or queues the connection for Accept.
func (s *socket) serve(c *conn) {
	switch response, err := s.answer(c.unread.Bytes()); {
	case err != nil && len(s.accepted) < backlog:
		c.queued = true
		s.accepted <- c
	case err != nil || c.err != nil:
		c.Close()
	case response != nil:
		c.unread.Reset()
		_, _ = c.Write(response) // the client notices a failure
	}
}

var batchBuffers = sync.Pool{New: func() any { return new([batchSize]byte) }}

// send sends as much of p as fits in one batch, in packets numbered from first. It
// returns how many bytes and packets that was. An empty p makes one empty packet.
func (s *socket) send(to netip.AddrPort, id, first uint32, p []byte) (n int, packets uint32, err error) {
	buffer := batchBuffers.Get().(*[batchSize]byte)
	defer batchBuffers.Put(buffer)
	batch := buffer[:0]
	for ; packets == 0 || (n < len(p) && len(batch) < batchSize); packets++ {
		size := min(len(p)-n, packetSize-headerSize)
		batch = binary.BigEndian.AppendUint32(batch, id)
		batch = binary.BigEndian.AppendUint32(batch, first+packets)
		batch = binary.BigEndian.AppendUint16(batch, uint16(size))
		batch = append(batch, p[n:n+size]...)
		n += size
	}
	var control []byte
	if packets > 1 {
		control = s.segment
	}
	if _, _, err := s.udp.WriteMsgUDPAddrPort(batch, control, to); err != nil {
		return 0, 0, err
	}
	return n, packets, nil
}
