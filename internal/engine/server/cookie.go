package server

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"net/netip"
	"time"

	"github.com/cloudburst/cloudburst/framing"
)

// cookieLifetime is how long a cookie is valid.
const cookieLifetime = 10 * time.Second

// cookieJar makes and checks cookies: the time of issue, and a MAC over that
// time and the client's address. It keeps nothing for each client.
type cookieJar struct {
	mac    hash.Hash
	offset uint64 // hides the server's uptime
	buf    [sha256.Size]byte
}

// cookieSecret is the MAC key and the offset. Jars with the same secret take each other's cookies.
type cookieSecret [sha256.Size + 8]byte

func (s *cookieSecret) newJar() cookieJar {
	return cookieJar{mac: hmac.New(sha256.New, s[8:]), offset: binary.BigEndian.Uint64(s[:])}
}

func (j *cookieJar) issue(now time.Duration, client netip.AddrPort) (cookie framing.Cookie) {
	ip := client.Addr().As16()
	b := binary.BigEndian.AppendUint64(j.buf[:0], uint64(now)+j.offset)
	copy(cookie[:], b)
	b = binary.BigEndian.AppendUint16(append(b, ip[:]...), client.Port())
	j.mac.Reset()
	j.mac.Write(b)
	copy(cookie[8:], j.mac.Sum(j.buf[:0]))
	return cookie
}

// check returns when a cookie was issued, if it is valid for the client now.
func (j *cookieJar) check(now time.Duration, client netip.AddrPort, cookie framing.Cookie) (issued time.Duration, ok bool) {
	issued = time.Duration(binary.BigEndian.Uint64(cookie[:]) - j.offset)
	want := j.issue(issued, client)
	return issued, hmac.Equal(cookie[:], want[:]) && now-issued <= cookieLifetime
}
