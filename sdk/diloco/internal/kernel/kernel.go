// Package kernel holds the loops that touch every weight. Each has a portable
// form and an AVX2 form, which give the same bits for finite values.
//
// Every vector is a whole number of blocks. The functions of this file check
// the lengths, since assembly does not.
package kernel

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sync/errgroup"
)

//go:generate go run -C gen . -out ../avx2_amd64.s -stubs ../avx2_amd64.go -pkg kernel

// Block is the number of values that share a scale in a codec.
const Block = 256

// The bytes that one encoded block takes.
const (
	BF16Width = 2 * Block
	Int8Width = 4 + Block
	Int4Width = 4 + Block/2
)

// loops is one implementation of the package.
type loops struct {
	outerStep                          func(dst, m []float32, deltas [][]float32, shares []float32, rate, momentum float32)
	add, order                         func(a, b []float32)
	sumSquares                         func(sums *[16]float64, x []float32)
	encodeBF16, encodeInt8, encodeInt4 func(dst []byte, x []float32)
	decodeBF16, decodeInt8, decodeInt4 func(x []float32, src []byte)
	largest                            func(x *[Block]float32, k int) [4]uint64
}

var best = fastest()

// OuterStep is Nesterov's step in one pass. With g the sum of the deltas, each
// times its share, it sets m to momentum*m + g and adds rate*(g + momentum*m)
// to dst.
func OuterStep(dst, m []float32, deltas [][]float32, shares []float32, rate, momentum float32) {
	if len(deltas) == 0 || len(shares) != len(deltas) {
		panic("kernel: a step needs deltas, and a share for each")
	}
	match(dst, len(m), Block)
	for _, d := range deltas {
		match(dst, len(d), Block)
	}
	best.outerStep(dst, m, deltas, shares, rate, momentum)
}

// Add adds x to dst.
func Add(dst, x []float32) { best.add(match(dst, len(x), Block), x) }

// SumSquares returns the squared norm of x.
func SumSquares(x []float32) float64 {
	var sums [16]float64
	best.sumSquares(&sums, match(x, len(x), Block))
	var total float64
	for _, s := range sums {
		total += s
	}
	return total
}

// SortColumns sorts each column of rows, so that rows[0] ends with the least
// values. It is Batcher's merge exchange, whose comparisons do not depend on
// the data and so run over whole rows at once.
func SortColumns(rows [][]float32) {
	n := len(rows)
	for p := 1; p < n; p *= 2 {
		for k := p; k > 0; k /= 2 {
			for j := k % p; j+k < n; j += 2 * k {
				for i := j; i < min(j+k, n-k); i++ {
					if i/(2*p) == (i+k)/(2*p) {
						best.order(match(rows[i], len(rows[i+k]), Block), rows[i+k])
					}
				}
			}
		}
	}
}

// EncodeBF16 encodes x into dst, and leaves in x what was lost.
func EncodeBF16(dst []byte, x []float32) { best.encodeBF16(dst, match(x, len(dst), BF16Width)) }

// EncodeInt8 encodes x into dst, and leaves in x what was lost.
func EncodeInt8(dst []byte, x []float32) { best.encodeInt8(dst, match(x, len(dst), Int8Width)) }

// EncodeInt4 encodes x into dst, and leaves in x what was lost.
func EncodeInt4(dst []byte, x []float32) { best.encodeInt4(dst, match(x, len(dst), Int4Width)) }

// DecodeBF16 sets x to the values in src.
func DecodeBF16(x []float32, src []byte) { best.decodeBF16(match(x, len(src), BF16Width), src) }

// DecodeInt8 sets x to the values in src.
func DecodeInt8(x []float32, src []byte) { best.decodeInt8(match(x, len(src), Int8Width), src) }

// DecodeInt4 sets x to the values in src.
func DecodeInt4(x []float32, src []byte) { best.decodeInt4(match(x, len(src), Int4Width), src) }

// Largest returns the set of positions of the k largest magnitudes in a block.
// It compares them without their last 8 bits, and a tie goes to the lower
// position. k is a power of two.
func Largest(x *[Block]float32, k int) [4]uint64 {
	if k < 1 || k >= Block || k&(k-1) != 0 {
		panic("kernel: k is not a power of two below the block's size")
	}
	return best.largest(x, k)
}

// match returns x if its blocks, at width elements each, make n elements.
func match(x []float32, n, width int) []float32 {
	if len(x)%Block != 0 || len(x)/Block*width != n {
		panic("kernel: the vectors are not equal numbers of whole blocks")
	}
	return x
}

// Bytes returns the memory of x. That is also its form in a file, because
// every supported machine is little-endian.
func Bytes[T float32 | int64](x []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(x))), len(x)*int(unsafe.Sizeof(T(0))))
}

// Threads is the most that Spread uses. Memory, not arithmetic, bounds these
// loops, and each thread costs scratch space.
func Threads() int { return min(runtime.GOMAXPROCS(0), 8) }

// Spread covers 0 to n in chunks, on several threads. Each thread calls start
// once, so that it can own scratch space, and then the function it returns.
func Spread(n, chunk int, start func() func(lo, hi int) error) error {
	var next atomic.Int64
	var threads errgroup.Group
	for range min(Threads(), (n+chunk-1)/chunk) {
		threads.Go(func() error {
			work := start()
			for {
				lo := int(next.Add(int64(chunk))) - chunk
				if lo >= n {
					return nil
				}
				if err := work(lo, min(lo+chunk, n)); err != nil {
					return err
				}
			}
		})
	}
	return threads.Wait()
}
