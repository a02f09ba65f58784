package testbed

import (
	"time"

	"golang.org/x/sys/windows"
)

// cpuTime returns the user and system time that this process has used.
func cpuTime() time.Duration {
	var created, exited, system, user windows.Filetime
	if windows.GetProcessTimes(windows.CurrentProcess(), &created, &exited, &system, &user) != nil {
		return 0
	}
	ticks := func(t windows.Filetime) time.Duration {
		return time.Duration(t.HighDateTime)<<32 | time.Duration(t.LowDateTime)
	}
	return (ticks(system) + ticks(user)) * 100 * time.Nanosecond
}
