// Package gpu is the executor that runs a command with the GPUs of its lease.
package gpu

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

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
	found     []sdk.Device
	until     time.Time // when to ask again
}

// A tool that takes over slowAnswer is starting the cards, so it is then left
// alone for restFactor times as long.
const slowAnswer, restFactor = 5 * time.Second, 20

// Capabilities asks the vendors' tools each time, so a lost device drops out.
func (e *executor) Capabilities() (sdk.Capabilities, error) {
	if began := time.Now(); !began.Before(e.until) {
		e.find()
		if took := time.Since(began); took > slowAnswer {
			e.until = time.Now().Add(restFactor * took)
		}
	}
	return sdk.Capabilities{Commands: true, Devices: e.found}, nil
}

func (e *executor) find() {
	cards, errs := make([][]card, len(finders)), make([]error, len(finders))
	var asking sync.WaitGroup
	for i, find := range finders {
		asking.Go(func() { cards[i], errs[i] = find() })
	}
	asking.Wait()
	e.found = nil
	for _, c := range slices.Concat(cards...) {
		e.found = append(e.found, c.Device)
	}
	// A broken driver means fewer devices, not a broken executor.
	if err := errors.Join(errs...); err != nil && err.Error() != e.complaint {
		e.complaint = err.Error()
		fmt.Fprintln(os.Stderr, e.complaint)
	}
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
		if d.Vendor != nvidia && d.Vendor != amd && d.Vendor != apple {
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
		env["HIP_VISIBLE_DEVICES"] = env["CUDA_VISIBLE_DEVICES"] // which it prefers
	}
	return env, nil
}
