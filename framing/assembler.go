package framing

import (
	"cmp"
	"slices"

	"github.com/cloudburst/cloudburst/internal/buffer"
	"github.com/cloudburst/cloudburst/internal/ring"
)

// smallMessage is the size up to which a message is copied onto the one before
// it. Otherwise tiny messages would hold far more memory than they count for.
const smallMessage = 1024

// Assembler puts decoded messages back in order and reads them as a stream.
// The zero value starts at offset 0. The caller bounds what it adds.
type Assembler struct {
	early    []earlyMessage // messages beyond a gap, sorted by offset
	ready    ring.Queue[[]byte]
	skip     int // bytes of the first ready message that have been read
	read     uint64
	received uint64
	buffered int
}

type earlyMessage struct {
	offset uint64
	data   []byte
}

func (a *Assembler) find(offset uint64) (int, bool) {
	return slices.BinarySearchFunc(a.early, offset, func(p earlyMessage, offset uint64) int {
		return cmp.Compare(p.offset, offset)
	})
}

// Has reports whether the message at offset has been added.
func (a *Assembler) Has(offset uint64) bool {
	if offset < a.received {
		return true
	}
	_, found := a.find(offset)
	return found
}

// Add takes over a message and its storage. It discards one that starts inside
// another, which no correct sender makes.
func (a *Assembler) Add(offset uint64, message []byte) {
	if a.Has(offset) {
		return
	}
	i, _ := a.find(offset)
	a.early = slices.Insert(a.early, i, earlyMessage{offset, message})
	a.buffered += len(message)
	for i = 0; i < len(a.early) && a.early[i].offset <= a.received; i++ {
		if p := a.early[i]; p.offset == a.received {
			a.push(p.data)
		} else {
			a.buffered -= len(p.data)
		}
	}
	a.early = slices.Delete(a.early, 0, i)
}

func (a *Assembler) push(message []byte) {
	a.received += uint64(len(message))
	if n := a.ready.Len(); n > 0 && len(message) <= smallMessage {
		last := a.ready.At(n - 1)
		if size := len(*last) + len(message); size <= max(cap(*last), 4*smallMessage) {
			*last = append(buffer.Grow(*last, size), message...)
			buffer.Put(message)
			return
		}
	}
	a.ready.Push(message)
}

// Take moves the next bytes of the stream to p and returns their number.
func (a *Assembler) Take(p []byte) (n int) {
	for n < len(p) && a.ready.Len() > 0 {
		first := *a.ready.At(0)
		copied := copy(p[n:], first[a.skip:])
		n += copied
		if a.skip += copied; a.skip == len(first) {
			buffer.Put(a.ready.Pop())
			a.skip = 0
		}
	}
	a.read += uint64(n)
	a.buffered -= n
	return n
}

// Taken returns the bytes that Take has handed out.
func (a *Assembler) Taken() uint64 { return a.read }

// Received returns the length of the stream up to its first gap.
func (a *Assembler) Received() uint64 { return a.received }

// Buffered returns the bytes held, those beyond a gap included.
func (a *Assembler) Buffered() int { return a.buffered }

// Early returns the number of messages beyond a gap.
func (a *Assembler) Early() int { return len(a.early) }

// AppendNeeds lists the messages beyond a gap as decoded.
func (a *Assembler) AppendNeeds(needs []Need) []Need {
	for _, p := range a.early {
		needs = append(needs, Need{Message: p.offset})
	}
	return needs
}

// Discard drops all that is buffered. Received stays as it is.
func (a *Assembler) Discard() { *a = Assembler{read: a.received, received: a.received} }
