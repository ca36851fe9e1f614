package simulation

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// defaultJob has the settings of a job file without a [train] table.
func defaultJob(w *world, trainers int, batches int64) *job {
	j := w.addJob(round.Config{
		Training: bridge.Training{BatchSize: 64, Fragments: 1, Stripes: 1, Codec: "none"},
		Auto:     round.Auto{Length: true, Outer: true, Aggregators: true, Stall: true},
		Slices:   []round.Slice{{Rows: 64 * batches * int64(trainers), Blob: bridge.Blob{Digest: "slice"}}}, Epochs: 1,
		SamplesPerRound: 50 * 64 * int64(trainers), MinTrainers: trainers,
		Quorum: 0.5, Grace: 2 * time.Second, Stall: 30 * time.Minute, CheckpointEvery: 2 * time.Second,
	}, trainers)
	j.patience = longestPatience
	return j
}

func (w *world) told(text string) bool {
	return slices.ContainsFunc(w.story, func(line string) bool { return strings.Contains(line, text) })
}

func TestTwentyHomesTrainABillionWeightsAndSurviveALostAggregator(t *testing.T) {
	w := newWorld(1)
	w.bytes, w.modelSize = 50e6/8, 4e9
	for range 20 {
		k := w.addWorker(1.25)
		k.rate, k.capacity.Memory = 64.0/4, 64*gib
		k.start()
	}
	j := defaultJob(w, 20, 1400)
	j.memory = 24 * gib
	j.start()
	oneCopy := time.Duration(float64(w.modelSize) / w.bytes * 1e9)

	require.True(t, w.runUntil(2*oneCopy, func() bool {
		return len(j.participants()) > 20 && !slices.ContainsFunc(j.participants(), func(m *crew.Participant) bool { return j.run.Loading(m.ID) })
	}), "they did not all start within two copies of the model")
	t.Logf("all train after %.2f copies", float64(w.elapsed)/float64(oneCopy))
	require.True(t, w.runUntil(5*time.Hour, func() bool { return j.run.Progress().Rounds == 2 }))
	w.runUntil(3*oneCopy, never)
	before, victim := j.used(), j.participants()[len(j.participants())-1]
	require.Equal(t, sdk.RoleAggregator, victim.Role)
	j.worker(victim.Worker).kill()
	w.after(time.Minute, j.worker(victim.Worker).start)
	w.runUntil(oneCopy/10, never)
	require.Equal(t, before, j.used())

	w.finish(10 * time.Hour)
	w.verdict(t)
	t.Logf("done after %v", w.elapsed.Round(time.Minute))
	story := strings.Join(w.story, "\n")
	require.True(t, w.told("lost an aggregator; going on from round"), story)
	require.Equal(t, 1, j.losses, story)
}

func TestALoadThatOutlastsTheStallLimitIsNoHang(t *testing.T) {
	w := newWorld(1)
	w.modelSize, w.bytes = 64<<20, 1<<20
	for range 20 {
		w.addWorker(1.25)
	}
	j := defaultJob(w, 20, 10)
	j.cfg.Stall = 50 * time.Second
	j.start()
	w.finish(time.Hour)
	w.verdict(t)
	require.Zero(t, j.losses)
}

func TestATrainerBehindASlowUplinkGetsAShareThatAllowsForIt(t *testing.T) {
	w := newWorld(1)
	w.bytes, w.modelSize = 20e6/8, 0.8e6
	for range 4 {
		w.addWorker(1)
	}
	w.addWorker(0.25)
	slow := w.workers[3]
	slow.upBytes = 1e6 / 8
	j := rigidJob(w, 4, 40)
	j.cfg.SamplesPerRound, j.cfg.Training.BatchSize = 8000, 10
	j.start()
	w.finish(time.Hour)
	w.verdict(t)
	// It can compute for about 14 s of each 21.
	require.Greater(t, j.run.Progress().Samples[slow.name], int64(160_000/7), strings.Join(w.story, "\n"))
}

func TestALoneTrainerThatHangsIsNoticedWithinMinutes(t *testing.T) {
	w := market(1, 1)
	j := defaultJob(w, 1, 1000)
	j.start()
	require.True(t, w.runUntil(time.Minute, func() bool { return j.used() > 0 }))
	for _, s := range w.workers[0].slots {
		s.task.hung = s.Terms[0].Role == sdk.RoleTrainer
	}
	require.True(t, w.runUntil(4*time.Minute, func() bool { return j.losses == 1 }))
	w.finish(time.Hour)
	w.verdict(t)
}
