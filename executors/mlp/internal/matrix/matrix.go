// Package matrix is the arithmetic in which a small network spends its time:
// matrix products and AdamW. It uses one thread, since a worker's other cores
// are for its other tasks.
package matrix

import "slices"

//go:generate go run -C gen . -out ../avx2_amd64.s -stubs ../avx2_amd64.go -pkg matrix

// A product is computed in tiles of this size, each summed in registers.
const (
	tileRows = 6
	tileCols = 16
)

// loops is one implementation of the inner loops.
type loops struct {
	// tile sets a tile of c to the product of as many rows of a and a panel,
	// which is tileCols wide. The integers are strides.
	tile func(c []float32, cRow int, a []float32, aRow, aCol int, panel []float32)
	// adamW takes a multiple of 8 weights.
	adamW func(w, grad, mean, square []float32, k *[8]float32)
}

var (
	portable = loops{tile, adamW}
	best     = fastest()
)

// A Matrix is a view of Data.
type Matrix struct {
	Data       []float32
	Rows, Cols int
	row, col   int // strides
}

// Of views data row by row.
func Of(data []float32, rows, cols int) Matrix {
	return Matrix{data[:rows*cols], rows, cols, cols, 1}
}

// Resized returns a row-major matrix of unspecified content, in m's memory if
// that is large enough.
func (m Matrix) Resized(rows, cols int) Matrix {
	return Of(slices.Grow(m.Data[:0], rows*cols), rows, cols)
}

// T returns the transpose, without copying.
func (m Matrix) T() Matrix { return Matrix{m.Data, m.Cols, m.Rows, m.col, m.row} }

// Row returns a row of a row-major matrix.
func (m Matrix) Row(i int) []float32 { return m.Data[i*m.row:][:m.Cols] }

// A Multiplier is scratch space for products. Its zero value is ready.
type Multiplier struct{ panel, edge Matrix }

// Mul sets c, which is row-major, to a times b. It copies b, panel by panel,
// and reads a where it lies, so a should be the larger.
func (s *Multiplier) Mul(c, a, b Matrix) { s.mul(best, c, a, b) }

func (s *Multiplier) mul(with loops, c, a, b Matrix) {
	if a.Cols != b.Rows || c.Rows != a.Rows || c.Cols != b.Cols || c.col != 1 || a.Cols == 0 {
		panic("matrix: the shapes do not make a product")
	}
	s.panel = s.panel.Resized(b.Rows, tileCols)
	for j := 0; j < b.Cols; j += tileCols {
		width := min(tileCols, b.Cols-j)
		s.pack(b, j, width)
		if width == tileCols {
			s.strip(with, c.Data[j:], c.row, a)
			continue
		}
		s.edge = s.edge.Resized(c.Rows, tileCols)
		s.strip(with, s.edge.Data, tileCols, a)
		for i := range c.Rows {
			copy(c.Row(i)[j:], s.edge.Row(i))
		}
	}
}

// pack copies columns of b to the panel.
func (s *Multiplier) pack(b Matrix, from, width int) {
	panel := s.panel.Data
	if width < tileCols {
		clear(panel)
	}
	if b.col == 1 {
		for i := range b.Rows {
			copy(panel[i*tileCols:], b.Data[i*b.row+from:][:width])
		}
		return
	}
	// b is a transpose, so its columns are runs of memory.
	column := func(j int) []float32 { return b.Data[(from+j)*b.col:][:b.Rows] }
	j := 0
	for ; j+4 <= width; j += 4 {
		c0, c1, c2, c3 := column(j), column(j+1), column(j+2), column(j+3)
		for i := range c0 {
			*(*[4]float32)(panel[i*tileCols+j:]) = [4]float32{c0[i], c1[i], c2[i], c3[i]}
		}
	}
	for ; j < width; j++ {
		for i, v := range column(j) {
			panel[i*tileCols+j] = v
		}
	}
}

// strip sets tileCols columns of c to a times the panel.
func (s *Multiplier) strip(with loops, c []float32, cRow int, a Matrix) {
	if a.Rows < tileRows {
		for i := range a.Rows { // with strides of 0, a tile is one row
			with.tile(c[i*cRow:], 0, a.Data[i*a.row:], 0, a.col, s.panel.Data)
		}
		return
	}
	for i := 0; i < a.Rows; i += tileRows {
		i := min(i, a.Rows-tileRows) // the last tile overlaps the one before
		with.tile(c[i*cRow:], cRow, a.Data[i*a.row:], a.row, a.col, s.panel.Data)
	}
}

// tile works in parts of 3 by 4, whose sums fit in scalar registers.
func tile(c []float32, cRow int, a []float32, aRow, aCol int, panel []float32) {
	for i := 0; i < tileRows; i += 3 {
		for j := 0; j < tileCols; j += 4 {
			var x0, x1, x2, x3, y0, y1, y2, y3, z0, z1, z2, z3 float32
			for k, at := j, i*aRow; k < len(panel); k, at = k+tileCols, at+aCol {
				b, x, y, z := (*[4]float32)(panel[k:]), a[at], a[at+aRow], a[at+2*aRow]
				x0, x1, x2, x3 = x0+x*b[0], x1+x*b[1], x2+x*b[2], x3+x*b[3]
				y0, y1, y2, y3 = y0+y*b[0], y1+y*b[1], y2+y*b[2], y3+y*b[3]
				z0, z1, z2, z3 = z0+z*b[0], z1+z*b[1], z2+z*b[2], z3+z*b[3]
			}
			for r, sums := range [3][4]float32{{x0, x1, x2, x3}, {y0, y1, y2, y3}, {z0, z1, z2, z3}} {
				*(*[4]float32)(c[(i+r)*cRow+j:]) = sums
			}
		}
	}
}
