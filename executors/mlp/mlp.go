// Package mlp is an executor that trains and serves multilayer perceptrons: a
// classifier for data with labels, and a byte-level language model for text.
package mlp

import (
	"context"
	_ "embed"
	"errors"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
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

func (executor) Run(ctx context.Context, task sdk.Task) error {
	s, err := parseSettings(task.Settings)
	if err != nil {
		return err
	}
	switch task.Role {
	case sdk.RoleTrainer:
		return diloco.Train(ctx, task, s.model)
	case sdk.RoleReplica:
		return serve(ctx, task, s.Checkpoint)
	}
	return errors.New(`mlp trains and serves; set the job's kind to "train" or "serve"`)
}

// model builds the one that suits the job's data.
func (s settings) model(t bridge.Training) (diloco.Model, error) {
	if t.Data.Kind == "text" {
		return languageModel(s, t)
	}
	return classifier(s, t)
}
