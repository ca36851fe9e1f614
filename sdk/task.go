package sdk

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hypha-host/hypha/sdk/wire"
)

type outputKey struct{}

// Output returns where a task's log goes. In a process of its own those are
// the standard output and error. An executor that writes to them through this
// function also keeps its log when a host or a test runs it in-process.
func Output(ctx context.Context) (stdout, stderr io.Writer) {
	if w, ok := ctx.Value(outputKey{}).([2]io.Writer); ok {
		return w[0], w[1]
	}
	return os.Stdout, os.Stderr
}

// WithOutput returns a context for which [Output] returns these writers.
func WithOutput(ctx context.Context, stdout, stderr io.Writer) context.Context {
	return context.WithValue(ctx, outputKey{}, [2]io.Writer{stdout, stderr})
}

// runTask does the task that this process was started for, and returns the
// status to exit with.
func runTask(ctx context.Context, p Plugin) int {
	err := doTask(ctx, p)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, err)
	var exit interface{ ExitCode() int }
	if errors.As(err, &exit) && exit.ExitCode() > 0 && exit.ExitCode() < 256 {
		return exit.ExitCode()
	}
	return 1
}

func doTask(ctx context.Context, p Plugin) error {
	executor, ok := p.New().(Executor)
	if !ok {
		return errors.New("this plugin is not an executor")
	}
	var task Task
	if err := json.Unmarshal([]byte(os.Getenv(wire.EnvJob)), &task); err != nil {
		return fmt.Errorf("reading %s: %w", wire.EnvJob, err)
	}
	// The task's own programs must not take themselves for the executor.
	settings := os.Getenv(wire.EnvSettings)
	if err := errors.Join(os.Unsetenv(wire.EnvTask), os.Unsetenv(wire.EnvSettings)); err != nil {
		return err
	}
	if err := configure(executor, []byte(settings)); err != nil {
		return err
	}
	return executor.Run(ctx, task)
}
