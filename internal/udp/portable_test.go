//go:build !linux || cloudburst_portable

package udp

import (
	"net/netip"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
)

// This is the state of a dual-stack socket on macOS.
func TestOnlyBaseSizeIsSentWithoutDontFragment(t *testing.T) {
	eachFamily(t, func(t *testing.T, ip netip.Addr) {
		server := listen(t, newPoller(t, Options{}), "udp", netip.Addr{})
		server.fragmentsIPv4 = true
		peer := listen(t, newPoller(t, Options{}), "udp", ip)
		dropped, err := server.Send([]Batch{
			{Remote: peer.LocalAddr(), Data: make([]byte, basePayload+1)},
			{Remote: peer.LocalAddr(), Data: make([]byte, basePayload)},
		})
		if ip.Is6() {
			assert.NoError(t, err)
			assert.Len(t, receive(t, peer.poller, 2), 2)
			return
		}
		assert.Equal(t, 1, dropped)
		assert.ErrorIs(t, err, syscall.EMSGSIZE)
		assert.Len(t, receive(t, peer.poller, 1)[0].Data, basePayload)
	})
}
