// Package cheapest is the default strategy. It accepts the lowest prices.
package cheapest

import (
	_ "embed"

	"github.com/hypha-host/hypha/plugins/internal/strategy"
	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the strategy "cheapest".
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return strategy.ByCost(price) }}
}

func price(_ sdk.Need, o sdk.Offer) []float64 { return []float64{o.Price} }
