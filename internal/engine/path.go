package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
)

// path is one slot of a session, and the route that holds it (§4).
type path struct {
	*pathState
	route Route
	epoch uint32 // of the latest Join

	announced   bool   // it has carried our announcement, and no report has told how that fared
	announceSeq uint32 // in this packet

	cookie      *framing.Cookie // client: goes with each control packet until the peer has it
	joinSeq     uint32          // client: the first packet that carried it
	unreachable bool            // the route no longer leads to the peer
	challenged  time.Duration   // server: no other address is challenged before this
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

// route gives a slot a new route, on which nothing is known yet.
func (s *Session) route(now time.Duration, slot int, route Route) *path {
	for len(s.paths) <= slot {
		s.paths = append(s.paths, nil)
	}
	if s.paths[slot] == nil {
		s.paths[slot] = new(path)
	} else {
		s.ep.totals.PathsReplaced++
	}
	p := s.paths[slot]
	p.pathState, p.route, p.unreachable = s.resetPath(now, slot), route, false
	s.Wake()
	return p
}
