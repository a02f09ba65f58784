// Package wire encodes and parses the bodies of optional frames (docs/protocol.md, §8).
// Package framing defines everything else on the wire, and finds these frames in a packet.
// They are kept out of it only because its API is public and can never change.
//
// The package holds no state. Every peer skips the optional frames that it does not know, so
// an Announce may always be sent. Any other frame needs the peer to have announced its feature.
package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/cloudburst/cloudburst/framing"
)

// The kinds of optional frames.
const (
	KindAnnounce framing.Kind = 128 + iota
	KindMarks                 // with Marks
	KindCredit                // with Credits
	KindBacklog               // with Credits
	KindPiece                 // with Bundles, and only in one
	KindAddress               // with Migration
)

// BundleConn is the connection number whose unordered messages are bundles.
const BundleConn = 1<<62 - 1

// Features is a set of additions to the wire.
type Features uint64

// The features. To announce one is to say that the peer may use it.
const (
	Marks       Features = 1 << iota // the sender echoes ECN marks, and accepts Marks frames
	Credits                          // it obeys Credit frames, and answers Backlog frames
	Bundles                          // it accepts bundles
	Direct                           // it adds paths to a direct address
	Migration                        // it accepts Address frames
	DelayedAcks                      // it waits longer for ACKs on a long path, and for those of packets with DelayAck

	All = Marks | Credits | Bundles | Direct | Migration | DelayedAcks
)

// The most bytes in an encoded Announce and in an encoded Address.
const (
	MaxAnnounceSize = 2 + 1 + 2 + 16
	MaxAddressSize  = 2 + 1 + 2 + 16
)

// Announce tells what its sender understands.
type Announce struct {
	Features Features
	Direct   netip.AddrPort // reaches this server instance alone; zero if none
}

// Append appends the frame to b.
func (a Announce) Append(b []byte) []byte {
	var buf [MaxAnnounceSize]byte
	return appendFrame(b, KindAnnounce, appendAddrPort(buf[:0], a.Direct), uint64(a.Features))
}

// Parse reads a frame's body, and reports whether it is valid.
func (a *Announce) Parse(body []byte) bool {
	features, rest, ok := uvarint(body, 1<<64-1)
	if *a = (Announce{Features: Features(features)}); len(rest) > 0 {
		a.Direct, ok = parseAddrPort(rest)
	}
	return ok
}

// Address tells a client of an address that reaches this server instance alone.
type Address struct {
	Addr netip.AddrPort
	// Closing asks the client to move all its paths there now. Without it, the client
	// uses the address only if the dialled one stops leading to the instance.
	Closing bool
}

// Append appends the frame to b.
func (a Address) Append(b []byte) []byte {
	var buf [MaxAddressSize]byte
	if a.Closing {
		buf[0] = 1
	}
	return appendFrame(b, KindAddress, appendAddrPort(buf[:1], a.Addr))
}

// Parse reads a frame's body, and reports whether it is valid.
func (a *Address) Parse(body []byte) (ok bool) {
	if len(body) > 0 {
		a.Closing = body[0]&1 != 0
		a.Addr, ok = parseAddrPort(body[1:])
	}
	return ok
}

// appendAddrPort appends the port and the IP, or nothing for the zero address.
func appendAddrPort(b []byte, addr netip.AddrPort) []byte {
	if !addr.IsValid() {
		return b
	}
	ip := addr.Addr().Unmap()
	full := ip.As16()
	return append(binary.BigEndian.AppendUint16(b, addr.Port()), full[16-ip.BitLen()/8:]...)
}

func parseAddrPort(b []byte) (addr netip.AddrPort, ok bool) {
	if len(b) < 2 {
		return addr, false
	}
	ip, ok := netip.AddrFromSlice(b[2:])
	addr = netip.AddrPortFrom(ip.Unmap(), binary.BigEndian.Uint16(b))
	return addr, ok && addr.Port() != 0
}

