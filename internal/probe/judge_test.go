package probe

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A model draws what one port's timed Hellos meet.
type model struct {
	loss    float64
	delay   time.Duration // added to a share of them
	delayed float64
}

func draw(r *rand.Rand, models []model) [][]*exchange {
	ports := make([][]*exchange, len(models))
	for i, m := range models {
		for range Defaults().Count {
			e := &exchange{answered: r.Float64() >= m.loss, rtt: time.Duration(100e3 + 50e3*r.ExpFloat64())}
			if r.Float64() < m.delayed {
				e.rtt += m.delay
			}
			ports[i] = append(ports[i], e)
		}
	}
	return ports
}

func TestFisherMatchesTheTeaTasting(t *testing.T) {
	assert.InDelta(t, 1.0/70, fisher(tally{4, 4}, tally{0, 4}), 1e-12)
	assert.InDelta(t, 17.0/70, fisher(tally{3, 4}, tally{1, 4}), 1e-12)
	assert.InDelta(t, 1, fisher(tally{0, 4}, tally{4, 4}), 1e-12)
	assert.InDelta(t, 1, fisher(tally{3, 4}, tally{}), 1e-12)
}

func TestEqualPortsRaiseNoAlarm(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for _, m := range []model{{}, {loss: 0.01}, {loss: 0.1}, {loss: 0.5}, {delay: 5 * time.Millisecond, delayed: 0.1}} {
		for range 40 {
			require.Empty(t, slices.Concat(judge(draw(r, slices.Repeat([]model{m}, 32)))...), "%+v", m)
		}
	}
}

func TestWorsePortsAreNamed(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for name, tc := range map[string]struct {
		good, bad model
		bads      int // of 32
		want      Fault
		least     float64 // share of them that must be named
	}{
		"one grey port":          {bad: model{loss: 0.1}, bads: 1, want: Lossy, least: 0.99},
		"a grey spine":           {bad: model{loss: 0.1}, bads: 14, want: Lossy, least: 0.99},
		"a faint one":            {bad: model{loss: 0.05}, bads: 14, want: Lossy, least: 0.8},
		"most ports are grey":    {bad: model{loss: 0.1}, bads: 24, want: Lossy, least: 0.99},
		"grey on a lossy fabric": {good: model{loss: 0.02}, bad: model{loss: 0.2}, bads: 14, want: Lossy, least: 0.99},
		"nearly all are dead":    {bad: model{loss: 1}, bads: 31, want: Dead, least: 1},
		"a long path":            {bad: model{delay: time.Millisecond, delayed: 1}, bads: 14, want: Slow, least: 1},
		"a long path, amid jitter": {
			good: model{delay: 5 * time.Millisecond, delayed: 0.5}, bad: model{delay: 100 * time.Millisecond, delayed: 1},
			bads: 14, want: Slow, least: 1,
		},
		"a queue now and then": {bad: model{delay: 5 * time.Millisecond, delayed: 0.2}, bads: 14, want: Slow, least: 0.99},
	} {
		const runs = 20
		named := 0
		for range runs {
			models := append(slices.Repeat([]model{tc.good}, 32-tc.bads), slices.Repeat([]model{tc.bad}, tc.bads)...)
			faults := judge(draw(r, models))
			require.Empty(t, slices.Concat(faults[:32-tc.bads]...), name)
			for _, fault := range slices.Concat(faults...) {
				require.Equal(t, tc.want, fault, name)
				named++
			}
		}
		assert.GreaterOrEqual(t, float64(named)/float64(runs*tc.bads), tc.least, name)
	}
}

func TestSmallDifferencesAreNoFault(t *testing.T) {
	models := append(make([]model, 16), slices.Repeat([]model{{delay: 300 * time.Microsecond, delayed: 1}}, 16)...)
	assert.Empty(t, slices.Concat(judge(draw(rand.New(rand.NewPCG(3, 3)), models))...))
}
