//go:build !cloudburst_portable

package udp

import (
	"time"

	"golang.org/x/sys/unix"
)

// TakeOver returns a second reader, for a goroutine that would otherwise wait for the
// first to hand it a packet. Until HandBack, only the inline reader is woken. The result is
// nil where the system does not allow for that. There is one inline reader at a time.
func (p *Poller) TakeOver() *Reader {
	if p.outer.control(unix.EPOLL_CTL_MOD, p.set.fd, 0, 0) != nil {
		return nil
	}
	// The kernel wakes nobody for an item that it has on its ready list already. This
	// takes the set off that list, so that HandBack announces what the inline reader has left.
	p.outer.pending()
	return &p.inline
}

// Interrupt makes the inline reader's Wait return no packets, from now until HandBack.
func (p *Poller) Interrupt() {
	p.interrupted = true
	_ = p.set.file.SetReadDeadline(time.Unix(1, 0)) // it fails only after Close
}

// HandBack has the first reader woken again. Do not call it, or TakeOver, after Close.
func (p *Poller) HandBack() {
	if p.interrupted {
		p.interrupted = false
		_ = p.set.file.SetReadDeadline(time.Time{})
	}
	_ = p.outer.control(unix.EPOLL_CTL_MOD, p.set.fd, unix.EPOLLIN, 0) // which needs no memory
}
