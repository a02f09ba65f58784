package wireshark

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// session returns a session packet with these frames.
func session(frames []byte) []byte {
	packet := append((&framing.Header{Type: framing.TypeSession}).Append(nil), frames...)
	framing.Seal(packet)
	return packet
}

// optionalFrames returns one of each, and an unknown one before a plain frame.
func optionalFrames() []byte {
	frames := wire.Announce{Features: wire.Marks | wire.Direct, Direct: netip.MustParseAddrPort("192.0.2.1:7001")}.Append(nil)
	frames = wire.Announce{Features: wire.Credits | wire.Migration | wire.DelayedAcks, Direct: netip.MustParseAddrPort("[2001:db8::1]:7002")}.Append(frames)
	frames = wire.Address{Addr: netip.MustParseAddrPort("192.0.2.3:7003")}.Append(frames)
	frames = wire.Address{Addr: netip.MustParseAddrPort("[2001:db8::4]:7004"), Closing: true}.Append(frames)
	frames = wire.AppendMarks(frames, []wire.Mark{{Path: 31, Plain: true, Count: 300}, {Path: 2}})
	frames = wire.AppendBacklog(wire.Credit{Serial: 7, Bytes: 20_000}.Append(frames), 93_000)
	return framing.Gone{Conn: 9}.Append(append(frames, 0xff, 2, 'h', 'i'))
}

func TestOptionalFrames(t *testing.T) {
	t.Parallel()
	const meaning = `frame=128,128,133,133,129,130,131,255,4 announce.marks=1,0 announce.allowances=0,1 announce.bundles=0,0
		announce.direct=1,0 announce.port=7001,7002 announce.ipv4=192.0.2.1 announce.ipv6=2001:db8::1 mark.slot=31,2
		announce.migration=0,1 announce.delayedacks=0,1 address.closing=0,1 address.port=7003,7004
		address.ipv4=192.0.2.3 address.ipv6=2001:db8::4
		mark.plain=1,0 mark.count=300,0 allowance.serial=7 allowance.bytes=20000 backlog=93000 optional=6869 conn=9 malformed=`
	got := dissect(t, captureOf(t, [][]byte{session(optionalFrames())}), fieldsOf(meaning))
	got[0].assertMeans(t, meaning)
}

func TestBundleIsShownOnceWhenComplete(t *testing.T) {
	t.Parallel()
	data := bytes.Repeat([]byte("piece"), 30)
	content := (&wire.Piece{Conn: 4, Offset: 1000, Data: data}).Append((&framing.Stop{Conn: 3, Serial: 1}).Append(nil))
	padded := append(bytes.Clone(content), bytes.Repeat([]byte{0xee}, 64)...)
	symbol := func(number uint64, index uint32, data []byte) []byte {
		s := framing.Symbol{Conn: wire.BundleConn, Unordered: true, Message: number, Size: len(content), Index: index, Data: data}
		return session(s.Append(nil))
	}
	capture := captureOf(t, [][]byte{
		symbol(0, 2, padded[128:192]),
		symbol(0, 3, make([]byte, 64)), // a repair
		symbol(0, 0, padded[:64]),
		symbol(0, 0, padded[:64]),
		symbol(0, 1, padded[64:128]),
		symbol(0, 1, padded[64:128]),
		symbol(1, 5, content), // any symbol of a single part is that part
	})

	inside := " frame=6,3,132 piece.offset=1000 malformed= piece.data=" + hex.EncodeToString(data)
	for _, passes := range [][]string{nil, {"-2"}} {
		got := dissect(t, capture, fieldsOf("bundle="+inside), passes...)
		require.Len(t, got, 7)
		got[4].assertMeans(t, "bundle=0"+inside)
		got[6].assertMeans(t, "bundle=1"+inside)
		for _, i := range []int{0, 1, 2, 3, 5} {
			assert.NotContains(t, got[i], "bundle", i)
		}
	}
}
