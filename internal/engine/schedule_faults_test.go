package engine_test

import (
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// A fault strikes now, and is over after length.
type fault func(length time.Duration)

// planFaults schedules the faults of a run, from the usual ones and the given, and
// returns when at least one path is healthy for good.
func (s *schedule) planFaults(faults []fault) (healed time.Duration) {
	if s.oneIn(2) {
		s.clientHost.Wakeup, s.serverHost.Wakeup = s.duration(us, 100*us), s.duration(us, 100*us)
	}
	if s.oneIn(4) {
		s.clientHost.Buffer, s.serverHost.Buffer = 90, 90 // what 208 KiB of socket buffer hold
	}
	faults = append(faults, s.impair, s.impair, s.impair, s.impair, s.blackout, s.shrinkMTU, s.pause, s.starveSockets, s.police, s.sendICMP)
	if s.oneIn(3) {
		s.echoLate()
	}
	for range 1 + s.IntN(10) {
		fault := faults[s.IntN(len(faults))]
		at, length := time.Duration(s.Float64()*s.Float64()*float64(s.span)), s.duration(s.span/20, 2*s.span)
		s.At(at, func() { fault(length) })
		healed = max(healed, at+length+1)
	}
	switch at := time.Duration(s.Float64() * float64(s.span)); s.IntN(12) {
	case 0: // for as long as the peer can be asked to wait
		length := s.duration(time.Second, 10*time.Second)
		s.At(at, func() { s.pause(length) })
		healed = max(healed, at+length+1)
	case 1:
		length := s.duration(time.Second, 10*time.Minute)
		s.At(at, func() { s.suspend(length) })
		healed = max(healed, at+length+1)
	}
	// Too few ports would be slow to hash onto one survivor in both directions.
	if s.cfg.client.Paths == 0 && s.oneIn(4) {
		s.At(healed, s.leaveOnePath)
	}
	return healed
}

// leaveOnePath kills all other paths. A silent server is tried on a bounded number
// of ports, and each works by chance, so the paths come back if that many have failed.
func (s *schedule) leaveOnePath() {
	const enough = 32
	s.trace("all paths but one die")
	set := func(dead bool) {
		for _, p := range s.net.Paths[1:] {
			p.Set(func(c *sim.Conditions) { c.Dead = dead })
		}
	}
	set(true)
	tried := make(map[netip.AddrPort]map[netip.AddrPort]bool)
	s.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if d == sim.ToServer && tried != nil {
			if tried[p.Dst] == nil {
				tried[p.Dst] = make(map[netip.AddrPort]bool)
			}
			if tried[p.Dst][p.Src] = true; len(tried[p.Dst]) == enough {
				tried = nil
				s.After(5*time.Second, func() { s.trace("the paths come back"); set(false) })
			}
		}
		return true
	})
}

// change applies a fault to random links, or to all, and later takes them back to normal.
func (s *schedule) change(length time.Duration, all bool, fault func(*sim.Conditions)) {
	for i, p := range s.net.Paths {
		for d, l := range p {
			if all || s.oneIn(2) {
				fault(&l.Conditions)
				s.trace("path %d, direction %d, for %v: %+v", i, d, length, l.Conditions)
				s.After(length, func() {
					mtu := l.MTU
					l.Conditions = s.cfg.link
					l.MTU = mtu
				})
			}
		}
	}
}

func (s *schedule) impair(length time.Duration) {
	kind, p := s.IntN(9), float64(s.between(1, 60))/100
	s.change(length, s.oneIn(3), func(c *sim.Conditions) {
		switch kind {
		case 0:
			c.Duplicate = p
		case 1:
			c.Corrupt = p
		case 2:
			c.Reorder, c.ReorderBy = p, s.duration(10*us, 50*ms)
		case 3:
			c.Delay, c.Rate = c.Delay+s.duration(10*us, 50*ms), c.Rate/4
		case 4:
			c.StripECN = true
		case 5:
			c.DropECN = true
		case 6:
			c.Mark = 1
		default:
			c.Loss = p
		}
	})
}

func (s *schedule) blackout(length time.Duration) {
	s.change(length, s.oneIn(3), func(c *sim.Conditions) { c.Dead = true })
}

