package engine_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
	"github.com/cloudburst/cloudburst/internal/lab/sim"
)

// censor takes features out of the announcements that travel in direction d.
// With none left, the frame becomes one of a kind that nobody knows.
func (w *world) censor(d sim.Direction, features wire.Features) {
	w.eachFrame(func(direction sim.Direction, p *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
		if direction != d || sc.Kind != wire.KindAnnounce {
			return
		}
		if sc.Optional[0] &^= byte(features); sc.Optional[0] == 0 {
			p.Data[cap(p.Data)-cap(sc.Optional)-2] = 255
		}
		framing.Seal(p.Data)
	})
}

func TestPeerThatDoesNotAnnounceGetsOnlyOldFrames(t *testing.T) {
	for name, c := range fanIns {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{link: sim.Conditions{Rate: sim.Gbps, Queue: 30, Delay: 100 * us, MTU: 1500, Loss: 0.01}})
			w.censor(sim.ToServer, wire.All) // an old server skips it, and so does not answer
			w.eachFrame(func(d sim.Direction, p *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
				isNew := sc.Kind >= wire.KindAnnounce && (d == sim.ToClient || sc.Kind != 255) ||
					inBundle(sc) || sc.Kind == framing.KindStop && sc.Stop.Conn == wire.BundleConn
				if isNew || p.ECNCapable {
					t.Fatalf("frame of kind %d, ECT %v", sc.Kind, p.ECNCapable)
				}
			})
			g := c.build(w, 16)
			g.add(w.pair())
			g.add(w.pair())
			for _, size := range []int{100, 30 * kib, 30 * kib} {
				w.transferAll(g.clients, g.servers, size, 5*time.Second)
				w.transferAll(g.servers, g.clients, size, 5*time.Second)
			}
		})
	}
}

// Control packets are ack-eliciting while they announce, so each is answered.
func TestAnnouncementsEndThoughSeveralAreOnTheirWay(t *testing.T) {
	w := newWorld(t, setup{client: engine.Config{Paths: 1}, link: sim.Conditions{Delay: 25 * ms}})
	for i := range time.Duration(20) {
		w.After(i*7*ms, func() { w.client.Dial() })
	}
	w.Run(time.Second)
	announced := 0
	w.eachFrame(func(_ sim.Direction, _ *sim.Packet, _ *framing.Header, sc *framing.Scanner) {
		if sc.Kind == wire.KindAnnounce {
			announced++
		}
	})
	w.Run(time.Second)
	assert.Zero(t, announced)
}

func TestAnnouncementSurvivesLoss(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(t, setup{seed: seed})
		w.setLoss(0.4)
		g := w.pairs(4)
		w.setLoss(0)
		w.Run(2 * time.Second)
		bundled := w.countBundled()
		w.transferAll(g.clients, g.servers, 100, time.Second)
		sent := *bundled
		w.transferAll(g.servers, g.clients, 100, time.Second)
		assert.Positive(t, sent, "seed %d", seed)
		assert.Greater(t, *bundled, sent, "seed %d", seed)
	}
}
