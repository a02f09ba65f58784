//go:build !linux

package testbed

import "errors"

type syscallCounter struct{}

func countSyscalls(int) (syscallCounter, error) {
	return syscallCounter{}, errors.New("that needs Linux")
}

func (syscallCounter) read() (uint64, error) { return 0, errors.ErrUnsupported }
func (syscallCounter) close()                {}
