//go:build !cloudburst_portable

package udp

import (
	"cmp"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// timerToken stands for the timer in epoll events; sockets use their IDs.
	timerToken = 0

	// maxEvents leaves each ready socket at least two places in a batch.
	// Epoll rotates through the sockets when more are ready.
	maxEvents = maxPackets / 2
	// maxDelay keeps deadlines from overflowing.
	maxDelay = 50 * 365 * 24 * time.Hour
)

// OpenHearsErrors tells whether sockets from [Poller.Open] report ICMP errors.
const OpenHearsErrors = true

// The sockets stay out of Go's netpoller, which would need a goroutine for each
// and would wake a thread after every send to say that it may write. They are
// in a private epoll set, and the netpoller watches only that, and a second set
// around it.
type sysPoller struct {
	set         epoll // the sockets and the timer; an inline reader waits here
	outer       epoll // holds only set, and is shut while an inline reader waits; Wait waits here
	interrupted bool  // set has a deadline
	// timer is a one-shot timerfd, or -1 once closed. Go's own timers round up to a millisecond
	// in an idle process.
	timer int

	gso, gro atomic.Bool
	sendmmsg func(fd int, messages []mmsghdr) (int, syscall.Errno) // tests inject faults here

	// Guarded by reading.
	pollErr error
	events  [maxEvents]unix.EpollEvent
	inbox   *inbox // nil unless packets are held
}

func (p *Poller) open() (err error) {
	if p.timer, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC); err != nil {
		return os.NewSyscallError("timerfd_create", err)
	}
	err = cmp.Or(p.set.open(p, &p.inline), p.outer.open(p, &p.Reader))
	if err == nil {
		// Being edge-triggered, the timer never has to be read.
		err = cmp.Or(
			p.set.control(unix.EPOLL_CTL_ADD, p.timer, unix.EPOLLIN|unix.EPOLLET, timerToken),
			p.outer.control(unix.EPOLL_CTL_ADD, p.set.fd, unix.EPOLLIN, 0))
	}
	if err != nil {
		_ = p.close()
		return err
	}
	p.gso.Store(true)
	p.gro.Store(true)
	p.sendmmsg = sendmmsg
	return nil
}

// close closes the epoll sets first, which waits for a running poll to end.
func (p *Poller) close() error {
	defer func() { p.timer = -1 }()
	return errors.Join(p.outer.file.Close(), p.set.file.Close(), os.NewSyscallError("close", unix.Close(p.timer)))
}

// setTimer also takes back a firing that has not been seen. It can fail only after close.
func (p *Poller) setTimer(d time.Duration) {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(min(max(d, 1), maxDelay)))} // zero would disarm
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(p.timer), 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
}

func (p *Poller) offloads() (gso, gro bool) { return p.gso.Load(), p.gro.Load() }

func (p *Poller) wait(r *Reader) error {
	e := &p.outer
	if r == &p.inline {
		e = &p.set
	}
	err := e.raw.Read(e.poll)
	for err == nil && !r.holding {
		p.reading.Lock()
		p.reading.Unlock() //nolint:staticcheck // it waits for the other reader
		err = e.raw.Read(e.poll)
	}
	if err == nil {
		return p.pollErr
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	if p.closed() {
		return net.ErrClosed
	}
	return err
}

func (p *Poller) closed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.sockets == nil
}

func (p *Poller) releaseBuffers() {
	if p.inbox != nil {
		inboxes.Put(p.inbox)
		p.inbox = nil
	}
}

// poll reports whether Wait has something to return, or must try again. The netpoller is
// edge-triggered, so poll may give up only on seeing the set with nothing ready.
func (p *Poller) poll(r *Reader) bool {
	// Close waits for this call, and the other reader may be waiting for Close's caller.
	if !p.reading.TryLock() {
		return true
	}
	r.holding = p.readReady()
	// gVisor wakes the netpoller only when the outer set becomes ready anew, so that too must
	// have been seen empty.
	for !r.holding && r != &p.inline && p.outer.pending() && !p.closed() {
		r.holding = p.readReady()
	}
	if !r.holding {
		p.releaseBuffers()
		p.reading.Unlock()
	}
	return r.holding
}

// readReady reads a batch, and reports false if nothing at all is ready.
func (p *Poller) readReady() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.sockets != nil {
		n, errno := p.set.ready(p.events[:])
		switch {
		case errno != 0:
			p.pollErr = os.NewSyscallError("epoll_pwait", errno)
			return true
		case n == 0:
			return false
		}
		if fired := p.dispatch(p.events[:n]); fired || len(p.packets) > 0 {
			return true
		}
	}
	return false
}

// dispatch reads each ready socket once, up to an equal share of the batch.
// What is left keeps the socket ready for the next Wait.
func (p *Poller) dispatch(events []unix.EpollEvent) (timerFired bool) {
	for i, event := range events {
		token := uint32(event.Fd)
		if token == timerToken {
			timerFired = true
		} else if s := p.sockets[token]; s != nil {
			if p.inbox == nil {
				p.inbox = inboxes.Get().(*inbox)
			}
			share := (maxPackets - len(p.packets)) / (len(events) - i)
			p.packets = p.inbox.read(p.packets, s, event.Events, share)
		}
	}
	return timerFired
}
