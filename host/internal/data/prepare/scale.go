package prepare

import (
	"encoding/binary"
	"math"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxScaled = 1 << 16 // features; the manifest lists two numbers for each
	// tooLarge is the typical size of a feature beyond which a network with the
	// usual first weights and learning rate hardly learns.
	tooLarge = 30
)

// A moment has the sums from which a feature's mean and deviation follow. They
// are taken about the first value, or a large mean would drown the spread.
type moment struct{ n, origin, sum, squares float64 }

func (m *moment) add(x float64) {
	if m.n == 0 {
		m.origin = x
	}
	m.n++
	m.sum += x - m.origin
	m.squares += float64((x - m.origin) * (x - m.origin)) // not fused, so that every machine writes the same bytes
}

func (m moment) mean() float64 { return m.origin + m.sum/max(m.n, 1) }

func (m moment) deviation() float64 {
	n := max(m.n, 1)
	shift := m.sum / n
	return math.Sqrt(max(m.squares/n-float64(shift*shift), 0))
}

type moments []moment

// newMoments returns nil unless a row of inputs is a list of features.
func newMoments(inputs dataset.Tensor) moments {
	if inputs.DType != safetensors.F32 || len(inputs.Shape) != 1 || inputs.Shape[0] > maxScaled {
		return nil
	}
	return make(moments, inputs.Shape[0])
}

func featureAt(row []byte, i int) float64 {
	return float64(math.Float32frombits(binary.LittleEndian.Uint32(row[4*i:])))
}

func (m moments) add(row []byte) {
	for i := range m {
		m[i].add(featureAt(row, i))
	}
}

// scaling gives a feature that never varies the scale 1.
func (m moments) scaling() *dataset.Scaling {
	var s dataset.Scaling
	for _, f := range m {
		deviation := f.deviation()
		if deviation == 0 {
			deviation = 1
		}
		s.Mean, s.Scale = append(s.Mean, f.mean()), append(s.Scale, deviation)
	}
	return &s
}

// wantsScaling decides whether features such as these are standardized.
func (p *preparation) wantsScaling(m moments) bool {
	if m == nil {
		if p.Standardize == Always {
			p.notef("--standardize is left out: it needs rows of at most %d float32 features, and these are %s", maxScaled, p.inputs)
		}
		return false
	}
	s, largest := m.scaling(), 0.0
	for i := range s.Mean {
		largest = max(largest, math.Hypot(s.Mean[i], s.Scale[i]))
	}
	switch large := largest > tooLarge; {
	case p.Standardize == Always:
		return true
	case large && p.Standardize == IfLarge:
		p.notef("standardized the features, since some are as large as %.0f", largest)
		return true
	case large:
		p.notef("some features are as large as %.0f, and most networks learn badly from such; --standardize scales them", largest)
	}
	return false
}

func standardize(row []byte, s *dataset.Scaling) {
	for i, mean := range s.Mean {
		binary.LittleEndian.PutUint32(row[4*i:], math.Float32bits(float32((featureAt(row, i)-mean)/s.Scale[i])))
	}
}
