// Package gpu is the executor that runs a command with the GPUs of its lease.
package gpu

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/hypha-host/hypha/executors/internal/invocation"
	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the executor "gpu". Its settings are those of "process".
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return new(executor) }}
}

type executor struct {
	complaint string // the last one logged
}

// Capabilities asks the vendors' tools each time, so a lost device drops out.
func (e *executor) Capabilities() (sdk.Capabilities, error) {
	c := sdk.Capabilities{Commands: true}
	var errs error
	for _, v := range vendors {
		devices, err := v.devices()
		c.Devices, errs = append(c.Devices, devices...), errors.Join(errs, err)
	}
	// A broken driver means fewer devices, not a broken executor.
	if errs != nil && errs.Error() != e.complaint {
		e.complaint = errs.Error()
		fmt.Fprintln(os.Stderr, e.complaint)
	}
	return c, nil
}

func (*executor) Run(ctx context.Context, task sdk.Task) error {
	env, err := visibility(task.Devices)
	if err != nil {
		return err
	}
	return invocation.RunCommand(ctx, task, env)
}

// visibility returns the variables that show a task its devices and no others.
func visibility(devices []sdk.Device) (map[string]string, error) {
	ids := map[string][]string{}
	for _, d := range devices {
		if d.Vendor != nvidia && d.Vendor != amd {
			return nil, fmt.Errorf("the lease holds the device %q of the vendor %q, which the gpu executor does not know", d.ID, d.Vendor)
		}
		ids[d.Vendor] = append(ids[d.Vendor], d.ID)
	}
	env := map[string]string{
		"CUDA_VISIBLE_DEVICES": strings.Join(ids[nvidia], ","),
		"ROCR_VISIBLE_DEVICES": strings.Join(ids[amd], ","),
	}
	if len(ids[amd]) > 0 && len(ids[nvidia]) == 0 {
		// HIP reads CUDA's variable too, as positions among the devices that
		// ROCm shows it. Left empty, it would hide them all.
		positions := make([]string, len(ids[amd]))
		for i := range positions {
			positions[i] = strconv.Itoa(i)
		}
		env["CUDA_VISIBLE_DEVICES"] = strings.Join(positions, ",")
	}
	return env, nil
}
