package sdk

import (
	"fmt"
	"math"
	"strings"
)

// Resources is an amount of a machine.
type Resources struct {
	CPU       float64 `json:"cpu"`                  // cores, counted to a thousandth
	Memory    int64   `json:"memory"`               // bytes
	GPU       int     `json:"gpu,omitempty"`        // whole devices
	GPUMemory int64   `json:"gpu_memory,omitempty"` // bytes on each device; it does not add up
}

// Add returns r and o together.
func (r Resources) Add(o Resources) Resources {
	return Resources{cores(r.CPU + o.CPU), r.Memory + o.Memory, r.GPU + o.GPU, max(r.GPUMemory, o.GPUMemory)}
}

// Sub returns what is left of r once o is taken.
func (r Resources) Sub(o Resources) Resources {
	return Resources{cores(r.CPU - o.CPU), r.Memory - o.Memory, r.GPU - o.GPU, r.GPUMemory}
}

// Covers reports whether r has at least o of everything.
func (r Resources) Covers(o Resources) bool {
	return cores(r.CPU) >= cores(o.CPU) && r.Memory >= o.Memory && r.GPU >= o.GPU &&
		(o.GPU == 0 || r.GPUMemory >= o.GPUMemory)
}

func (r Resources) String() string {
	parts := []string{fmt.Sprintf("%g CPU", cores(r.CPU)), binarySize(r.Memory)}
	if r.GPU > 0 {
		parts = append(parts, fmt.Sprintf("%d GPU", r.GPU))
	}
	return strings.Join(parts, ", ")
}

// cores rounds away floating-point dust, so that ten tenths fit in one core.
func cores(n float64) float64 { return math.Round(n*1000) / 1000 }

func binarySize(n int64) string {
	if n >= 1<<30 {
		return fmt.Sprintf("%.4gGiB", float64(n)/(1<<30))
	}
	return fmt.Sprintf("%.4gMiB", float64(n)/(1<<20))
}
