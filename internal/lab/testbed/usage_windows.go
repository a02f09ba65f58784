package testbed

import (
	"time"

	"golang.org/x/sys/windows"
)

// processUsage returns this process's user and system time. It cannot count wake-ups.
func processUsage() (cpu time.Duration, wakeups uint64) {
	var created, exited, system, user windows.Filetime
	if windows.GetProcessTimes(windows.CurrentProcess(), &created, &exited, &system, &user) != nil {
		return 0, 0
	}
	ticks := func(t windows.Filetime) time.Duration {
		return time.Duration(t.HighDateTime)<<32 | time.Duration(t.LowDateTime)
	}
	return (ticks(system) + ticks(user)) * 100 * time.Nanosecond, 0
}
