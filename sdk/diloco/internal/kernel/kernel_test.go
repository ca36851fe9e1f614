package kernel

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
)

// awkward returns blocks of every magnitude, from subnormal to huge, with
// zeros of both signs and values halfway between two levels.
func awkward(seed uint64) []float32 {
	random := rand.New(rand.NewPCG(seed, 0))
	x := make([]float32, 240*Block)
	for i := range x {
		v := random.NormFloat64()
		switch block := i / Block; {
		case block%3 == 0:
			v = float64(random.IntN(29)-14) / 2
		case random.IntN(8) == 0:
			v = math.Copysign(0, v)
		}
		x[i] = float32(math.Ldexp(v, i/Block-155))
	}
	return x
}

// amd64Bits holds every processor to the same results.
var amd64Bits = map[string]uint32{
	"add and order":  0xe87e2e30,
	"bf16":           0xd162904a,
	"int4":           0x38c5820b,
	"int8":           0xe0058b74,
	"largest":        0x71df7d1c,
	"outer step":     0xcde7592e,
	"sum of squares": 0xfe3274e2,
}

func TestFastLoopsGiveThePortableBits(t *testing.T) {
	coding := func(width int, encode func([]byte, []float32), decode func([]float32, []byte)) []byte {
		x := awkward(1)
		records, decoded := make([]byte, len(x)/Block*width), make([]float32, len(x))
		encode(records, x)
		decode(decoded, records)
		return slices.Concat(records, Bytes(x), Bytes(decoded))
	}
	for name, result := range map[string]func(loops) []byte{
		"outer step": func(l loops) (all []byte) {
			w, m := awkward(1), awkward(2)
			deltas, shares := [][]float32{awkward(3), awkward(4), awkward(5)}, []float32{0.1, 0.7, 0.2}
			for n := 1; n <= len(deltas); n++ {
				l.outerStep(w, m, deltas[:n], shares[:n], 0.7, 0.9)
				all = slices.Concat(all, Bytes(w), Bytes(m))
			}
			return all
		},
		"add and order": func(l loops) []byte {
			a, b := awkward(1), awkward(2)
			l.order(a, b)
			l.add(a, awkward(3))
			return slices.Concat(Bytes(a), Bytes(b))
		},
		"sum of squares": func(l loops) []byte {
			var sums [16]float64
			l.sumSquares(&sums, awkward(1))
			return fmt.Appendf(nil, "%x", sums)
		},
		"largest": func(l loops) (all []byte) {
			for block := range slices.Chunk(append(awkward(1), make([]float32, Block)...), Block) {
				for k := 1; k < Block; k *= 2 {
					all = fmt.Append(all, l.largest((*[Block]float32)(block), k))
				}
			}
			return all
		},
		"bf16": func(l loops) []byte { return coding(BF16Width, l.encodeBF16, l.decodeBF16) },
		"int8": func(l loops) []byte { return coding(Int8Width, l.encodeInt8, l.decodeInt8) },
		"int4": func(l loops) []byte { return coding(Int4Width, l.encodeInt4, l.decodeInt4) },
	} {
		if !bytes.Equal(result(best), result(portable)) {
			t.Errorf("%s differs", name)
		}
		if got := crc32.ChecksumIEEE(result(best)); got != amd64Bits[name] {
			t.Errorf("%s gives bits with the checksum %#x, and %#x on amd64", name, got, amd64Bits[name])
		}
	}
}

func TestOuterStepIsNesterovs(t *testing.T) {
	filled := func(v float32) []float32 { return slices.Repeat([]float32{v}, Block) }
	w, m := filled(0), filled(0)
	for _, c := range []struct{ g, adds float32 }{{0.5, 0.085}, {0.1, 0.0415}} {
		before := w[Block-1]
		OuterStep(w, m, [][]float32{filled(c.g - 0.75), filled(c.g + 0.25)}, []float32{0.25, 0.75}, 0.1, 0.7)
		if got := w[Block-1] - before; math.Abs(float64(got-c.adds)) > 1e-7 {
			t.Errorf("a mean delta of %v added %v, want %v", c.g, got, c.adds)
		}
	}
}

func TestSortColumnsSortsAnyNumberOfRows(t *testing.T) {
	for n := 1; n <= 40; n++ {
		rows := make([][]float32, n)
		for i := range rows {
			for _, v := range rand.New(rand.NewPCG(uint64(n), uint64(i))).Perm(Block) {
				rows[i] = append(rows[i], float32(v))
			}
		}
		columns := func() (all [Block][]float32) {
			for _, row := range rows {
				for j, v := range row {
					all[j] = append(all[j], v)
				}
			}
			return all
		}
		before := columns()
		SortColumns(rows)
		for j, got := range columns() {
			if slices.Sort(before[j]); !slices.Equal(got, before[j]) {
				t.Fatalf("of %d rows, column %d is %v, want %v", n, j, got, before[j])
			}
		}
	}
}

func TestMismatchedLengthsNeverReachAssembly(t *testing.T) {
	one, two := make([]float32, Block), make([]float32, 2*Block)
	for name, call := range map[string]func(){
		"a short delta":    func() { OuterStep(two, two, [][]float32{one}, []float32{1}, 1, 1) },
		"no delta":         func() { OuterStep(one, one, nil, nil, 1, 1) },
		"part of a block":  func() { Add(one[:8], one[:8]) },
		"too few records":  func() { DecodeInt4(two, make([]byte, Int4Width)) },
		"too little space": func() { EncodeInt8(make([]byte, Block), one) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("it was let through")
				}
			}()
			call()
		})
	}
}

func TestSpreadCoversEachElementOnceAndReportsFailure(t *testing.T) {
	visits, broken := make([]atomic.Int32, 1000), errors.New("broken")
	err := Spread(len(visits), 64, func() func(lo, hi int) error {
		return func(lo, hi int) error {
			for i := lo; i < hi; i++ {
				visits[i].Add(1)
			}
			if hi == len(visits) {
				return broken
			}
			return nil
		}
	})
	if !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
	for i := range visits {
		if n := visits[i].Load(); n != 1 {
			t.Fatalf("element %d was visited %d times", i, n)
		}
	}
}