// shrinkMTU lowers the MTU of one path or of all, sometimes for good.
func (s *schedule) shrinkMTU(length time.Duration) {
	paths, mtu := s.net.Paths, min(s.cfg.link.MTU, []int{1280, 1280, 1400, 1500}[s.IntN(4)])
	if s.oneIn(3) {
		paths = paths[:1]
	}
	set := func(mtu int) {
		s.trace("MTU %d on %d paths", mtu, len(paths))
		for _, p := range paths {
			p.Set(func(c *sim.Conditions) { c.MTU = mtu })
		}
	}
	set(mtu)
	if s.oneIn(2) {
		s.After(length, func() { set(s.cfg.link.MTU) })
	}
}

// police limits the rate that all paths share in one direction, sometimes for good.
func (s *schedule) police(length time.Duration) {
	d := s.IntN(2)
	if [...]bool{s.cfg.client.Burst != nil, s.cfg.server.Burst != nil}[d] {
		return // it has no congestion control, and would flood for as long as it is policed
	}
	l := s.net.Bottleneck[d]
	l.Police, l.Bucket = sim.Rate(s.between(5, 500))*sim.Mbps, s.between(10*kib, mib)
	s.trace("a policer for %v: %+v", length, l.Conditions)
	if !s.oneIn(3) {
		s.After(length, func() { l.Police = 0 })
	}
}

func (s *schedule) pause(length time.Duration) { s.pauseHost(s.hosts[s.IntN(len(s.hosts))], length) }

// suspend pauses all hosts, as when they are processes of a machine that sleeps.
func (s *schedule) suspend(length time.Duration) {
	for _, h := range s.hosts {
		s.pauseHost(h, length-s.duration(us, 100*ms))
	}
}

func (s *schedule) pauseHost(h *sim.Host, length time.Duration) {
	s.trace("%v pauses for %v", h.Addr, length)
	h.Pause()
	s.pauses[h]++
	s.After(length, func() {
		if s.pauses[h]--; s.pauses[h] == 0 {
			delete(s.pauses, h)
			h.Resume()
		}
	})
}

// sendICMP has a router answer some or all flows with "host unreachable", or has a
// stranger send "port unreachable" without knowing the ID. Neither may end a connection.
func (s *schedule) sendICMP(length time.Duration) {
	until, forged, salt, oneIn := s.Now()+length, s.oneIn(2), s.Uint64(), uint64(1+s.IntN(3))
	s.trace("ICMP errors for one flow in %d for %v; forged: %t", oneIn, length, forged)
	s.refusals = s.refusals || !forged
	s.watchClients(func(p *sim.Packet) bool {
		if s.Now() >= until || p.Refused || p.Hash(salt)%oneIn != 0 {
			return true
		}
		icmp := p.Refusal()
		if icmp.Unreachable = !forged; forged {
			icmp.Data[6]++
		}
		icmp.DeliverAt(s.Now()+s.cfg.link.Delay, s.clientHost)
		return forged
	})
}

// watchClients puts f before all other filters, for what leaves the clients' host.
func (s *schedule) watchClients(f func(*sim.Packet) bool) {
	rest := s.net.Filter
	s.net.Filter = func(d sim.Direction, p *sim.Packet) bool {
		return (d != sim.ToServer || f(p)) && (rest == nil || rest(d, p))
	}
}

// starveSockets leaves the client few descriptors.
func (s *schedule) starveSockets(length time.Duration) {
	s.clientHost.MaxSockets = s.clientHost.Sockets() + 1
	s.trace("at most %d sockets for %v", s.clientHost.MaxSockets, length)
	s.After(length, func() { s.clientHost.MaxSockets = 0 })
}

// echoLate has some packets arrive a second time, up to long after everything is over.
func (s *schedule) echoLate() {
	s.trace("late duplicates")
	s.addFilter(func(d sim.Direction, p *sim.Packet) bool {
		if p.Size < 200 && s.oneIn(5) || s.oneIn(50) {
			late := p.Clone()
			s.After(s.duration(ms, 20*time.Second), func() { s.net.Inject(d, late) })
		}
		return true
	})
}
