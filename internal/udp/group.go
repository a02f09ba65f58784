package udp

import "net"

// Join opens a socket on the address of first, which came from [Poller.Listen] on
// another poller. The sockets of a port are its members, numbered from 0 in the
// order of opening; closing one renumbers the last. Until [Socket.Steer], the system
// picks a member for each sender. It needs [CanSteer], and fails on a thread
// of another network namespace.
func (p *Poller) Join(first *Socket) (*Socket, error) {
	if err := first.whileOpen(first.share); err != nil {
		return nil, err
	}
	b := first.binding
	b.joins = first
	return p.add(b)
}

// Steer sends each datagram for a joined socket's port to members[b%len(members)],
// where b is the datagram's byte at offset. Datagrams that the system has merged
// go where the first one does.
func (s *Socket) Steer(offset int, members []int) error {
	return s.whileOpen(func() error { return s.steer(offset, members) })
}

// whileOpen runs f unless the socket is closed. Any goroutine may call it.
func (s *Socket) whileOpen(f func() error) error {
	s.poller.mu.Lock()
	defer s.poller.mu.Unlock()
	if s.poller.sockets[s.id] == nil {
		return net.ErrClosed
	}
	return f()
}
