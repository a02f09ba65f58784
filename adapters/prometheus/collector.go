// Package cbprom exports the totals of a CloudBurst listener or dialer as
// Prometheus metrics. The number of series is fixed: no label names a peer, a
// connection or a path.
package cbprom

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cloudburst/cloudburst"
)

// A Source is a [*cloudburst.Dialer] or a [*cloudburst.Listener].
type Source interface {
	Stats() cloudburst.Totals
}

// NewCollector returns a collector that reads source at each scrape. Its series
// carry the label endpoint, which must differ between the collectors of one
// registry.
func NewCollector(endpoint string, source Source) prometheus.Collector {
	c := &collector{source: source}
	c.delivery = prometheus.NewDesc("cloudburst_delivery_seconds",
		"Time from a Write until the peer confirmed it, for one Write of each connection at a time.",
		nil, prometheus.Labels{"endpoint": endpoint})
	for _, s := range seriesOf(cloudburst.Totals{}) {
		labels := prometheus.Labels{"endpoint": endpoint}
		if s.label != "" {
			labels[s.label] = s.labelValue
		}
		c.descs = append(c.descs, prometheus.NewDesc("cloudburst_"+s.name, s.help, nil, labels))
	}
	return c
}

type collector struct {
	source   Source
	descs    []*prometheus.Desc // in the order of seriesOf
	delivery *prometheus.Desc
}

func (c *collector) Describe(ch chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		ch <- desc
	}
	ch <- c.delivery
}

func (c *collector) Collect(ch chan<- prometheus.Metric) {
	send := func(desc *prometheus.Desc, metric prometheus.Metric, err error) {
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		ch <- metric
	}
	totals := c.source.Stats()
	for i, s := range seriesOf(totals) {
		metric, err := prometheus.NewConstMetric(c.descs[i], s.kind, s.value)
		send(c.descs[i], metric, err)
	}
	metric, err := histogram(c.delivery, totals.Delivery)
	send(c.delivery, metric, err)
}

// histogram converts h to the cumulative buckets of Prometheus, which adds the unbounded
// last one itself.
func histogram(desc *prometheus.Desc, h cloudburst.Histogram) (prometheus.Metric, error) {
	count, buckets := uint64(0), make(map[float64]uint64)
	for i, n := range h.Counts {
		count += n
		if i < len(h.Counts)-1 {
			buckets[float64(h.Bound(i))/float64(time.Second)] = count
		}
	}
	return prometheus.NewConstHistogram(desc, count, h.Sum.Seconds(), buckets)
}

type series struct {
	name, help        string
	kind              prometheus.ValueType
	value             float64
	label, labelValue string // optional
}

func (s series) with(label, value string) series {
	s.label, s.labelValue = label, value
	return s
}

func counter(name, help string, value uint64) series {
	return series{name: name + "_total", help: help, kind: prometheus.CounterValue, value: float64(value)}
}

func gauge(name, help string, value float64) series {
	return series{name: name, help: help, kind: prometheus.GaugeValue, value: value}
}

// seriesOf returns the same series in the same order for any totals.
func seriesOf(t cloudburst.Totals) []series {
	opened := func(transport string, n uint64) series {
		return counter("connections_opened", "Connections established.", n).with("transport", transport)
	}
	paths := func(state cloudburst.PathState, n int) series {
		return gauge("paths", "Paths to the current peers.", float64(n)).with("state", string(state))
	}
	dropped := func(cause string, n uint64) series {
		return counter("packets_dropped", "Packets that this host discarded.", n).with("cause", cause)
	}
	limited := func(limit cloudburst.Limit, n int) series {
		return gauge("limited", "Peers that the sender is held back for now; connections for the limit reader.", float64(n)).with("limit", string(limit))
	}
	limitedFor := func(limit cloudburst.Limit, d time.Duration) series {
		s := counter("limited_seconds", "Time for which the sender was held back, summed over peers; over connections for the limit reader.", 0)
		s.value = d.Seconds()
		return s.with("limit", string(limit))
	}
	offload := func(kind string, on bool) series {
		s := gauge("offload_enabled", "1 if this UDP offload of the kernel is in use.", 0).with("kind", kind)
		if on {
			s.value = 1
		}
		return s
	}
	return []series{
		gauge("connections", "Open CloudBurst connections.", float64(t.Conns)),
		gauge("fallback_connections", "Open connections that use plain TCP.", float64(t.FallbackConns)),
		counter("connections_undelivered", "Connections that were reset or timed out before the peer had confirmed all their bytes.", t.Undelivered),
		opened("cloudburst", t.Opened),
		opened("tcp", t.Fallbacks),
		gauge("buffered_bytes", "Bytes held for all connections, in both directions.", float64(t.Buffered)),
		gauge("rtt_seconds", "Mean smoothed round-trip time of the current peers.", t.RTT.Seconds()),
		gauge("pacing_rate_bytes_per_second", "Pacing rate, summed over the peers that are being sent to.", float64(t.PacingRate)/8),
		limited(cloudburst.LimitWindow, t.Limited.Window),
		limited(cloudburst.LimitPacing, t.Limited.Pacing),
		limited(cloudburst.LimitAllowance, t.Limited.Allowance),
		limited(cloudburst.LimitReader, t.Limited.Reader),
		limitedFor(cloudburst.LimitWindow, t.LimitedFor.Window),
		limitedFor(cloudburst.LimitPacing, t.LimitedFor.Pacing),
		limitedFor(cloudburst.LimitAllowance, t.LimitedFor.Allowance),
		limitedFor(cloudburst.LimitReader, t.LimitedFor.Reader),
		paths(cloudburst.PathUp, t.PathsUp),
		paths(cloudburst.PathDown, t.PathsDown),
		counter("paths_replaced", "Source ports given up for fresh ones.", t.PathsReplaced),
		counter("sent_bytes", "Bytes accepted from the application.", t.BytesSent),
		counter("received_bytes", "Bytes decoded for the application.", t.BytesReceived),
		counter("wire_sent_bytes", "UDP payload sent, with headers and repair symbols.", t.WireBytesSent),
		counter("packets_sent", "Packets sent.", t.PacketsSent),
		counter("packets_received", "Packets received.", t.PacketsReceived),
		counter("packets_lost", "Packets sent and known not to have arrived.", t.PacketsLost),
		counter("packets_marked", "Packets sent and known to have arrived with an ECN mark.", t.PacketsMarked),
		counter("messages_sent", "Messages sent.", t.MessagesSent),
		counter("messages_received", "Messages received.", t.MessagesReceived),
		counter("messages_repaired", "Received messages that a repair symbol completed.", t.MessagesRepaired),
		counter("repairs_sent", "Symbols sent beyond the fewest that a message needs.", t.RepairsSent),
		counter("extra_rounds", "Times a message needed more than its first burst.", t.ExtraRounds),
		dropped("malformed", t.Drops.Malformed),
		dropped("version", t.Drops.Version),
		dropped("unknown", t.Drops.Unknown),
		dropped("limit", t.Drops.Limit),
		dropped("send", t.Drops.Send),
		offload("gso", t.Offloads.GSO),
		offload("gro", t.Offloads.GRO),
	}
}
