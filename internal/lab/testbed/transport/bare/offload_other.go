//go:build !linux

package bare

import (
	"errors"
	"net"
)

func enableOffloads(*net.UDPConn) ([]byte, error) { return nil, errors.New("bare UDP needs Linux") }
