//go:build unix && !linux && !darwin && !freebsd

package udp

import (
	"errors"

	"golang.org/x/sys/unix"
)

// See sockopt_linux.go for what these mean. These systems have no common option for the
// TOS byte of a received datagram, and they refuse the name -1.
const (
	reportTOS   = -1
	receivedTOS = -1
	sharePort   = unix.SO_REUSEADDR
)

// forbidFragments fails, because these systems have no common option for "don't fragment".
func forbidFragments(int, family, Options) error { return errors.ErrUnsupported }
