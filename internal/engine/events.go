package engine

import (
	"time"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/congestion"
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/stream"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// This file takes the peer's reports to the history, and the history's events
// to congestion control and the messages.

func (s *Session) onFeedback(now, arrived time.Duration, f *framing.Feedback) {
	s.peerBad = f.Bad
	for i := range f.Reports {
		p := s.path(int(f.Reports[i].Path))
		if p == nil {
			continue
		}
		var mark wire.Mark
		for _, m := range s.ep.marks {
			if m.Path == f.Reports[i].Path {
				mark = m
			}
		}
		s.history.OnReport(now, arrived, &f.Reports[i], mark)
		s.onPathAcked(p, &f.Reports[i])
	}
}

// Settle implements recovery.Sender.
func (s *Session) Settle(now time.Duration, v recovery.Event[stream.Ref]) {
	if v.Measured {
		s.ep.grants.Sample(v.RTT-s.history.RTT().Least(), v.Elapsed)
	}
	if v.Blamed {
		s.ep.env.TrafficOf(v.Payload).PacketsLost++
	}
	if v.Marked {
		s.ep.env.TrafficOf(v.Payload).PacketsMarked++
	}
	if v.Payload == (stream.Ref{}) {
		return
	}
	m, packet := v.Payload.Get(), congestion.Packet{Order: v.Order, Size: v.Size, Path: v.Slot}
	switch v.Fate {
	case recovery.Arrived:
		if v.Measured {
			s.congestion.Sample(v.RTT)
		}
		s.congestion.Arrived(packet, v.Marked, !v.Flying)
		if m != nil {
			m.Arrived()
		}
	case recovery.Late, recovery.Lost:
		if v.Typical {
			s.congestion.Lost(packet, v.Queued)
		}
		if v.Flying {
			s.congestion.Missed(packet)
		}
	}
	if v.Flying {
		s.congestion.Removed(now, v.Size)
		if m != nil {
			m.Removed()
		}
	}
}

// Backlogged implements recovery.Sender.
func (s *Session) Backlogged() bool { return s.congestion.Backlogged() }

func (s *Session) updateCongestion(now time.Duration) {
	sent, arrived := s.history.Orders()
	rtt := s.history.RTT()
	s.congestion.Update(now, congestion.Network{
		Sent: sent, Arrived: arrived, Loss: s.history.Loss(),
		RTT: rtt.Smoothed(), LeastRTT: rtt.Least(), Unqueued: rtt.Unqueued(), Timeout: rtt.Timeout(),
	})
}
