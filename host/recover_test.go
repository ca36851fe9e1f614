package host

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// revise resumes the job with text as its file, changed as by --set.
func (j job) revise(text string, changes ...string) error {
	path := filepath.Join(j.c.t.TempDir(), "test.toml")
	require.NoError(j.c.t, os.WriteFile(path, []byte(text), 0o600))
	file, err := jobfile.Load(path, 0, changes...)
	require.NoError(j.c.t, err)
	_, err = jobs.Submit(j.scheduler.api.Scheduler, jobs.Submission{Job: file, Revises: j.id})
	return err
}

func (j job) export(best string) (train.Exported, error) {
	return jobs.Local{Scheduler: j.scheduler.api.Scheduler}.Export(j.c.t.Context(), j.id, jobs.Export{Out: j.c.t.TempDir(), Best: best})
}

func (j job) cancel() {
	_, err := j.scheduler.api.Scheduler.Cancel(j.id)
	require.NoError(j.c.t, err)
}

func (j job) saves(round int) jobs.View {
	return j.await("saved", func(v jobs.View) bool { return v.Training != nil && v.SavedRound >= round })
}

func tensorOf(t *testing.T, path string) []byte {
	f, err := safetensors.Open(path)
	require.NoError(t, err)
	defer f.Close()
	info, r, err := f.Tensor("w")
	require.NoError(t, err)
	data := make([]byte, info.Size())
	_, err = r.ReadAt(data, 0)
	require.NoError(t, err)
	return data
}

func TestAnExportIsTheModelThatATrainerWrites(t *testing.T) {
	for _, settings := range []string{"", "fragments = 3\naggregators = 2\ncodec = 'int8'"} {
		simulateAs(t, settings, func(t *testing.T, c *cluster) {
			c.weights = 5000
			c.data(4, 200)
			c.workers(2)
			j := c.train(c.add("scheduler"), "count = 2", "samples_per_round = 240\n"+settings)
			_, err := j.export("")
			require.ErrorContains(t, err, "no trained weights yet")
			view := j.counts(800)
			model, err := j.export("")
			require.NoError(t, err)
			require.Equal(t, tensorOf(t, view.Checkpoint), tensorOf(t, model.Checkpoint))
		})
	}
}

func TestARunningOrFailedJobGivesUpItsWeightsWithoutAWorker(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(10, 500)
		w := c.add("worker")
		j := c.train(c.add("scheduler"), "", plainSum+"samples_per_round = 100")
		holdsItsRound := func() int {
			model, err := j.export("")
			require.NoError(t, err)
			view := jobs.View{Training: &train.Training{Checkpoint: model.Checkpoint}}
			require.Equal(t, float32(1000*w.number+10*model.Round), finalWeights(t, view)[0])
			return model.Round
		}
		j.saves(2)
		early := holdsItsRound()
		j.saves(early + 1)
		w.onBatch(func(context.Context, []float32) error { return errors.New("a typo") })
		j.reaches(scheduler.Failed)
		c.kill(w)
		require.Greater(t, holdsItsRound(), early)
		_, err := j.export("f1")
		require.ErrorContains(t, err, "ranked by: loss")
	})
}

func TestFinishEndsTrainingAsASuccessFromWhichItCanGoOn(t *testing.T) {
	for _, settings := range []string{"", "fragments = 3"} {
		for _, stopped := range []bool{false, true} {
			simulateAs(t, []any{settings, stopped}, func(t *testing.T, c *cluster) {
				c.data(4, 1000)
				c.workers(2)
				text := trainingJob("count = 2", "samples_per_round = 600\n"+settings)
				j := c.submit(c.add("scheduler"), text)
				before := j.saves(2).Samples
				if time.Sleep(time.Second / 2); stopped {
					j.cancel()
				}
				start := time.Now()
				_, err := jobs.Finish(j.scheduler.api.Scheduler, j.id)
				require.NoError(t, err)
				view := j.reaches(scheduler.Succeeded)
				require.Less(t, time.Since(start), 2*time.Second, "it does not wait out the round")
				require.InDelta(t, before, view.Samples, 600)
				require.Positive(t, view.Samples)
				require.FileExists(t, view.Checkpoint)

				require.NoError(t, j.revise(text, "data.epochs=2"))
				j.counts(8000)
			})
		}
	}
}

func TestAJobGoesOnFromItsCheckpointWithChangedSettings(t *testing.T) {
	for _, change := range []string{"data.epochs=2", "train.codec=bf16", "train.aggregators=2", "train.stall=1h", "data.batch_size=20", "workers.count=1"} {
		simulateAs(t, change, func(t *testing.T, c *cluster) {
			c.data(4, 500)
			c.workers(2)
			text := trainingJob("count = 2", "samples_per_round = 200\naggregators = 1")
			j := c.submit(c.add("scheduler"), text)
			j.saves(2)
			for key, value := range map[string]string{"data.seed": "1", "train.fragments": "2", "data.dataset": "other", "kind": "run"} {
				require.ErrorContains(t, j.revise(text, change, key+"="+value), key+" cannot change")
			}
			require.Equal(t, scheduler.Running, j.view().State, "a refusal costs nothing")
			require.NoError(t, j.revise(text, change))
			view := j.reaches(scheduler.Succeeded)
			require.Equal(t, view.TotalSamples, view.Samples)
			require.Regexp(t, `with changes to .*\ngoing on from the checkpoint of round [2-9]`, j.log())
			require.NotContains(t, j.log(), "failed")
		})
	}
}

func TestAJobThatHasSavedNothingMayChangeInAnyWay(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(1, 100)
		c.add("worker")
		text := trainingJob("", "")
		j := c.submit(c.add("scheduler"), text+"\n[executor]\nx = 1")
		j.cancel()
		require.NoError(t, j.revise(text, "data.seed=1", "train.fragments=2"))
		j.counts(100)
	})
}

func TestATrainersOutputsAreCollected(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(1, 100)
		w := c.add("worker")
		w.onBatch(func(context.Context, []float32) error {
			folders, _ := filepath.Glob(filepath.Join(w.cfg.StateDir, "tasks", "*", "work", "outputs"))
			for _, dir := range folders {
				require.NoError(t, os.WriteFile(filepath.Join(dir, "plot.txt"), []byte("curve"), 0o600))
			}
			return nil
		})
		require.FileExists(t, filepath.Join(c.train(c.add("scheduler"), "", "").counts(100).Out, w.ID().String(), "plot.txt"))
	})
}

func TestAStoppedBatchForgetsNoSliceHoweverFastTheyEnd(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(40, 1)
		c.workers(4, lasting(time.Second))
		j := c.run(c.add("scheduler"), "count = 4\n[data]\ndataset = 'rows'")
		j.await("did a slice on each worker", func(v jobs.View) bool { return v.Tasks != nil && v.Tasks.Done >= 4 })
		_, err := j.scheduler.api.Scheduler.Cancel(j.id)
		require.NoError(t, err)
		done := j.view().Tasks.Done
		_, err = j.scheduler.api.Scheduler.Resume(j.id)
		require.NoError(t, err)
		require.Equal(t, done, j.reaches(scheduler.Running).Tasks.Done)
		require.Equal(t, 40, j.reaches(scheduler.Succeeded).Tasks.Done)
	})
}
