// Package process is the executor that runs a command.
package process

import (
	"context"
	_ "embed"

	"github.com/hypha-host/hypha/executors/internal/invocation"
	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the executor "process". It reads command and env from the job's
// [executor] table, and leaves the other keys to the program.
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return executor{} }}
}

type executor struct{}

func (executor) Capabilities() (sdk.Capabilities, error) {
	return sdk.Capabilities{Commands: true}, nil
}

func (executor) Run(ctx context.Context, task sdk.Task) error {
	return invocation.RunCommand(ctx, task, nil)
}
