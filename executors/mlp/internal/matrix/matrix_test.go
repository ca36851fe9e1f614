package matrix

import (
	"math"
	"math/rand/v2"
	"testing"
)

var implementations = map[string]loops{"portable": portable, "fastest": best}

// whole returns small whole numbers, whose products and sums are exact.
func whole(random *rand.Rand, rows, cols int, transposed bool) Matrix {
	if transposed {
		return whole(random, cols, rows, false).T()
	}
	m := Matrix{}.Resized(rows, cols)
	for i := range m.Data {
		m.Data[i] = float32(random.IntN(19) - 9)
	}
	return m
}

func TestProductIsRightForAnyShapeAndTransposition(t *testing.T) {
	for name, with := range implementations {
		var s Multiplier
		random := rand.New(rand.NewPCG(1, 1))
		for range 500 {
			rows, inner, cols := 1+random.IntN(20), 1+random.IntN(20), 1+random.IntN(50)
			a, b := whole(random, rows, inner, random.IntN(2) == 0), whole(random, inner, cols, random.IntN(2) == 0)
			c := whole(random, rows, cols, false)
			s.mul(with, c, a, b)
			for at, got := range c.Data {
				var want float32
				for k := range inner {
					want += a.Data[at/cols*a.row+k*a.col] * b.Data[k*b.row+at%cols*b.col]
				}
				if got != want {
					t.Fatalf("%s, %d by %d by %d: element %d is %v, want %v", name, rows, inner, cols, at, got, want)
				}
			}
		}
	}
}

func TestAdamWFollowsItsDefinition(t *testing.T) {
	const n, rate, decay = 19, 0.01, 0.1
	for name, with := range implementations {
		var o AdamW
		var want, mean, square [n]float64
		random, w := rand.New(rand.NewPCG(1, 1)), make([]float32, n)
		for step := 1.0; step <= 30; step++ {
			grad := whole(random, 1, n, false).Data
			o.step(with, w, grad, rate, decay)
			for i, g := range grad {
				mean[i] = 0.9*mean[i] + 0.1*float64(g)
				square[i] = 0.999*square[i] + 0.001*float64(g*g)
				want[i] -= rate * (decay*want[i] + mean[i]/(1-math.Pow(0.9, step))/(math.Sqrt(square[i]/(1-math.Pow(0.999, step)))+1e-8))
				if math.Abs(want[i]-float64(w[i])) > 1e-6 {
					t.Fatalf("%s, step %v: weight %d is %v, want %v", name, step, i, w[i], want[i])
				}
			}
		}
	}
}
