package framing

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// Version is the wire version that this package speaks.
const Version = 1

// MaxPaths is the number of path slots in a session.
const MaxPaths = 32

// Type is the kind of a packet (§2).
type Type uint8

// The packet types.
const (
	TypeVersion Type = iota // the sender does not speak the version it was sent
	TypeHello               // asks which server instance a source port reaches
	TypeCookie              // answers a hello, or challenges a new address
	TypeSession             // carries frames
	TypeReset               // the sender has no such session
)

// Packet sizes in bytes.
const (
	commonSize = 14
	resetSize  = commonSize + 8

	// HeaderSize is what precedes the frames of a session packet.
	HeaderSize = commonSize + 5
	// HelloSize is the size of a hello and of a cookie packet. A packet must be
	// this long to be sure of an answer, which is never longer than its cause.
	HelloSize = commonSize + 9 + len(Cookie{})
)

// Bits of a session packet's path byte.
const (
	pathAckEliciting = 0x80
	pathImmediateAck = 0x40
	pathDelayedAck   = 0x20
)

// Errors from parsing.
var (
	ErrMalformed = errors.New("framing: malformed packet")
	ErrVersion   = errors.New("framing: unknown wire version")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Cookie proves that its holder receives at some address. Only the server that
// made it can read it.
type Cookie [24]byte

// Header is everything in a packet but its frames. Each type uses some fields.
type Header struct {
	Type Type
	ID   uint64 // the session's, or a hello's own random number

	Instance uint64 // cookie, reset: the server's random name; 0 from a client
	Closing  bool   // cookie: the server takes no new connections
	Cookie   Cookie // cookie

	Path     uint8  // session: the slot, below MaxPaths
	Counted  bool   // session: the packet is ack-eliciting, and Seq is valid
	Urgent   bool   // session: the packet asks for an immediate ACK
	DelayAck bool   // session: the sender can wait longer for the ACK (§8)
	Seq      uint32 // session: counts up on each path, and wraps
}

// Append appends the header to b. The packet is complete once its frames, if
// any, have been added and it has been sealed.
func (h *Header) Append(b []byte) []byte {
	b = append(b, 0, 0, 0, 0, Version, byte(h.Type))
	b = binary.BigEndian.AppendUint64(b, h.ID)
	switch h.Type {
	case TypeHello:
		b = append(b, make([]byte, HelloSize-commonSize)...)
	case TypeCookie:
		b = binary.BigEndian.AppendUint64(b, h.Instance)
		b = append(b, bit(h.Closing, 1))
		b = append(b, h.Cookie[:]...)
	case TypeSession:
		b = append(b, h.Path|bit(h.Counted, pathAckEliciting)|bit(h.Urgent, pathImmediateAck)|bit(h.DelayAck, pathDelayedAck))
		b = binary.BigEndian.AppendUint32(b, h.Seq)
	case TypeReset:
		b = binary.BigEndian.AppendUint64(b, h.Instance)
	}
	return b
}

// Seal writes the checksum of a finished packet.
func Seal(packet []byte) {
	binary.BigEndian.PutUint32(packet, crc32.Checksum(packet[4:], castagnoli))
}

// Parse checks a packet, fills h and returns the frames of a session packet.
// With ErrVersion, only h.ID is set.
func (h *Header) Parse(packet []byte) (frames []byte, err error) {
	if len(packet) < commonSize || binary.BigEndian.Uint32(packet) != crc32.Checksum(packet[4:], castagnoli) {
		return nil, ErrMalformed
	}
	*h = Header{ID: binary.BigEndian.Uint64(packet[6:])}
	typ, body := Type(packet[5]), packet[commonSize:]
	if typ != TypeVersion && packet[4] != Version {
		return nil, ErrVersion
	}
	h.Type = typ
	switch {
	case typ == TypeVersion:
	case typ == TypeHello && len(packet) >= HelloSize:
	case typ == TypeCookie && len(packet) >= HelloSize:
		h.Instance, h.Closing = binary.BigEndian.Uint64(body), body[8]&1 != 0
		copy(h.Cookie[:], body[9:])
	case typ == TypeSession && len(packet) >= HeaderSize:
		h.Path, h.Seq = body[0]%MaxPaths, binary.BigEndian.Uint32(body[1:])
		h.Counted, h.Urgent, h.DelayAck = body[0]&pathAckEliciting != 0, body[0]&pathImmediateAck != 0, body[0]&pathDelayedAck != 0
		return packet[HeaderSize:], nil
	case typ == TypeReset && len(packet) >= resetSize:
		h.Instance = binary.BigEndian.Uint64(body)
	default:
		return nil, ErrMalformed
	}
	return nil, nil
}

// QuotedID returns the ID in the start of a packet, as an ICMP error quotes it.
func QuotedID(quote []byte) (id uint64, ok bool) {
	if len(quote) < commonSize {
		return 0, false
	}
	return binary.BigEndian.Uint64(quote[6:]), true
}

func bit(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
