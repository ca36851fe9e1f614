package estimate

import (
	"flag"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var update = flag.Bool("update", false, "redraw the plot in docs")

// The conditions are those of BenchmarkSlowLink.
func TestThePlotInTheManualIsCurrent(t *testing.T) {
	const path = "../../../../../docs/utilisation.svg"
	x := func(mbit float64) float64 { return 60 + 110*(math.Log10(mbit)+1) }
	y := func(utilisation float64) float64 { return 270 - 240*utilisation }
	var svg strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 700 320" font-family="sans-serif" font-size="13">`)
	draw(`<rect width="700" height="320" fill="white"/><text x="60" y="18">Utilisation, as estimated by hypha job plan</text>`)
	for percent := 0; percent <= 100; percent += 25 {
		draw(`<path d="M60 %.0[1]fH500" stroke="#ddd"/><text x="52" y="%.0[1]f" dy="4" text-anchor="end">%[2]d%%</text>`, y(float64(percent)/100), percent)
	}
	for _, mbit := range []float64{0.1, 1, 10, 100, 1000} {
		draw(`<path d="M%.0[1]f 30V270" stroke="#ddd"/><text x="%.0[1]f" y="288" text-anchor="middle">%[2]g</text>`, x(mbit), mbit)
	}
	draw(`<text x="280" y="310" text-anchor="middle">Mbit/s of each link</text>`)
	for i, setting := range [][3]string{
		{"topk, 4 fragments", "#555", "codec = 'topk'\nfragments = 4"},
		{"int4, 4 fragments", "#0072b2", "codec = 'int4'\nfragments = 4"},
		{"int4", "#56b4e9", "codec = 'int4'"},
		{"int8", "#009e73", "codec = 'int8'"},
		{"bf16", "#e69f00", "codec = 'bf16'"},
		{"float32, 4 fragments", "#cc79a7", "fragments = 4"},
		{"float32", "#d55e00", ""},
	} {
		spec, points := job(t, "samples_per_round = 20480\n"+setting[2]), ""
		for step := range 81 {
			mbit := math.Pow(10, float64(step)/20-1)
			u := Round(spec, Conditions{1 << 20, 100 * time.Millisecond, mbit * 1e6, mbit * 1e6, 100 * time.Millisecond, 0}).Utilisation
			points += fmt.Sprintf(" %.1f,%.1f", x(mbit), y(u))
		}
		draw(`<g stroke="%s" stroke-width="2.5" fill="none"><polyline points="%s"/><path d="M520 %dh24"/></g>`, setting[1], points[1:], 40+24*i)
		draw(`<text x="552" y="%d">%s</text>`, 44+24*i, setting[0])
	}
	draw(`</svg>`)
	if *update {
		require.NoError(t, os.WriteFile(path, []byte(svg.String()), 0o644))
	}
	saved, err := os.ReadFile(path)
	require.NoError(t, err)
	require.True(t, svg.String() == string(saved), "run `make generate`")
}
