package stream

import (
	"slices"

	"github.com/cloudburst/cloudburst/fec"
	"github.com/cloudburst/cloudburst/framing"
	"github.com/cloudburst/cloudburst/internal/buffer"
)

// This file turns symbols into whole messages, for the stream and for unordered messages.

// DecoderCost is about how many bytes a decoder holds in addition to its message.
const DecoderCost = 2560

// decoder is a message that is being received.
type decoder struct {
	id         uint64
	size       int
	symbolSize int
	code       fec.Code
	fec        fec.Decoder
	data       []byte // the message, padded to whole symbols
	need       int    // the fewest further symbols that could complete it
	repaired   bool   // a repair symbol has contributed
}

func newDecoder(f *framing.Symbol, code fec.Code) decoder {
	k := framing.Symbols(f.Size, len(f.Data))
	data := buffer.Get(k * len(f.Data))
	return decoder{
		id: f.Message, size: f.Size, symbolSize: len(f.Data),
		code: code, fec: code.NewDecoder(data, len(f.Data)), data: data, need: k,
	}
}

func (d *decoder) release() {
	d.fec.Release()
	buffer.Put(d.data)
}

// decoders holds a connection's incomplete messages of one kind, in order of arrival.
type decoders []decoder

// find returns a message's decoder, or nil. It searches from the newest, which is the
// likeliest. The pointer is valid until the list changes.
func (ds decoders) find(id uint64) *decoder {
	for i := len(ds) - 1; i >= 0; i-- {
		if ds[i].id == id {
			return &ds[i]
		}
	}
	return nil
}

// bytes returns the total size of the messages whose IDs are below end.
func (ds decoders) bytes(end uint64) (n int) {
	for i := range ds {
		if ds[i].id < end {
			n += ds[i].size
		}
	}
	return n
}

// drop releases the decoders whose IDs are in [start, end).
func (ds *decoders) drop(start, end uint64) {
	*ds = slices.DeleteFunc(*ds, func(d decoder) bool {
		if d.id < start || d.id >= end {
			return false
		}
		d.release()
		return true
	})
}

// appendNeeds lists how many more symbols each message needs, for a STOP.
func (ds decoders) appendNeeds(needs []framing.Need) []framing.Need {
	for i := range ds {
		needs = append(needs, framing.Need{Message: ds[i].id, Symbols: uint8(ds[i].need)})
	}
	return needs
}

// onSymbol decodes a symbol, and reports whether its message needs more. Every symbol is
// answered with a STOP, since a needless one may mean that the last STOP was lost.
func (c *Conn) onSymbol(f *framing.Symbol) (incomplete bool) {
	c.queueStop()
	ds, d := c.decoderFor(f)
	if d == nil {
		return false
	}
	need := d.fec.Add(f.Index, f.Data)
	d.repaired = d.repaired || need < d.need && f.Index >= uint32(len(d.data)/d.symbolSize)
	if d.need = need; need > 0 {
		return true
	}
	message, repaired := d.data[:d.size], d.repaired
	d.data = nil // The buffer outlives the decoder.
	ds.drop(f.Message, f.Message+1)
	if f.Unordered {
		c.onUnorderedMessage(f.Message, message, repaired)
	} else {
		c.onStreamMessage(f.Message, message, repaired)
	}
	c.updateBudget()
	return false
}

// decoderFor returns the decoder that takes a symbol, and the list that holds it. It starts
// one for a new message if there is room. The decoder is nil if the symbol is of no use.
func (c *Conn) decoderFor(f *framing.Symbol) (ds *decoders, d *decoder) {
	switch {
	case c.closed:
		return nil, nil
	case f.Unordered && c.unordered.see(f.Message) && !c.in.fin:
		ds = &c.unordered.decoders
	case !f.Unordered && !c.in.stream.Has(f.Message):
		ds = &c.in.decoders
	default:
		return nil, nil // The message has been delivered, or its sender has given it up.
	}
	d = ds.find(f.Message)
	code, known := fec.ByID(f.Code)
	switch {
	case !known || d != nil && (f.Size != d.size || f.Code != d.code.ID()):
		c.env.Malformed++
		return nil, nil
	case d == nil && c.admit(f.Unordered, f.Message, f.Size):
		*ds = append(*ds, newDecoder(f, code))
		d = &(*ds)[len(*ds)-1]
		c.updateBudget()
	case d == nil || len(f.Data) > d.symbolSize:
		return nil, nil // There is no room, or the symbol is from before the MTU fell.
	case len(f.Data) < d.symbolSize:
		d.release() // The MTU has fallen, and the sender has cut the message again (§7).
		*d = newDecoder(f, code)
	}
	return ds, d
}

// admit reports whether there is room for a new message. The sender tries a refused one
// again, with backoff.
func (c *Conn) admit(isUnordered bool, id uint64, size int) bool {
	if isUnordered && c.makeRoom(id, size) || !isUnordered && c.streamHasRoom(id, size) {
		return true
	}
	c.env.Refused++
	c.in.refused = true
	return false
}

func (c *Conn) countMessage(size int, repaired bool) {
	c.traffic.MessagesReceived++
	c.traffic.BytesReceived += uint64(size)
	if repaired {
		c.traffic.MessagesRepaired++
	}
}
