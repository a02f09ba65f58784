package testbed

import (
	"errors"
	"time"
)

// A syscallCount is the system calls that each end made for one call.
type syscallCount struct {
	client, server float64
	unavailable    error // why there is no count
}

// countSyscalls runs the client's load once more, and counts. Counting slows both
// ends down, so it has a pass of its own, whose timing is thrown away.
func (p pair) countSyscalls(duration time.Duration) (syscallCount, error) {
	client, clientErr := countSyscalls(p.client.cmd.Process.Pid)
	defer client.close()
	if clientErr != nil {
		return syscallCount{unavailable: clientErr}, nil
	}
	server, serverErr := countSyscalls(p.server.cmd.Process.Pid)
	defer server.close()
	if serverErr != nil {
		return syscallCount{unavailable: serverErr}, nil
	}
	calls, err := p.client.runUntimed(duration)
	if err != nil || calls == 0 {
		return syscallCount{}, err
	}
	byClient, clientErr := client.read()
	byServer, serverErr := server.read()
	return syscallCount{client: float64(byClient) / float64(calls), server: float64(byServer) / float64(calls)}, errors.Join(clientErr, serverErr)
}
