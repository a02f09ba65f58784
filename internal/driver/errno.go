package driver

import (
	"errors"
	"os"
	"syscall"

	"github.com/cloudburst/cloudburst/internal/engine"
)

// Errno returns the error that the system call op gives on TCP for the event that an
// error of the engine stands for. It returns any other error as it is.
func Errno(op string, err error) error {
	switch {
	case errors.Is(err, engine.ErrRefused):
		return os.NewSyscallError(op, syscall.ECONNREFUSED)
	case errors.Is(err, engine.ErrTimeout):
		return os.NewSyscallError(op, syscall.ETIMEDOUT)
	case errors.Is(err, engine.ErrAborted):
		return os.NewSyscallError(op, syscall.ECONNABORTED)
	case errors.Is(err, engine.ErrBrokenPipe), errors.Is(err, engine.ErrReset) && op == "write":
		return os.NewSyscallError(op, syscall.EPIPE)
	case errors.Is(err, engine.ErrReset):
		return os.NewSyscallError(op, syscall.ECONNRESET)
	}
	return err
}
