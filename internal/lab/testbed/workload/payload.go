package workload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
)

// A request is a header and then the pattern from headerSize on. The header is
// rawPreface, and then, big-endian:
//
//	uint16  offset in the pattern at which the response starts
//	uint32  size of the request, with its header
//	uint32  size of the response
//
// The offset changes from call to call, so that an old response cannot pass for
// a new one.
const (
	headerSize = 12
	rawPreface = "\xcbR"
)

// ErrCorrupt means that a transport delivered a wrong byte.
var ErrCorrupt = errors.New("payload is corrupt")

var errNotARequest = errors.New("not a benchmark request")

var pattern = sync.OnceValue(func() []byte {
	p := make([]byte, MaxResponseSize+math.MaxUint16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // never fails
	return p
})

// Preload makes the pattern now, so that the first call does not pay for it.
func Preload() { pattern() }

// A request is one caller's buffers, reused from call to call.
type request struct {
	wire    []byte // the encoded request
	want    []byte // the right response
	scratch []byte
	upload  bool
}

func newRequest(l Load) *request {
	const maxRead = 256 << 10
	out, back := l.RequestSize, slices.Max(l.sizeRange())
	if l.Upload {
		out, back = max(back, headerSize), 1
	}
	r := &request{wire: bytes.Clone(pattern()[:out]), scratch: make([]byte, min(back, maxRead)), upload: l.Upload}
	copy(r.wire, rawPreface)
	return r
}

// ask prepares a call of one of the load's sizes.
func (r *request) ask(offset uint16, size int) {
	if r.upload {
		r.wire, size = r.wire[:max(size, headerSize)], 1
	}
	binary.BigEndian.PutUint16(r.wire[2:], offset)
	binary.BigEndian.PutUint32(r.wire[4:], uint32(len(r.wire)))
	binary.BigEndian.PutUint32(r.wire[8:], uint32(size))
	r.want = pattern()[offset:][:size]
}

// expect reads len(want) bytes, through scratch, and checks them.
func expect(r io.Reader, want, scratch []byte) error {
	for len(want) > 0 {
		n, err := r.Read(scratch[:min(len(scratch), len(want))])
		if !bytes.Equal(scratch[:n], want[:n]) {
			return ErrCorrupt
		}
		if want = want[n:]; err != nil && len(want) > 0 {
			if errors.Is(err, io.EOF) {
				return io.ErrUnexpectedEOF
			}
			return err
		}
	}
	return nil
}

func requestSize(header []byte) uint32 { return binary.BigEndian.Uint32(header[4:]) }

// answer reads and checks one request, and returns its response. It relies on
// the client to send nothing more until it has that response.
func answer(r io.Reader, scratch []byte) ([]byte, error) {
	n, err := io.ReadAtLeast(r, scratch, headerSize)
	if err != nil {
		return nil, err
	}
	offset := binary.BigEndian.Uint16(scratch[2:])
	length := requestSize(scratch)
	size := binary.BigEndian.Uint32(scratch[8:])
	switch {
	case string(scratch[:len(rawPreface)]) != rawPreface || length < uint32(n):
		return nil, errNotARequest
	case length > MaxRequestSize || size > MaxResponseSize:
		return nil, fmt.Errorf("a request may have %d bytes and ask for %d", MaxRequestSize, MaxResponseSize)
	case !bytes.Equal(scratch[headerSize:n], pattern()[headerSize:n]):
		return nil, ErrCorrupt
	}
	if err := expect(r, pattern()[n:length], scratch); err != nil {
		return nil, err
	}
	return pattern()[offset:][:size], nil
}

// serverScratch holds the buffers that servers read requests through.
var serverScratch = sync.Pool{New: func() any { return new([16 << 10]byte) }}

// answerPooled is answer for a server that has no buffer of its own.
func answerPooled(r io.Reader) ([]byte, error) {
	scratch := serverScratch.Get().(*[16 << 10]byte)
	defer serverScratch.Put(scratch)
	return answer(r, scratch[:])
}
