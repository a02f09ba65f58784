package server

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
)

func TestCookieHoldsForOneAddressOneServerAndAWhile(t *testing.T) {
	const issuedAt = time.Hour
	jar, otherJar := (&cookieSecret{0: 1, 8: 1}).newJar(), (&cookieSecret{0: 1, 8: 2}).newJar()
	valid := func(j *cookieJar, age time.Duration, client netip.AddrPort, cookie framing.Cookie) bool {
		issued, ok := j.check(issuedAt+age, client, cookie)
		require.True(t, !ok || issued == issuedAt)
		return ok
	}
	for _, address := range []string{"192.0.2.1:5000", "[2001:db8::1]:5000"} {
		client := netip.MustParseAddrPort(address)
		cookie := jar.issue(issuedAt, client)
		require.True(t, valid(&jar, 0, client, cookie))
		require.True(t, valid(&jar, cookieLifetime, client, cookie))
		require.False(t, valid(&jar, cookieLifetime+1, client, cookie))
		require.False(t, valid(&otherJar, 0, client, cookie))
		require.False(t, valid(&jar, 0, netip.AddrPortFrom(client.Addr(), 5001), cookie))
		require.False(t, valid(&jar, 0, netip.AddrPortFrom(client.Addr().Next(), 5000), cookie))
		for bit := range 8 * len(cookie) {
			changed := cookie
			changed[bit/8] ^= 1 << (bit % 8)
			require.False(t, valid(&jar, 0, client, changed), "bit %d", bit)
		}
	}
}
