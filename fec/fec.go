// Package fec provides the rateless erasure codes that CloudBurst sends.
//
// A message is cut into k equal parts. A code turns these into as many symbols
// as the sender likes, each the size of a part and named by a 32-bit index, and
// a decoder rebuilds the message from any k or slightly more of them.
//
// Most programs need this package only to name a code in a configuration.
// The file docs/codes.md specifies both codes.
package fec

import "fmt"

const (
	// MaxSymbols is the largest number of parts in a message.
	MaxSymbols = 128

	// MaxDegree is the largest degree of an [LT] code.
	MaxDegree = 128
)

// A Code is a rateless erasure code. Codes are immutable, comparable and safe
// for concurrent use. Only this package implements the interface.
type Code interface {
	// ID names the code on the wire: 0 is the default code, and 1 to
	// MaxDegree is the LT code of that degree.
	ID() byte

	// String names the code for people.
	String() string

	// Systematic reports whether symbols 0 to k-1 are the parts themselves.
	Systematic() bool

	// Encode writes symbols first, first+1, ... to dst; indexes wrap around.
	// The slices in dst must all have the symbol size and overlap nothing.
	// Encode panics unless message is 1 to MaxSymbols whole symbols long.
	Encode(dst [][]byte, message []byte, first uint32)

	// NewDecoder returns a decoder that works in message, whose content is
	// arbitrary until decoding ends. The caller keeps ownership of it.
	// NewDecoder panics unless message is 1 to MaxSymbols whole symbols long.
	NewDecoder(message []byte, symbolSize int) Decoder

	sealed()
}

// A Decoder rebuilds one message. It is not safe for concurrent use.
type Decoder interface {
	// Add copies a symbol and returns the fewest further symbols that could
	// complete the message, or 0 once it is whole. Duplicates, symbols of the
	// wrong length and symbols after the end are ignored. Add cannot detect
	// a symbol with wrong content, which spoils the message.
	Add(index uint32, symbol []byte) (need int)

	// Release recycles the decoder, which must not be used again.
	Release()
}

// ByID returns the code with the given wire name, if there is one.
func ByID(id byte) (Code, bool) {
	switch {
	case id == 0:
		return Default(), true
	case id <= MaxDegree:
		return LT(int(id)), true
	}
	return nil, false
}

// commonSize returns the length of the symbols, of which there is at least one.
func commonSize(symbols [][]byte) int {
	size := len(symbols[0])
	for _, s := range symbols[1:] {
		if len(s) != size {
			panic(fmt.Sprintf("fec: symbols of %d and %d bytes in one call", size, len(s)))
		}
	}
	return size
}
