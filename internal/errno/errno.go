// Package errno compares and unwraps the errors of sockets, in the same way on every system.
package errno

import (
	"errors"
	"net"
	"runtime"
	"syscall"
)

// winsock has the numbers that Winsock returns. On Windows, the constants of package syscall
// with these names are invented values, which no system call returns.
var winsock = map[syscall.Errno]error{
	syscall.EACCES:       syscall.Errno(10013),
	syscall.EMSGSIZE:     syscall.Errno(10040),
	syscall.EADDRINUSE:   syscall.Errno(10048),
	syscall.ENETUNREACH:  syscall.Errno(10051),
	syscall.ECONNRESET:   syscall.Errno(10054),
	syscall.ECONNREFUSED: syscall.Errno(10061),
	syscall.EHOSTUNREACH: syscall.Errno(10065),
}

// Is is like [errors.Is], but on Windows it also accepts Winsock's number for target.
func Is(err, target error) bool { return is(runtime.GOOS, err, target) }

func is(goos string, err, target error) bool {
	number, _ := errors.AsType[syscall.Errno](target)
	return errors.Is(err, target) || goos == "windows" && err != nil && errors.Is(err, winsock[number])
}

// WithoutOp strips package net's OpError from an error that will get one of ours.
func WithoutOp(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
