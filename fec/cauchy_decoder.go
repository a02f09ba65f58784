package fec

import (
	"slices"
	"sync"
)

// A cauchyDecoder keeps each repair in the place of a missing part, so it needs
// no buffer of its own. It does no arithmetic until every place is taken.
type cauchyDecoder struct {
	message parts
	known   partSet            // places that hold their own part
	parked  partSet            // places that hold a repair
	rows    [MaxSymbols]uint32 // the row of the repair in each parked place
}

var cauchyDecoders = sync.Pool{New: func() any { return new(cauchyDecoder) }}

func (cauchyCode) NewDecoder(message []byte, symbolSize int) Decoder {
	p := cut(message, symbolSize)
	d := cauchyDecoders.Get().(*cauchyDecoder)
	d.message, d.known, d.parked = p, partSet{}, partSet{}
	return d
}

func (d *cauchyDecoder) Release() {
	d.message = parts{}
	cauchyDecoders.Put(d)
}

// free returns the places that hold nothing.
func (d *cauchyDecoder) free() partSet { return below(d.message.k).xor(d.known).xor(d.parked) }

func (d *cauchyDecoder) Add(index uint32, symbol []byte) int {
	if d.free().empty() || len(symbol) != d.message.size {
		return d.free().len()
	}
	switch k := uint32(d.message.k); {
	case k == 1:
		d.addPart(0, symbol)
	case index < k:
		d.addPart(int(index), symbol)
	default:
		d.addRepair(index-k, symbol)
	}
	if d.free().empty() && !d.parked.empty() {
		d.solve()
	}
	return d.free().len()
}

func (d *cauchyDecoder) addPart(i int, symbol []byte) {
	if d.known.has(i) {
		return
	}
	if d.parked.has(i) {
		d.park(d.rows[i], d.message.at(i))
		d.parked.flip(i)
	}
	copy(d.message.at(i), symbol)
	d.known.flip(i)
}

func (d *cauchyDecoder) addRepair(row uint32, symbol []byte) {
	for i := range d.parked.all {
		if d.rows[i] == row {
			return
		}
	}
	d.park(row, symbol)
}

// park copies a repair to the first free place. Parts tend to arrive in order,
// so the first missing part is the likeliest to be lost, and the repair seldom has to move.
func (d *cauchyDecoder) park(row uint32, symbol []byte) {
	i := d.free().first()
	copy(d.message.at(i), symbol)
	d.rows[i] = row
	d.parked.flip(i)
}

// A system is the square system of equations for the missing parts. Equation i
// is the repair in places[i], and unknown i is the part that belongs there.
type system struct {
	places []int
	matrix [MaxSymbols][MaxSymbols]byte
}

var systems = sync.Pool{New: func() any { return new(system) }}

// solve replaces the repairs with the missing parts. If the repairs are not
// independent, it frees the places of the useless ones instead.
func (d *cauchyDecoder) solve() {
	s := systems.Get().(*system)
	defer systems.Put(s)

	d.setUp(s)
	if rank := d.factor(s); rank < len(s.places) {
		for _, place := range s.places[rank:] {
			d.parked.flip(place)
		}
		return
	}
	for j := range d.known.all { // Subtracting the known parts leaves what the missing ones contribute.
		for _, place := range s.places {
			addScaled(d.message.at(place), coefficient(d.rows[place], j), d.message.at(j))
		}
	}
	d.substitute(s)
	d.known, d.parked = below(d.message.k), partSet{}
}

func (d *cauchyDecoder) setUp(s *system) {
	s.places = s.places[:0]
	for place := range d.parked.all {
		s.places = append(s.places, place)
	}
	for i, place := range s.places {
		for j, part := range s.places {
			s.matrix[i][j] = coefficient(d.rows[place], part)
		}
	}
}

// factor overwrites the matrix with its LU decomposition and returns its rank.
// It reorders the repairs so that the independent ones come first.
func (d *cauchyDecoder) factor(s *system) (rank int) {
	m := len(s.places)
	for column := range m {
		i := rank
		for i < m && s.matrix[i][column] == 0 {
			i++
		}
		if i == m {
			continue
		}
		if i != rank { // only with pseudo-random rows
			a, b := s.places[i], s.places[rank]
			d.rows[a], d.rows[b] = d.rows[b], d.rows[a]
			swap(d.message.at(a), d.message.at(b))
			s.matrix[i], s.matrix[rank] = s.matrix[rank], s.matrix[i]
		}
		pivot := s.matrix[rank][:m]
		rank++
		for i := rank; i < m; i++ {
			// Up to this column, an equation holds the factors found so far.
			equation := s.matrix[i][:m]
			equation[column] = div(equation[column], pivot[column])
			addScaled(equation[column+1:], equation[column], pivot[column+1:])
		}
	}
	return rank
}

// swap exchanges the contents of two distinct slices of equal length.
func swap(a, b []byte) {
	add(a, b)
	add(b, a)
	add(a, b)
}

// substitute solves the factored system in place, forwards and then backwards.
func (d *cauchyDecoder) substitute(s *system) {
	for i, place := range s.places {
		symbol := d.message.at(place)
		for j, c := range s.matrix[i][:i] {
			addScaled(symbol, c, d.message.at(s.places[j]))
		}
	}
	for i, place := range slices.Backward(s.places) {
		symbol, equation := d.message.at(place), &s.matrix[i]
		for j := i + 1; j < len(s.places); j++ {
			addScaled(symbol, equation[j], d.message.at(s.places[j]))
		}
		setScaled(symbol, div(1, equation[i]), symbol)
	}
}
