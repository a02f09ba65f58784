package testbed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A syscallCounter counts the system calls of a process, with one perf event for
// each thread. Threads that start later inherit the event of their parent. While
// any counter is open, every system call on the machine is a little slower.
type syscallCounter []*os.File

func countSyscalls(pid int) (c syscallCounter, err error) {
	tracepoint, err := syscallTracepoint()
	if err != nil {
		return nil, fmt.Errorf("finding the kernel's tracepoint, which takes root and tracefs: %w", err)
	}
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		return nil, err
	}
	attr := unix.PerfEventAttr{Type: unix.PERF_TYPE_TRACEPOINT, Config: tracepoint, Bits: unix.PerfBitInherit}
	attr.Size = uint32(unsafe.Sizeof(attr))
	for _, thread := range threads {
		tid, _ := strconv.Atoi(thread.Name()) // the directory holds only numbers
		fd, err := unix.PerfEventOpen(&attr, tid, -1, -1, unix.PERF_FLAG_FD_CLOEXEC)
		if errors.Is(err, unix.ESRCH) { // the thread has ended
			continue
		}
		if err != nil {
			c.close()
			return nil, os.NewSyscallError("perf_event_open", err)
		}
		c = append(c, os.NewFile(uintptr(fd), "perf event"))
	}
	return c, nil
}

func (c syscallCounter) read() (total uint64, err error) {
	for _, event := range c {
		var count uint64
		if err := binary.Read(event, binary.NativeEndian, &count); err != nil {
			return 0, err
		}
		total += count
	}
	return total, nil
}

func (c syscallCounter) close() {
	for _, event := range c {
		event.Close()
	}
}

// syscallTracepoint returns the number of the tracepoint that every system call
// passes. Not every machine has tracefs mounted, so it reads from a mount of its
// own, which is attached nowhere and ends with its descriptor.
func syscallTracepoint() (uint64, error) {
	fs, err := unix.Fsopen("tracefs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, os.NewSyscallError("fsopen", err)
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, os.NewSyscallError("fsconfig", err)
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
	if err != nil {
		return 0, os.NewSyscallError("fsmount", err)
	}
	defer unix.Close(root)
	id, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/events/raw_syscalls/sys_enter/id", root))
	if err != nil {
		return 0, err
	}
	return strconv.ParseUint(strings.TrimSpace(string(id)), 10, 64)
}
