package engine

import (
	"slices"
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/paths"
)

const (
	// BasePacketSize is the UDP payload that every path must carry, in bytes.
	BasePacketSize = pathmgr.BasePacketSize

	// InitialPaths is how many paths a session has at first. It has busyPaths after growAfter
	// bytes of symbols, because ports hash unevenly: eight miss one of four spines 38 times in a
	// hundred, and sixteen 4 times.
	InitialPaths = 8
	busyPaths    = 16
	growAfter    = 256 << 10
)

// Path is one slot of a session, and the route that holds it (§4).
type Path struct {
	*recovery.Path[stream.Ref]
	Route       Route
	unreachable bool // the route no longer leads to the peer

	announced   bool   // it has carried our announcement, and no ACK has told whether that arrived
	announceSeq uint32 // in this packet

	join    *framing.Join // goes with each of a client's control packets until the peer has it
	joinSeq uint32        // the first packet that carried it
}

// Joining reports that the server has not acknowledged the latest Join.
func (p *Path) Joining() bool { return p.join != nil }

// Path returns the path in a slot, or nil.
func (s *Session) Path(slot int) *Path {
	if slot < len(s.paths) {
		return s.paths[slot]
	}
	return nil
}

// Paths iterates over the slots in use.
func (s *Session) Paths(yield func(*Path) bool) {
	for _, p := range s.paths {
		if p != nil && !yield(p) {
			return
		}
	}
}

// SetRoute gives a slot a new route. Unless up is set, it carries no data before its first ACK.
func (s *Session) SetRoute(now time.Duration, slot int, route Route, up bool) {
	for len(s.paths) <= slot {
		s.paths = append(s.paths, nil)
	}
	if s.paths[slot] == nil {
		s.paths[slot] = new(Path)
	} else if fault := s.pathFault(now, s.paths[slot]); fault != "" {
		s.ep.Counters.PathsReplaced++
		s.logPath("path replaced", fault, s.paths[slot])
	}
	p := s.paths[slot]
	if p.Path, p.Route, p.unreachable = s.PathManager.Route(now, slot), route, false; up {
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

// WantedPaths returns how many paths suit the session's traffic so far.
func (s *Session) WantedPaths() int {
	if s.symbols > growAfter && s.ep.pace == nil {
		return busyPaths
	}
	return InitialPaths
}

// PathsToReplace returns the paths that are unreachable, or bad in either direction.
func (s *Session) PathsToReplace(now time.Duration) paths.Mask {
	bad, allDown := s.PathManager.Bad(now), s.PathManager.AllPathsDown()
	for p := range s.Paths {
		// On a new route, the peer's opinion and the silence may still be about the route that held it before.
		settled := now-p.Routed > 4*(pathmgr.ReviewInterval+s.Timeout())
		if p.unreachable || settled && (allDown || paths.Mask(s.peerBad).Has(p.Slot)) {
			bad |= 1 << p.Slot
		}
	}
	return bad
}

// MarkUnreachable takes a path out of use because it no longer leads to the peer. It
// reports whether the caller should validate the session, which is so if the path was not
// marked before, or if all paths now are.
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
	return !slices.ContainsFunc(s.paths, func(p *Path) bool { return p != nil && !p.unreachable })
}

// PingSuspect pings a peer that seems to be gone; see [Batch].
func (s *Session) PingSuspect(now time.Duration, slot int) {
	s.ep.out.suspect = true
	s.SendPing(now, slot, true)
	s.ep.out.suspect = false
}

// SendPing sends an ack-eliciting packet without data on a path.
func (s *Session) SendPing(now time.Duration, slot int, immediateAck bool) {
	s.Ping(now, pathmgr.Ping{Slot: slot, ImmediateAck: immediateAck})
}
