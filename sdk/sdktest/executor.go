package sdktest

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const (
	runFor = 5 * time.Second  // until a task is told to stop
	grace  = 10 * time.Second // twice a host's, to spare a busy machine
)

func executorChecks(ctx context.Context, e sdk.Executor) []check {
	return []check{
		{"reports devices with lasting ids", func() error { return checkCapabilities(e) }},
		{"ends or stops, given no settings and no bridge", func() error { return checkRun(ctx, e, "{}") }},
		{"ends or stops, given settings of the wrong types", func() error { return checkRun(ctx, e, `{"command":7,"module":[],"env":"x"}`) }},
	}
}

func checkCapabilities(e sdk.Executor) error {
	first, err := e.Capabilities()
	if err != nil {
		return err
	}
	second, err := e.Capabilities()
	if err != nil {
		return err
	}
	seen := map[string]int{}
	for _, d := range second.Devices {
		seen[d.ID]++
	}
	for _, d := range first.Devices {
		if d.ID == "" || seen[d.ID] != 1 || d.Memory < 0 {
			return fmt.Errorf("the device %+v has no id of its own that lasts from one call to the next, or a negative size", d)
		}
	}
	return nil
}

// checkRun lets a task fail, but not panic or hang.
func checkRun(ctx context.Context, e sdk.Executor, settings string) error {
	dir, err := os.MkdirTemp("", "sdktest")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	task := sdk.Task{
		ID: "task", Job: "job", Name: "sdktest", Role: sdk.RoleTask, Resources: small,
		Settings: json.RawMessage(settings), WorkDir: dir, Socket: filepath.Join(dir, "absent.sock"),
	}
	ctx, cancel := context.WithTimeout(sdk.WithOutput(ctx, io.Discard, io.Discard), runFor)
	defer cancel()
	ended := make(chan error, 1)
	go func() { // a task that hangs cannot be waited for
		ended <- attempt(func() error {
			_ = e.Run(ctx, task)
			return nil
		})
	}()
	select {
	case err := <-ended:
		return err
	case <-time.After(runFor + grace):
		return fmt.Errorf("it still ran %v after its context ended", grace)
	}
}
