package dial

import (
	"net/netip"
	"time"
)

// AgeFallback makes it so much longer ago that d fell back to TCP for addr.
func AgeFallback(d *Dialer, addr netip.AddrPort, by time.Duration) {
	f := &d.fallbacks
	f.mu.Lock()
	defer f.mu.Unlock()
	f.until.Put(addr, f.until.Get(addr).Add(-by), time.Now().After)
}
