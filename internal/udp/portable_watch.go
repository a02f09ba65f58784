//go:build !linux || cloudburst_portable

package udp

import (
	"cmp"
	"maps"
	"net/netip"
	"time"
)

const (
	// maxWatchers bounds the watchers of one listening socket. Peers that are merely
	// quiet get half of them.
	maxWatchers = 64
	// watchTime is how long a watcher lasts. It covers the second for which a host may
	// hold its ICMP errors back.
	watchTime = 2 * time.Second
)

// A watcher lets a listening socket hear that one peer's port is closed. Outside Linux,
// only a connected socket is told of ICMP errors. So a watcher is a socket on the
// listening port that is connected to the peer. The system gives it that peer's errors
// and datagrams, and it passes both on. Nothing is sent through it.
type watcher struct {
	*Socket
	until time.Time
}

// watch opens a watcher for remote, unless there is one or there are too many. If that
// fails, the peer's death is noticed only by a timeout.
func (s *Socket) watch(local netip.Addr, remote netip.AddrPort, suspect bool) {
	now := time.Now()
	if !canWatch || now.Before(s.watchers[remote].until) {
		return
	}
	maps.DeleteFunc(s.watchers, func(_ netip.AddrPort, w watcher) bool {
		expired := !now.Before(w.until)
		if expired {
			_ = w.close() // its reader has usually closed the descriptor already
		}
		return expired
	})
	if n := len(s.watchers); n >= maxWatchers || !suspect && n >= maxWatchers/2 {
		return
	}
	b, err := dialBinding(cmp.Or(local, s.local.Addr()), remote)
	if err != nil {
		return
	}
	b.local, b.joins = netip.AddrPortFrom(b.local.Addr(), s.local.Port()), s
	w := watcher{&Socket{poller: s.poller, binding: b}, now.Add(watchTime)}
	if w.open() != nil {
		return
	}
	_ = w.conn.SetReadDeadline(w.until) // it fails only on a closed socket
	if s.watchers == nil {
		s.watchers = make(map[netip.AddrPort]watcher)
	}
	s.watchers[remote] = w
}
