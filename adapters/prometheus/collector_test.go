package cbprom_test

import (
	"reflect"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	cbprom "github.com/cloudburst/cloudburst/adapters/prometheus"
)

type source struct{ totals cloudburst.Totals }

func (s *source) Stats() cloudburst.Totals { return s.totals }

// nonzero scrapes c and returns the series that are not 0, named by their
// family and the values of their labels.
func nonzero(t *testing.T, c prometheus.Collector) map[string]float64 {
	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(c))
	families, err := registry.Gather()
	require.NoError(t, err)
	values := map[string]float64{}
	for _, family := range families {
		for _, m := range family.Metric {
			name := family.GetName()
			for _, label := range m.Label {
				name += " " + label.GetValue()
			}
			if value := m.Counter.GetValue() + m.Gauge.GetValue() + float64(m.Histogram.GetSampleCount()); value != 0 {
				values[name] = value
			}
		}
	}
	return values
}

func TestNamesAndUnits(t *testing.T) {
	c := cbprom.NewCollector("api", &source{cloudburst.Totals{
		Traffic:    cloudburst.Traffic{WireBytesSent: 1500, MessagesRepaired: 2, PacketsMarked: 6},
		PacingRate: 8000,
		Limited:    cloudburst.Limited{Allowance: 7},
		LimitedFor: cloudburst.LimitTimes{Reader: 1500 * time.Millisecond},
		Fallbacks:  3,
		PathsDown:  4,

		FallbackConns: 8,
		Undelivered:   9,

		RTT:      250 * time.Microsecond,
		Offloads: cloudburst.Offloads{GRO: true},
		Drops:    cloudburst.Drops{Version: 5},
	}})
	require.Equal(t, map[string]float64{
		"cloudburst_wire_sent_bytes_total api":         1500,
		"cloudburst_messages_repaired_total api":       2,
		"cloudburst_connections_opened_total api tcp":  3,
		"cloudburst_fallback_connections api":          8,
		"cloudburst_connections_undelivered_total api": 9,
		"cloudburst_paths api down":                    4,
		"cloudburst_packets_marked_total api":          6,
		"cloudburst_pacing_rate_bytes_per_second api":  1000,
		"cloudburst_limited api allowance":             7,
		"cloudburst_limited_seconds_total api reader":  1.5,
		"cloudburst_rtt_seconds api":                   0.00025,
		"cloudburst_offload_enabled api gro":           1,
		"cloudburst_packets_dropped_total version api": 5,
	}, nonzero(t, c))

	problems, err := testutil.CollectAndLint(c)
	require.NoError(t, err)
	require.Empty(t, problems)
}

// TestEachTotalHasItsOwnSeries fails when Totals gains a field that is not exported.
func TestEachTotalHasItsOwnSeries(t *testing.T) {
	s := new(source)
	c := cbprom.NewCollector("api", s)
	seen := map[string]bool{}
	var visit func(name string, v reflect.Value)
	visit = func(name string, v reflect.Value) {
		switch {
		case v.Type() == reflect.TypeFor[cloudburst.Histogram]():
			v.FieldByName("Counts").Index(0).SetUint(1)
		case v.Kind() == reflect.Struct:
			for field, value := range v.Fields() {
				visit(field.Name, value)
			}
			return
		case v.CanInt():
			v.SetInt(1)
		case v.CanUint():
			v.SetUint(1)
		default:
			v.SetBool(true)
		}
		values := nonzero(t, c)
		require.Len(t, values, 1, name)
		for series := range values {
			require.NotContains(t, seen, series, name)
			seen[series] = true
		}
		v.SetZero()
	}
	visit("Totals", reflect.ValueOf(&s.totals).Elem())
	require.Len(t, seen, testutil.CollectAndCount(c))
}

func TestDeliveryBucketsAreCumulative(t *testing.T) {
	delivery := cloudburst.Histogram{Counts: [20]uint64{0: 1, 2: 2, 19: 4}, Sum: time.Minute}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(cbprom.NewCollector("api", &source{cloudburst.Totals{Delivery: delivery}}))
	families, err := registry.Gather()
	require.NoError(t, err)
	buckets := map[float64]uint64{}
	for _, family := range families {
		if h := family.Metric[0].Histogram; family.GetName() == "cloudburst_delivery_seconds" {
			require.EqualValues(t, 7, h.GetSampleCount())
			require.InDelta(t, 60, h.GetSampleSum(), 0)
			for _, b := range h.Bucket {
				buckets[b.GetUpperBound()] = b.GetCumulativeCount()
			}
		}
	}
	require.Len(t, buckets, 19)
	require.Subset(t, buckets, map[float64]uint64{25e-6: 1, 50e-6: 1, 100e-6: 3, 6.5536: 3})
}