// Mark adds what ECN showed to the ACK for one path.
type Mark struct {
	Path  uint8
	Plain bool   // the ACK's highest packet arrived without ECT or CE
	Count uint16 // ack-eliciting packets that ever arrived with CE; wraps
}

const (
	markSize  = 3
	markPlain = 0x80
)

// AppendMarks appends a frame for the Feedback that follows it.
func AppendMarks(b []byte, marks []Mark) []byte {
	b = binary.AppendUvarint(append(b, byte(KindMarks)), uint64(markSize*len(marks)))
	for _, m := range marks {
		if m.Plain {
			m.Path |= markPlain
		}
		b = binary.BigEndian.AppendUint16(append(b, m.Path), m.Count)
	}
	return b
}

// ParseMarks appends the marks in a frame's body, and reports whether it is valid.
func ParseMarks(marks []Mark, body []byte) ([]Mark, bool) {
	if len(body)%markSize != 0 || len(body) > markSize*framing.MaxPaths {
		return marks, false
	}
	for ; len(body) > 0; body = body[markSize:] {
		marks = append(marks, Mark{body[0] % framing.MaxPaths, body[0]&markPlain != 0, binary.BigEndian.Uint16(body[1:])})
	}
	return marks, true
}

// Unlimited is the greatest Credit, which sets no limit, and the greatest backlog.
const Unlimited = 1<<30 - 1

// Credit is the bytes of symbols that the peer may send beyond those acknowledged.
type Credit struct {
	Serial uint64 // counts a session's credits from 1
	Bytes  int
}

// Append appends the frame to b.
func (a Credit) Append(b []byte) []byte {
	return appendFrame(b, KindCredit, nil, a.Serial, uint64(a.Bytes))
}

// Parse reads a frame's body, and reports whether it is valid.
func (a *Credit) Parse(body []byte) bool {
	serial, rest, _ := uvarint(body, 1<<62-1)
	bytes, _, ok := uvarint(rest, Unlimited)
	*a = Credit{serial, int(bytes)}
	return ok
}

// AppendBacklog appends a frame that asks for credit of so many bytes.
func AppendBacklog(b []byte, bytes int) []byte {
	return appendFrame(b, KindBacklog, nil, uint64(min(bytes, Unlimited)))
}

// ParseBacklog reads a frame's body, and reports whether it is valid.
func ParseBacklog(body []byte) (bytes int, ok bool) {
	v, _, ok := uvarint(body, Unlimited)
	return int(v), ok
}

// A Piece's data is at most MaxPiece bytes, and its frame at most PieceOverhead more.
const (
	MaxPiece      = 60 << 10
	PieceOverhead = 1 + 3 + 2*9
)

// Piece is a whole stream message inside a bundle.
type Piece struct {
	Conn, Offset uint64
	Data         []byte
}

// Append appends the frame to b.
func (p *Piece) Append(b []byte) []byte { return appendFrame(b, KindPiece, p.Data, p.Conn, p.Offset) }

// Parse reads a frame's body, into which Data then points, and reports whether it is valid.
func (p *Piece) Parse(body []byte) (ok bool) {
	p.Conn, body, _ = uvarint(body, BundleConn-1)
	p.Offset, p.Data, ok = uvarint(body, 1<<62-1)
	return ok && len(p.Data) > 0
}

// appendFrame appends an optional frame whose body is some varints, followed by data.
func appendFrame(b []byte, kind framing.Kind, data []byte, varints ...uint64) []byte {
	head := make([]byte, 0, 2*binary.MaxVarintLen64)
	for _, v := range varints {
		head = binary.AppendUvarint(head, v)
	}
	b = binary.AppendUvarint(append(b, byte(kind)), uint64(len(head)+len(data)))
	return append(append(b, head...), data...)
}

// uvarint reads a varint of at most the given value. After a failure the rest is empty, so
// that the next call fails too, and a caller need check only the last.
func uvarint(b []byte, most uint64) (v uint64, rest []byte, ok bool) {
	v, n := binary.Uvarint(b)
	if n <= 0 || v > most {
		return 0, nil, false
	}
	return v, b[n:], true
}
