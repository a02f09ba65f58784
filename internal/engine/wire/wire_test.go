package wire_test

import (
	"encoding/hex"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/engine/wire"
)

// frame gives all kinds one shape.
type frame interface{ Append([]byte) []byte }

type (
	marks   []wire.Mark
	backlog int
)

func (m marks) Append(b []byte) []byte   { return wire.AppendMarks(b, m) }
func (n backlog) Append(b []byte) []byte { return wire.AppendBacklog(b, int(n)) }

// parse returns the first frame in b, or nil if it is not a valid optional one.
func parse(b []byte) frame {
	var sc framing.Scanner
	if sc.Reset(b); !sc.ScanAll() {
		return nil
	}
	switch sc.Kind {
	case wire.KindAnnounce:
		if a := new(wire.Announce); a.Parse(sc.Optional) {
			return *a
		}
	case wire.KindAddress:
		if a := new(wire.Address); a.Parse(sc.Optional) {
			return *a
		}
	case wire.KindMarks:
		if m, ok := wire.ParseMarks([]wire.Mark{}, sc.Optional); ok {
			return marks(m)
		}
	case wire.KindCredit:
		if a := new(wire.Credit); a.Parse(sc.Optional) {
			return *a
		}
	case wire.KindBacklog:
		if n, ok := wire.ParseBacklog(sc.Optional); ok {
			return backlog(n)
		}
	case wire.KindPiece:
		if p := new(wire.Piece); p.Parse(sc.Optional) {
			return p
		}
	}
	return nil
}

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	require.NoError(t, err)
	return b
}

var golden = map[string]frame{
	"80 01 0f":               wire.Announce{Features: wire.Marks | wire.Credits | wire.Bundles | wire.Direct},
	"80 07 08 0fa0 c0000207": wire.Announce{Features: wire.Direct, Direct: netip.MustParseAddrPort("192.0.2.7:4000")},
	"80 13 04 01bb 20010db8000000000000000000000001": wire.Announce{
		Features: wire.Bundles, Direct: netip.MustParseAddrPort("[2001:db8::1]:443"),
	},
	"81 06 020102 9f0000":                            marks{{Path: 2, Count: 258}, {Path: 31, Plain: true}},
	"82 03 05 dc0b":                                  wire.Credit{Serial: 5, Bytes: 1500},
	"82 06 01 ffffffff03":                            wire.Credit{Serial: 1, Bytes: wire.Unlimited},
	"85 07 00 0fa0 c0000207":                         wire.Address{Addr: netip.MustParseAddrPort("192.0.2.7:4000")},
	"85 13 01 01bb 20010db8000000000000000000000001": wire.Address{Addr: netip.MustParseAddrPort("[2001:db8::1]:443"), Closing: true},
	"83 02 ac02":                                     backlog(300),
	"84 08 07 8020 68656c6c6f":                       &wire.Piece{Conn: 7, Offset: 4096, Data: []byte("hello")},
}

func TestGoldenFrames(t *testing.T) {
	for text, f := range golden {
		assert.Equal(t, unhex(t, text), f.Append(nil))
		assert.Equal(t, f, parse(unhex(t, text)))
	}
}

func TestInvalidFrames(t *testing.T) {
	for name, text := range map[string]string{
		"announce without features":       "80 00",
		"announce with half a port":       "80 02 0f 01",
		"announce with port 0":            "80 07 0f 0000 c0000207",
		"announce with a short address":   "80 06 0f 0fa0 c00002",
		"empty address":                   "85 00",
		"address without an IP":           "85 03 00 0fa0",
		"address with port 0":             "85 07 01 0000 c0000207",
		"half a mark":                     "81 02 0000",
		"more marks than paths":           "81 63" + strings.Repeat("000000", framing.MaxPaths+1),
		"credit without bytes":            "82 01 05",
		"credit beyond the greatest":      "82 06 01 8080808004",
		"backlog without bytes":           "83 00",
		"backlog beyond the greatest":     "83 05 8080808004",
		"piece without data":              "84 02 07 00",
		"piece of the bundles' own":       "84 0b ffffffffffffffff3f 00 61",
		"piece whose offset would wrap":   "84 0b 07 808080808080808040 61",
		"piece that is longer than given": "84 04 07 00 61",
	} {
		assert.Nil(t, parse(unhex(t, text)), name)
	}
}

func TestHugeBacklogIsCapped(t *testing.T) {
	assert.Equal(t, backlog(wire.Unlimited), parse(backlog(math.MaxInt).Append(nil)))
}

func TestFramesSurviveARoundTrip(t *testing.T) {
	mark := rapid.Custom(func(t *rapid.T) wire.Mark {
		return wire.Mark{
			Path:  rapid.Uint8Max(framing.MaxPaths-1).Draw(t, "path"),
			Plain: rapid.Bool().Draw(t, "plain"), Count: rapid.Uint16().Draw(t, "count"),
		}
	})
	number, bytes := rapid.Uint64Max(wire.BundleConn-1), rapid.IntRange(0, wire.Unlimited)
	rapid.Check(t, func(t *rapid.T) {
		announce := wire.Announce{Features: wire.Features(rapid.Uint64Max(127).Draw(t, "features"))}
		size := rapid.SampledFrom([]int{0, 4, 16}).Draw(t, "address size")
		if ip, ok := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address")); ok {
			announce.Direct = netip.AddrPortFrom(ip.Unmap(), rapid.Uint16Min(1).Draw(t, "port"))
		}
		piece := &wire.Piece{
			Conn: number.Draw(t, "conn"), Offset: number.Draw(t, "offset"),
			Data: make([]byte, rapid.IntRange(1, wire.MaxPiece).Draw(t, "size")),
		}
		for _, f := range []frame{
			announce, piece, backlog(bytes.Draw(t, "backlog")),
			marks(rapid.SliceOfN(mark, 1, framing.MaxPaths).Draw(t, "marks")),
			wire.Credit{Serial: number.Draw(t, "serial"), Bytes: bytes.Draw(t, "credit")},
		} {
			require.Equal(t, f, parse(f.Append(nil)))
		}
		require.LessOrEqual(t, len(announce.Append(nil)), wire.MaxAnnounceSize)
		require.LessOrEqual(t, len(piece.Append(nil)), len(piece.Data)+wire.PieceOverhead)
	})
}

func FuzzFrame(f *testing.F) {
	for text := range golden {
		f.Add(unhex(f, text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if first := parse(b); first != nil {
			again := first.Append(nil)
			require.Equal(t, first, parse(again))
			require.LessOrEqual(t, len(again), len(b))
		}
	})
}
