// Package aggregate is the executor that holds a training job's global weights
// and applies the outer optimizer. The scheduler leases it like any worker.
package aggregate

import (
	"context"
	_ "embed"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/diloco"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the executor with its manifest.
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return executor{} }}
}

type executor struct{}

func (executor) Capabilities() (sdk.Capabilities, error) { return sdk.Capabilities{}, nil }

func (executor) Run(ctx context.Context, task sdk.Task) error { return diloco.Aggregate(ctx, task) }
