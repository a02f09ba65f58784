package errno

import (
	"io"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestWinsockNumbersMatchOnlyOnWindows(t *testing.T) {
	tooLong := os.NewSyscallError("wsasendmsg", syscall.Errno(10040))
	assert.True(t, is("windows", tooLong, syscall.EMSGSIZE))
	assert.False(t, is("linux", tooLong, syscall.EMSGSIZE))
	assert.False(t, is("windows", tooLong, syscall.EADDRINUSE))
	assert.False(t, is("windows", tooLong, io.EOF))
	assert.False(t, is("windows", nil, syscall.EPIPE))
	assert.True(t, is("windows", os.NewSyscallError("read", syscall.ECONNRESET), syscall.ECONNRESET))
}
