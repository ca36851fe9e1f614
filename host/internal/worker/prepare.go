package worker

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/blobs"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/sdk"
)

const (
	// maxRecipe leaves room for the rest of JOB_JSON.
	maxRecipe = 120 << 10
	// measureEvery is seldom, since a folder may have 100,000 files.
	measureEvery = 10 * time.Second
)

// equip lets a task read the programs that its executor calls, the folder that
// it prepares, and the private one. That lasts until release is called.
func (t *task) equip(executor string, given *sdk.Task, options *plugin.TaskOptions) (release func()) {
	demands := t.w.Plugins.Demands(executor)
	options.Granted, release = demands.Programs, func() {}
	if demands.Prepares {
		if dir, done, err := t.prepare(executor, *given, *options); err == nil {
			given.Prepared, options.Granted, release = dir, append(options.Granted, dir), done
		}
	}
	if given.Private != "" {
		options.Granted = append(options.Granted, given.Private)
	}
	return release
}

// prepare gets the folder that a task's executor describes. It is made from the
// recipe alone, so that what one job leaves there is what any other would have.
func (t *task) prepare(executor string, given sdk.Task, options plugin.TaskOptions) (dir string, release func(), err error) {
	var recipe limitedText
	describing := options
	describing.Stdout, describing.Stderr = &recipe, io.Discard // the task will meet the same fault, and tell of it
	if given.Step = sdk.StepDescribe; t.step(executor, given, describing) != nil || len(recipe) > maxRecipe {
		return "", nil, errors.New("it has no recipe")
	}
	return t.w.Blobs.Folder(t.ctx, t.owner(), executor+"\x00"+string(recipe), func(dir string) error {
		ctx, cancel := context.WithCancel(t.ctx)
		var measuring sync.WaitGroup
		defer measuring.Wait()
		defer cancel()
		measuring.Go(func() {
			for wait.Sleep(ctx, measureEvery) {
				size := blobs.Size(dir)
				t.update(func(s *control.Status) { s.Prepared = size })
			}
		})
		options.Stdout = options.Stderr
		return t.step(executor, sdk.Task{ID: given.ID, Role: given.Role, Resources: given.Resources, Step: sdk.StepPrepare, Settings: []byte(recipe), WorkDir: dir}, options)
	})
}

func (t *task) step(executor string, given sdk.Task, options plugin.TaskOptions) error {
	process, err := t.w.Plugins.StartTask(t.w.Launcher, executor, given, options)
	if err != nil {
		return err
	}
	defer context.AfterFunc(t.ctx, process.Stop)()
	return errors.Join(process.Wait(), t.ctx.Err())
}

// A limitedText stops growing once it is too long for a recipe.
type limitedText []byte

func (l *limitedText) Write(p []byte) (int, error) {
	if len(*l) <= maxRecipe {
		*l = append(*l, p...)
	}
	return len(p), nil
}
