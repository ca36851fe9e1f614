package prepare

import (
	"encoding/binary"
	"math"

	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxScaled = 1 << 16 // features; the manifest lists two numbers for each
	// tooLarge is the typical size of a feature beyond which a network with the
	// usual first weights and learning rate hardly learns.
	tooLarge = 30
)

// moments are the sums from which each feature's mean and deviation follow.
// They are taken about the first row, or a large mean would drown the spread.
type moments struct {
	rows     float64
	features []struct{ origin, sum, squares float64 }
}

// newMoments returns nil unless a row of inputs is a list of features.
func newMoments(inputs dataset.Tensor) *moments {
	if inputs.DType != safetensors.F32 || len(inputs.Shape) != 1 || inputs.Shape[0] > maxScaled {
		return nil
	}
	return &moments{features: make([]struct{ origin, sum, squares float64 }, inputs.Shape[0])}
}

func featureAt(row []byte, i int) float64 {
	return float64(math.Float32frombits(binary.LittleEndian.Uint32(row[4*i:])))
}

func (m *moments) add(row []byte) {
	for i := range m.features {
		f, x := &m.features[i], featureAt(row, i)
		if m.rows == 0 {
			f.origin = x
		}
		f.sum += x - f.origin
		f.squares += float64((x - f.origin) * (x - f.origin)) // not fused, so that every machine writes the same bytes
	}
	m.rows++
}

// scaling gives a feature that never varies the scale 1.
func (m *moments) scaling() *dataset.Scaling {
	var s dataset.Scaling
	for _, f := range m.features {
		shift := f.sum / m.rows
		deviation := math.Sqrt(max(f.squares/m.rows-float64(shift*shift), 0))
		if deviation == 0 {
			deviation = 1
		}
		s.Mean, s.Scale = append(s.Mean, f.origin+shift), append(s.Scale, deviation)
	}
	return &s
}

// settleScaling decides whether the features are standardized.
func (p *preparation) settleScaling() {
	if p.moments == nil {
		if p.Standardize == Always {
			p.notef("--standardize is left out: it needs rows of at most %d float32 features, and these are %s", maxScaled, p.inputs)
		}
		return
	}
	s, largest := p.moments.scaling(), 0.0
	for i := range s.Mean {
		largest = max(largest, math.Hypot(s.Mean[i], s.Scale[i]))
	}
	switch large := largest > tooLarge; {
	case p.Standardize == Always:
		p.manifest.Scaling = s
	case large && p.Standardize == IfLarge:
		p.manifest.Scaling = s
		p.notef("standardized the features, since some are as large as %.0f", largest)
	case large:
		p.notef("some features are as large as %.0f, and most networks learn badly from such; --standardize scales them", largest)
	}
}

func standardize(row []byte, s *dataset.Scaling) {
	for i, mean := range s.Mean {
		binary.LittleEndian.PutUint32(row[4*i:], math.Float32bits(float32((featureAt(row, i)-mean)/s.Scale[i])))
	}
}
