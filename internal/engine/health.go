package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/internal/engine/pathmgr"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/paths"
)

// This file is what the client and the server may know of a session's sender.

const (
	// BasePacketSize is the UDP payload that every path must carry, in bytes.
	BasePacketSize = pathmgr.BasePacketSize
	// PathProbeInterval is the least time between two reviews of a session's paths.
	PathProbeInterval = pathmgr.ReviewInterval
)

// pathState is the sender's state of one path.
type pathState = recovery.Path[stream.Ref]

// Heard returns when the last packet came from the peer.
func (s *Session) Heard() time.Duration { return s.pathmgr.Heard() }

// LastAck returns when the peer last acknowledged a packet.
func (s *Session) LastAck() time.Duration { return s.pathmgr.LastAck() }

// LastActive returns when data last came or went.
func (s *Session) LastActive() time.Duration { return s.pathmgr.LastActive() }

// SilentSince returns since when the peer has owed an answer, or Never.
func (s *Session) SilentSince() time.Duration { return s.pathmgr.SilentSince() }

// Silent reports that the peer has left several probes in a row unanswered.
func (s *Session) Silent() bool { return s.pathmgr.Silent() }

// AllPathsDown reports that the peer has been Silent for so long that no path seems to work.
func (s *Session) AllPathsDown() bool { return s.pathmgr.AllPathsDown() }

// MinRTT returns the round trip without queues.
func (s *Session) MinRTT() time.Duration { return s.history.RTT.Min() }

// SmoothedRTT returns the recent mean round trip over all paths.
func (s *Session) SmoothedRTT() time.Duration { return s.history.RTT.Smoothed() }

// Slots returns the path slots in use.
func (s *Session) Slots() paths.Mask { return s.pathmgr.Slots() }

// BadPaths returns the paths that a fresh source port would probably beat.
func (s *Session) BadPaths(now time.Duration) paths.Mask { return s.pathmgr.Bad(now) }

// LimitKeepAlive has an idle peer pinged after at most d of silence from now on.
func (s *Session) LimitKeepAlive(d time.Duration) { s.pathmgr.LimitKeepAlive(d) }

// SendPing sends an ack-eliciting packet without data on a path.
func (s *Session) SendPing(now time.Duration, slot int, immediateAck bool) {
	s.Ping(now, pathmgr.Ping{Slot: slot, ImmediateAck: immediateAck})
}

// silenceExpiry returns when the peer counts as dead, unless it is heard before.
func (s *Session) silenceExpiry() time.Duration { return s.pathmgr.Expiry() }

// bestPaths returns the n best paths, or as many as there are.
func (s *Session) bestPaths(n int) []paths.Share { return s.pathmgr.Best(n, 0) }

// resetPath forgets what is known of a slot, for a new route. The path is down.
func (s *Session) resetPath(now time.Duration, slot int) *pathState {
	if old := s.path(slot); old.pathState != nil {
		s.logPath("path replaced", old)
	}
	return s.pathmgr.Route(now, slot)
}

// useFeatures turns on what the peer has announced.
func (s *Session) useFeatures() {
	if s.peerHas(wire.Marks) && s.ep.mode.heedsMarks {
		s.pathmgr.EnableECN()
	}
	if s.peerHas(wire.Bundles) {
		s.conns.Bundler.Enable()
	}
}

// stopSending takes a session that has ended out of what the endpoint's senders share.
func (s *Session) stopSending() { s.ep.grants.Forget(&s.peerCredit.Sender) }
