//go:build !cloudburst_portable

package udp

import (
	"errors"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

type sysSocket struct {
	fd        int
	out       *outbox // nil unless messages are waiting in a Send
	limiter   sendLimiter
	namespace uint64 // the kernel's name for it; set by share
	shared    bool   // share has set SO_REUSEPORT
}

func (s *Socket) open() error {
	err := s.create()
	if s.family == dualStack && errors.Is(err, unix.EAFNOSUPPORT) { // a kernel without IPv6
		s.family, s.local = only4, netip.AddrPortFrom(only4.wildcard(), s.local.Port())
		err = s.create()
	}
	if err != nil {
		return err
	}
	s.tune()
	if err := s.attach(); err != nil {
		unix.Close(s.fd)
		return err
	}
	return nil
}

func (s *Socket) create() (err error) {
	if s.adopts != nil {
		s.fd, err = duplicate(s.adopts)
		return err
	}
	domain := unix.AF_INET6
	if s.family == only4 {
		domain = unix.AF_INET
	}
	s.fd, err = unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	return os.NewSyscallError("socket", err)
}

func (s *Socket) setOption(level, name, value int) error {
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(s.fd, level, name, value))
}

// tune sets the options that the socket can work without.
func (s *Socket) tune() {
	_ = s.setOption(unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer)
	_ = s.setOption(unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer)
	_ = forbidFragments(s.fd, s.family, s.poller.opts)
	_ = reportClass.set(s.fd, s.family, 1)
	_ = s.setOption(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
	_ = ipOption{unix.IP_RECVERR, unix.IPV6_RECVERR}.set(s.fd, s.family, 1)
	p := s.poller
	if p.gro.Load() && s.setOption(unix.SOL_UDP, unix.UDP_GRO, 1) != nil {
		p.gro.Store(false)
	}
	// A kernel without GSO would ignore the control message and send a batch as
	// one datagram. Any kernel with GRO has GSO.
	if !p.gro.Load() && p.gso.Load() && s.setOption(unix.SOL_UDP, unix.UDP_SEGMENT, 0) != nil {
		p.gso.Store(false)
	}
}

// ect is the ECN codepoint ECT(0).
const ect = 0b10

// defaultClass is the traffic class of the poller's sockets. A batch of that class needs no
// control message for it.
func (p *Poller) defaultClass() int { return p.opts.DSCP<<2 | ect }

// attach gives the socket its addresses and adds it to the poller.
func (s *Socket) attach() error {
	if err := trafficClass.set(s.fd, s.family, s.poller.defaultClass()); err != nil {
		return err
	}
	if s.wildcard() {
		if err := s.configureWildcard(); err != nil {
			return err
		}
	}
	if s.adopts == nil {
		if err := s.bind(); err != nil {
			return err
		}
	}
	var name rawAddr
	if errno := getsockname(s.fd, &name); errno != 0 {
		return os.NewSyscallError("getsockname", errno)
	}
	s.local = name.get()
	return s.poller.set.control(unix.EPOLL_CTL_ADD, s.fd, unix.EPOLLIN, s.id)
}

// bind runs Control, and gives a new socket its addresses.
func (s *Socket) bind() error {
	if s.control != nil {
		if err := s.lend(); err != nil {
			return err
		}
	}
	if s.joins != nil {
		if err := s.prepareJoin(); err != nil {
			return err
		}
	}
	if !s.dialled() || !s.local.Addr().IsUnspecified() {
		if err := unix.Bind(s.fd, sockaddr(s.family, s.local)); err != nil {
			return os.NewSyscallError("bind", err)
		}
	}
	if s.dialled() {
		if err := unix.Connect(s.fd, sockaddr(s.family, s.remote)); err != nil {
			return os.NewSyscallError("connect", err)
		}
	}
	return nil
}

// lend runs Control on a copy of the descriptor. A call that was given up may still be
// using that, so after an error it is closed in the background.
func (s *Socket) lend() error {
	fd, err := unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	file := os.NewFile(uintptr(fd), "udp")
	raw, _ := file.SyscallConn() // it fails only for a nil file
	if err := s.runControl(raw); err != nil {
		go file.Close()
		return err
	}
	return file.Close()
}

// duplicate returns a copy of a file's descriptor. File.Fd could make both of them block.
func duplicate(file *os.File) (fd int, err error) {
	raw, _ := file.SyscallConn() // it fails only for a nil file
	closed := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(closed, os.NewSyscallError("fcntl", err))
}

func (s *Socket) configureWildcard() error {
	if s.family != only4 && s.adopts == nil { // an adopted socket is bound, so its families are fixed
		v6only := 0
		if s.family == only6 {
			v6only = 1
		}
		if err := s.setOption(unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, v6only); err != nil {
			return err
		}
	}
	// gVisor needs both options on a dual-stack socket.
	return ipOption{unix.IP_PKTINFO, unix.IPV6_RECVPKTINFO}.set(s.fd, s.family, 1)
}

func (s *Socket) close() error {
	// Closing is not enough while a child between fork and exec has a copy.
	_ = s.poller.set.control(unix.EPOLL_CTL_DEL, s.fd, 0, 0)
	return os.NewSyscallError("close", unix.Close(s.fd))
}
