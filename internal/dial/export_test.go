package dial

import "time"

// AgeFallbacks makes it so much longer ago that d fell back to TCP.
func AgeFallbacks(d *Dialer, by time.Duration) {
	d.fallbacks.mu.Lock()
	defer d.fallbacks.mu.Unlock()
	for addr, until := range d.fallbacks.until {
		d.fallbacks.until[addr] = until.Add(-by)
	}
}
