//go:build !cloudburst_portable

package udp

import (
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An epoll is an epoll set that the netpoller watches.
type epoll struct {
	fd   int
	file *os.File // owns fd
	raw  syscall.RawConn
	poll func(uintptr) bool // bound once, because binding allocates
}

func (e *epoll) open(p *Poller, r *Reader) (err error) {
	if e.fd, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	// NewFile gives only non-blocking descriptors to the netpoller.
	if err := unix.SetNonblock(e.fd, true); err != nil {
		unix.Close(e.fd)
		return os.NewSyscallError("fcntl", err)
	}
	e.file, e.poll = os.NewFile(uintptr(e.fd), "epoll"), func(uintptr) bool { return p.poll(r) }
	e.raw, err = e.file.SyscallConn()
	return err
}

func (e *epoll) control(op, fd int, events, token uint32) error {
	event := unix.EpollEvent{Events: events, Fd: int32(token)}
	_, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_CTL, uintptr(e.fd), uintptr(op), uintptr(fd), uintptr(unsafe.Pointer(&event)), 0, 0)
	if errno != 0 {
		return os.NewSyscallError("epoll_ctl", errno)
	}
	return nil
}

// ready fills events with what is ready now.
func (e *epoll) ready(events []unix.EpollEvent) (int, syscall.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(e.fd), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}

// pending reports whether anything is ready. It also clears the set's list of ready items.
func (e *epoll) pending() bool {
	var event [1]unix.EpollEvent
	n, _ := e.ready(event[:])
	return n > 0
}
