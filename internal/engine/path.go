package engine

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// InitialPaths is how many paths a session wants at first.
	InitialPaths = initialPaths
	initialPaths = 8
	// growAfter is the bytes of symbols after which it wants its mode's busyPaths.
	growAfter = 256 << 10
)

// path is one slot of a session, and the route that holds it (§4).
type path struct {
	*pathState
	route       Route
	unreachable bool // the route no longer leads to the peer

	announced   bool   // it has carried our announcement, and no ACK has told how that fared
	announceSeq uint32 // in this packet

	join    *framing.Join // goes with each of a client's control packets until the peer has it
	joinSeq uint32        // the first packet that carried it
}

// path returns the path in a slot, or nil.
func (s *Session) path(slot int) *path {
	if slot < len(s.paths) {
		return s.paths[slot]
	}
	return nil
}

// allPaths iterates over the slots in use.
func (s *Session) allPaths(yield func(*path) bool) {
	for _, p := range s.paths {
		if p != nil && !yield(p) {
			return
		}
	}
}

// Routes iterates over the slots in use and their routes.
func (s *Session) Routes(yield func(int, Route) bool) {
	s.allPaths(func(p *path) bool { return yield(p.Slot, p.route) })
}

// RouteOf returns a slot's route, if the slot is in use.
func (s *Session) RouteOf(slot int) (_ Route, ok bool) {
	if p := s.path(slot); p != nil {
		return p.route, true
	}
	return Route{}, false
}

// SetRoute gives a slot a new route. Unless up is set, it carries no data before its first ACK.
func (s *Session) SetRoute(now time.Duration, slot int, route Route, up bool) {
	for len(s.paths) <= slot {
		s.paths = append(s.paths, nil)
	}
	if s.paths[slot] == nil {
		s.paths[slot] = new(path)
	} else {
		s.ep.totals.PathsReplaced++
	}
	p := s.paths[slot]
	if p.pathState, p.route, p.unreachable = s.resetPath(now, slot), route, false; up {
		p.SetUp()
	}
	s.peerBad &^= 1 << slot
	s.Wake()
}

// Join has a client tell the server that a slot's route is its own.
func (s *Session) Join(now time.Duration, slot int, cookie framing.Cookie) {
	p := s.paths[slot]
	s.epoch++
	p.join, p.joinSeq = &framing.Join{Epoch: s.epoch, Cookie: cookie}, p.NextSeq()
	s.SendPing(now, slot, false)
	s.Wake()
}

// Joining reports that the server has not acknowledged a slot's latest Join.
func (s *Session) Joining(slot int) bool { return s.paths[slot].join != nil }

// PathUp reports whether a slot carries data.
func (s *Session) PathUp(slot int) bool { return s.paths[slot].Up() }

// WantedPaths returns how many paths suit the session's traffic so far.
func (s *Session) WantedPaths() int {
	if s.symbols > growAfter {
		return s.ep.mode.busyPaths
	}
	return InitialPaths
}

// PathsToReplace returns the paths that are unreachable, or bad in either direction.
func (s *Session) PathsToReplace(now time.Duration) paths.Mask {
	bad, allDown := s.BadPaths(now), s.AllPathsDown()
	for p := range s.allPaths {
		// What is said of a slot may be about the route that held it before.
		settled := now-p.Routed > 4*(PathProbeInterval+s.Timeout())
		if p.unreachable || settled && (allDown || paths.Mask(s.peerBad).Has(p.Slot)) {
			bad |= 1 << p.Slot
		}
	}
	return bad
}

// MarkUnreachable takes a path out of use because it no longer leads to the peer. It
// reports whether that is a reason to validate the session. A path that is known to be
// unreachable is no such reason while others may work.
func (s *Session) MarkUnreachable(now time.Duration, slot int) bool {
	p := s.paths[slot]
	known := p.unreachable
	p.unreachable = true
	p.SetDown(now)
	s.Wake()
	return !known || s.AllUnreachable()
}

// AllUnreachable reports that every path is marked so.
func (s *Session) AllUnreachable() bool {
	return !slices.ContainsFunc(s.paths, func(p *path) bool { return p != nil && !p.unreachable })
}

// PingSuspect pings a peer that seems to be gone; see [Batch].
func (s *Session) PingSuspect(now time.Duration, slot int) {
	s.ep.out.suspect = true
	s.SendPing(now, slot, true)
	s.ep.out.suspect = false
}
