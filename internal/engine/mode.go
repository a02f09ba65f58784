package engine

import (
	"github.com/cloudburst/cloudburst/internal/engine/recovery"
	"github.com/cloudburst/cloudburst/internal/engine/schedule"
)

// mode is all that differs between adaptive and open-loop sending.
type mode struct {
	newPolicy func(schedule.Link) schedule.Policy
	// busyPaths is how many paths a client's session has once it has seen traffic.
	busyPaths int
	// answerProbes repeats feedback on the path of a packet that asks for an immediate ACK.
	// An open-loop sender sends too many of those.
	answerProbes bool
	// heedsMarks lets packets be ECN-capable.
	heedsMarks bool
}

func newMode(b *Burst) mode {
	if b == nil {
		// Ports hash unevenly: eight miss one of four spines 38 times in a hundred,
		// sixteen four times.
		return mode{newPolicy: schedule.NewAdaptive, busyPaths: 16, answerProbes: true, heedsMarks: true}
	}
	pace := &schedule.Pace{Rate: b.Ratio * float64(b.LinkRate)}
	return mode{newPolicy: pace.NewBurst, busyPaths: initialPaths}
}

// MaxPriorities bounds the length of Config.Priorities.
const MaxPriorities = recovery.MaxPriorities

// priorities holds the traffic class of each priority, and the sizes between priorities.
type priorities struct {
	classes []uint8
	sizes   schedule.Priorities
}

func newPriorities(cfg *Config) (p priorities) {
	if len(cfg.Priorities) == 0 {
		return priorities{classes: []uint8{cfg.DSCP << 2}}
	}
	for _, priority := range cfg.Priorities {
		p.classes, p.sizes = append(p.classes, priority.DSCP<<2), append(p.sizes, priority.MaxSize)
	}
	p.sizes = p.sizes[:len(p.sizes)-1]
	return p
}
