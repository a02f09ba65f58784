package bare

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// enableOffloads turns GRO on and enlarges the socket's buffers. It returns the
// control message that makes the kernel cut a batch into packets.
func enableOffloads(udp *net.UDPConn) (segment []byte, err error) {
	raw, err := udp.SyscallConn()
	if err != nil {
		return nil, err
	}
	var groErr error
	bufferErr := errors.Join(udp.SetReadBuffer(socketBuffer), udp.SetWriteBuffer(socketBuffer))
	err = raw.Control(func(fd uintptr) {
		groErr = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1)
		// Root may exceed the system's limit. Others keep what they got above.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
	})
	if err := errors.Join(err, groErr, bufferErr); err != nil {
		return nil, fmt.Errorf("bare UDP needs Linux 5.0 or later: %w", err)
	}
	const sizeofUint16 = 2
	segment = make([]byte, unix.CmsgSpace(sizeofUint16))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&segment[0]))
	header.Level, header.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(sizeofUint16))
	binary.NativeEndian.PutUint16(segment[unix.CmsgLen(0):], packetSize)
	return segment, nil
}
