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
	// answerBack repeats feedback on the path of an urgent packet. An open loop
	// sends too many of those.
	answerBack bool
	// heedsMarks lets packets be ECN-capable.
	heedsMarks bool
}

func newMode(b *Burst) mode {
	if b == nil {
		// Ports hash unevenly: eight miss one of four spines 38 times in a hundred,
		// sixteen four times.
		return mode{newPolicy: schedule.NewAdaptive, busyPaths: 16, answerBack: true, heedsMarks: true}
	}
	pace := &schedule.Pace{Rate: b.Ratio * float64(b.LinkRate)}
	return mode{newPolicy: pace.NewBurst, busyPaths: initialPaths}
}

// MaxPriorities bounds the length of Config.Priorities.
const MaxPriorities = recovery.MaxPriorities

// priorities holds the traffic class of each priority, and the sizes between priorities.
type priorities struct {
	classes    []uint8
	priorities schedule.Priorities
}

func newPriorities(cfg *Config) (p priorities) {
	if len(cfg.Priorities) == 0 {
		return priorities{classes: []uint8{cfg.DSCP << 2}}
	}
	for _, priority := range cfg.Priorities {
		p.classes, p.priorities = append(p.classes, priority.DSCP<<2), append(p.priorities, priority.MaxSize)
	}
	p.priorities = p.priorities[:len(p.priorities)-1]
	return p
}
