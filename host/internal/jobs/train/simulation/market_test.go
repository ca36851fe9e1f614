package simulation

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// rigidJob needs all its trainers, for that many rounds of ten seconds.
func rigidJob(w *world, trainers, rounds int) *job {
	perRound := int64(trainers) * 1000
	return w.addJob(round.Config{
		Training: bridge.Training{BatchSize: 500, Fragments: 1, Stripes: 1, Codec: "none"},
		Slices:   []round.Slice{{Rows: perRound, Blob: bridge.Blob{Digest: "slice"}}}, Epochs: rounds,
		SamplesPerRound: perRound, MinTrainers: trainers, Quorum: 0.5, Grace: 2 * time.Second, Stall: 30 * time.Minute,
	}, trainers)
}

func market(seed uint64, workers int) *world {
	w := newWorld(seed)
	for range workers {
		w.addWorker(1.25)
	}
	return w
}

func (j *job) mostReplies() int { return slices.Max(slices.Collect(maps.Values(j.replies))) }

func TestTwentySchedulersShareFiveHundredWorkers(t *testing.T) { compete(t, 1) }

func compete(t *testing.T, seeds uint64) {
	for seed := range seeds {
		// Between them the jobs need every worker, and they all ask at once.
		w := market(seed, 500)
		var jobs []*job
		for i := range 20 {
			jobs = append(jobs, rigidJob(w, 6+2*i, 1000))
			jobs[i].start()
		}
		if !w.runUntil(3*time.Minute, func() bool {
			return !slices.ContainsFunc(jobs, func(j *job) bool { return len(j.participants()) == 0 })
		}) {
			w.violate("seed %d: not every job was placed", seed)
		}
		w.verdict(t)
		worst := 0.0
		for _, j := range jobs {
			if j.short() {
				t.Errorf("seed %d: %s holds only %d workers", seed, j.name, len(j.participants()))
			}
			worst = max(worst, float64(j.mostReplies())/float64(max(16, j.trainers+1)))
		}
		if t.Logf("seed %d: placed in %v, with at most %.1f replies a worker wanted", seed, w.elapsed.Round(time.Second), worst); worst > 7 {
			t.Errorf("seed %d: a scheduler was flooded", seed)
		}
	}
}

func TestTheFewWorkersThatFitAreFoundAmongMany(t *testing.T) {
	w := market(1, 500)
	for i := range 4 {
		w.workers[100*i].rare = true
	}
	j := rigidJob(w, 4, 1)
	j.executor = "rare"
	j.start()
	w.finish(3 * time.Minute)
	w.verdict(t)
	if n := j.mostReplies(); n > 128 {
		t.Errorf("one request drew %d replies", n)
	}
}

func TestAJobThatCannotFitIsNotFloodedWhileItWaits(t *testing.T) {
	w := market(1, 500)
	j := rigidJob(w, 4, 1)
	j.executor, j.estimate = "rare", 10 // its host has only just joined
	j.start()
	w.runUntil(5*time.Second, never)
	clear(j.replies)
	w.runUntil(time.Minute, never)
	w.verdict(t)
	if n := j.mostReplies(); n > 128 || !strings.Contains(j.why, `lack the executor "rare"`) {
		t.Errorf("one request drew %d replies, and the job waits because %s", n, j.why)
	}
}

func TestTwoJobsThatEachNeedThreeOfFourWorkersRunInTurn(t *testing.T) {
	for seed := range uint64(20) {
		w := market(seed, 4)
		a, b := rigidJob(w, 3, 2), rigidJob(w, 3, 2)
		a.start()
		b.start()
		done := w.runUntil(90*time.Second, func() bool {
			if a.model == nil && b.model == nil && len(a.participants()) > 0 && len(b.participants()) > 0 {
				w.violate("both jobs hold workers")
			}
			return a.model != nil && b.model != nil
		})
		if !done || a.losses+b.losses > 0 {
			w.violate("seed %d: the jobs did not both run straight through", seed)
		}
		w.verdict(t)
	}
}
