// Package sweepmap has a map for entries that go stale without notice.
package sweepmap

import "maps"

// minSweep is how many entries gather before the first sweep.
const minSweep = 64

// Map drops its stale entries whenever it has doubled in size. So it needs no timer,
// and a Put takes constant time on average. The zero value is empty.
type Map[K comparable, V any] struct {
	entries map[K]V
	sweepAt int
}

// Get returns the value for a key, which may be stale, or the zero value.
func (m *Map[K, V]) Get(key K) V { return m.entries[key] }

// Len returns the number of entries, stale ones included.
func (m *Map[K, V]) Len() int { return len(m.entries) }

// Delete removes a key.
func (m *Map[K, V]) Delete(key K) { delete(m.entries, key) }

// Put sets the value for a key. It may first drop all entries that are stale.
func (m *Map[K, V]) Put(key K, value V, stale func(V) bool) {
	if len(m.entries) >= m.sweepAt {
		m.Sweep(stale)
	}
	m.entries[key] = value
}

// Sweep drops all entries that are stale.
func (m *Map[K, V]) Sweep(stale func(V) bool) {
	maps.DeleteFunc(m.entries, func(_ K, v V) bool { return stale(v) })
	live := make(map[K]V, len(m.entries)) // a Go map never gives memory back
	maps.Copy(live, m.entries)
	m.entries, m.sweepAt = live, 2*len(live)+minSweep
}
