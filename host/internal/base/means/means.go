// Package means averages named figures.
package means

import (
	"maps"
	"math"
	"slices"
)

const (
	// MaxMetrics is how many names are kept.
	MaxMetrics    = 64
	maxMetricName = 128
)

// Means are averages of metrics, weighted by samples.
type Means map[string]struct{ sum, weight float64 }

// Add counts values with that weight. It drops names past the limits.
func (m *Means) Add(values map[string]float64, weight float64) {
	if *m == nil {
		*m = Means{}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		mean, known := (*m)[name]
		mean.sum += values[name] * weight
		mean.weight += weight
		if math.Abs(mean.sum) <= math.MaxFloat64 && len(name) <= maxMetricName && (known || len(*m) < MaxMetrics) {
			(*m)[name] = mean
		}
	}
}

// Values returns the averages, with prefix before each name.
func (m Means) Values(prefix string) map[string]float64 {
	out := make(map[string]float64, len(m))
	for name, mean := range m {
		out[prefix+name] = mean.sum / mean.weight
	}
	return out
}
