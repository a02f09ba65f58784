//go:build unix

package testbed

import (
	"syscall"
	"time"
)

// processUsage returns this process's user and system time, and its voluntary context switches.
func processUsage() (cpu time.Duration, wakeups uint64) {
	var usage syscall.Rusage
	if syscall.Getrusage(syscall.RUSAGE_SELF, &usage) != nil {
		return 0, 0
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), uint64(usage.Nvcsw)
}
