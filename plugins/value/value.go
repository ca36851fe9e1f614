// Package value is the strategy that accepts the most resources for the price.
package value

import (
	_ "embed"

	"github.com/hypha-host/hypha/plugins/internal/strategy"
	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the strategy "value".
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return strategy.ByCost(unitPrice) }}
}

// unitPrice prefers the larger of two offers at one rate, such as two free ones.
func unitPrice(need sdk.Need, o sdk.Offer) []float64 {
	size := size(o.Resources, need.Resources)
	return []float64{o.Price / size, -size}
}

// size is how many times the need an offer is, averaged over the resources
// that the job needs at all.
func size(offer, need sdk.Resources) float64 {
	var sum, n float64
	for _, r := range [][2]float64{
		{offer.CPU, need.CPU},
		{float64(offer.Memory), float64(need.Memory)},
		{float64(offer.GPU), float64(need.GPU)},
	} {
		if r[1] > 0 {
			sum += r[0] / r[1]
			n++
		}
	}
	if sum == 0 {
		return 1
	}
	return sum / n
}
