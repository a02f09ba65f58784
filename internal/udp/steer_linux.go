//go:build !cloudburst_portable

package udp

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// CanSteer tells whether several sockets can serve one port; see [Poller.Join].
const CanSteer = true

// share lets sockets join this one. Since it was bound without the option, the port
// was free then, and a plain bind still fails now.
//
// If Control has set the option, the port may have members that are not ours, and
// steering by number would send packets to them.
func (s *Socket) share() error {
	if on, _ := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_REUSEPORT); on != 0 && !s.shared {
		return errors.New("the port may be shared with other listeners")
	}
	s.shared = true
	s.namespace, _ = unix.GetsockoptUint64(s.fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return s.setOption(unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
}

var errNamespace = errors.New("the port is in another network namespace")

// prepareJoin readies an unbound socket for the port of s.joins. That may have been
// opened on a thread in another network namespace, where s would be a stranger.
func (s *Socket) prepareJoin() error {
	own, err := unix.GetsockoptUint64(s.fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	if err != nil { // before Linux 5.14, only the port's being taken can tell
		if !errors.Is(unix.Bind(s.fd, sockaddr(s.family, s.local)), unix.EADDRINUSE) {
			return errNamespace
		}
	} else if own != s.joins.namespace {
		return errNamespace
	}
	return s.share()
}

// steer attaches a classic BPF program, which needs no privilege. It sees the UDP
// payload, and returns 0 by itself if that is too short.
func (s *Socket) steer(offset int, members []int) error {
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: uint32(offset)},
		{Code: unix.BPF_ALU | unix.BPF_MOD | unix.BPF_K, K: uint32(len(members))},
	}
	for remainder, member := range members {
		if member != 0 {
			program = append(program,
				unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(remainder), Jf: 1},
				unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: uint32(member)})
		}
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K})
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	return os.NewSyscallError("setsockopt", unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &filter))
}
