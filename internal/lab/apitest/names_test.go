package apitest

import (
	"fmt"
	"net"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst"
	"github.com/cloudburst/cloudburst/internal/lab/systest/rig"
)

var (
	networks = []string{"tcp", "tcp4", "tcp6", "tcp5", ""}
	// In these, %d stands for a port.
	addressForms = []string{
		"127.0.0.1:%d", "[::1]:%d", "[::ffff:127.0.0.1]:%d", "[127.0.0.1]:%d", "127.0.0.1:0%d", "127.0.0.1:+%d",
		"0.0.0.0:%d", "[::]:%d", "[::ffff:0.0.0.0]:%d", ":%d", rig.BothFamilies + ":%d", "absent.test.:%d",
		"%d", "::1:%d", "[::1:%d", "127.0.0.1:%d:1", "127.0.0.1:-%d", "127.0.0.1:%d00000", "127.0.0.1:no-such-service-%d",
	}
)

// requireSameFailure checks that err is what package net has returned, in text and types.
func requireSameFailure(t *testing.T, want, err error) {
	t.Helper()
	rig.RequireOpError(t, err, want.(*net.OpError).Op, nil) //nolint:errorlint // callers assert it too
	require.EqualError(t, err, want.Error())
	require.IsType(t, want.(*net.OpError).Err, err.(*net.OpError).Err) //nolint:errorlint // likewise
}

// The listener has one port number for both protocols, so the two dials have one target.
func TestDialTakesAddressesAsPackageNetDoes(t *testing.T) {
	rig.NeedIPv6(t)
	l := rig.ListenOn(t, fallback, "tcp", ":0")
	rig.Echo(l)
	addresses := []string{""}
	for _, form := range addressForms {
		addresses = append(addresses, fmt.Sprintf(form, rig.AddrPort(l.Addr()).Port()))
	}
	for _, network := range networks {
		for i, address := range addresses {
			t.Run(network+"-"+strconv.Itoa(i), func(t *testing.T) {
				want, wantErr := net.Dial(network, address)
				got, err := cloudburst.Dial(network, address)
				if wantErr != nil {
					requireSameFailure(t, wantErr, err)
					return
				}
				require.NoError(t, err, address)
				require.Equal(t, rig.Keep(t, want).RemoteAddr().String(), rig.Keep(t, got).RemoteAddr().String(), address)
			})
		}
	}
}

func TestListenTakesAddressesAsPackageNetDoes(t *testing.T) {
	rig.NeedIPv6(t)
	for _, network := range networks {
		for i, form := range addressForms {
			t.Run(network+"-"+strconv.Itoa(i), func(t *testing.T) {
				address := fmt.Sprintf(form, 0)
				want, wantErr := net.Listen(network, address)
				got, err := cloudburst.Listen(network, address)
				if wantErr != nil {
					requireSameFailure(t, wantErr, err)
					return
				}
				defer want.Close()
				require.NoError(t, err, address)
				defer got.Close()
				require.Equal(t, rig.AddrPort(want.Addr()).Addr(), rig.AddrPort(got.Addr()).Addr(), address)
			})
		}
	}
}

func TestSynctestBubbleIsRefusedAtOnce(t *testing.T) {
	address := rig.Listen(t, cloudburst.Config{}).Addr().String()
	synctest.Test(t, func(t *testing.T) {
		_, err := cloudburst.Dial("tcp", address)
		require.ErrorContains(t, err, "synctest")
		_, err = cloudburst.Listen("tcp", "127.0.0.1:0")
		require.ErrorContains(t, err, "synctest")
	})
	c, err := cloudburst.Dial("tcp", address)
	require.NoError(t, err, "the shared dialer must stay usable")
	require.NoError(t, c.Close())
}
