package simulation

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/jobs/train/course"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

var replay = flag.Int("seed", -1, "run only this seed, and log its story")

// drawConfig returns a job of about that many rounds.
func drawConfig(w *world, rounds int) round.Config {
	fragments := pick(w, 1, 1, 2, 3, 5)
	cfg := round.Config{
		Training: bridge.Training{
			Seed: w.Uint64N(1 << 53), BatchSize: pick[int64](w, 16, 32, 50), Fragments: fragments, Stripes: pick(w, 1, 1, 2, 3),
			Codec: pick(w, "none", "bf16", "int8", "int4", "topk"),
		},
		Epochs: 1 + w.IntN(3), SamplesPerRound: 100 + w.Int64N(400), MinTrainers: 1, Overlap: w.IntN(fragments),
		Quorum: pick(w, 0.3, 0.5, 0.5, 1), Grace: pick(w, 200*time.Millisecond, 2*time.Second), Stall: pick(w, 90*time.Second, 30*time.Minute),
		ClipNorm: pick(w, 0, 1.0), EvaluateEvery: w.IntN(3), CheckpointEvery: pick(w, 0, 2*time.Second, 20*time.Second, time.Hour),
	}
	if cfg.Auto = (round.Auto{Length: w.chance(0.3), Outer: w.chance(0.5), Aggregators: w.chance(0.4), Stall: w.chance(0.5)}); cfg.Auto.Aggregators {
		cfg.Training.Stripes, cfg.ClipNorm = 1, 0
	}
	cfg.SaveScored = cfg.Training.Seed%2 == 0
	n := 1 + w.IntN(20)
	for i := range n {
		rows := 1 + w.Int64N(2*cfg.SamplesPerRound*int64(rounds)/int64(n*cfg.Epochs))
		if i > 0 && w.chance(0.05) {
			rows = 0
		}
		cfg.Slices = append(cfg.Slices, round.Slice{Rows: rows, Blob: bridge.Blob{Digest: fmt.Sprint("slice", i), Size: rows * 1000}})
	}
	if w.chance(0.7) {
		cfg.Test = []bridge.Blob{{Digest: "test", Size: 1e5}}
	}
	return cfg
}

// drawNetwork returns a job, and just enough workers for it or a few more.
// Sometimes a rival wants the same ones.
func drawNetwork(seed uint64) *job {
	w := newWorld(seed)
	w.bytes = pick(w, 2e6, 10e6, 100e6, 1e9)
	haste := pick(w, 1, 1, 1, 10.0)   // with short rounds, a fault spans many
	w.bytes = max(w.bytes, haste*1e6) // or those rounds would not fit in the time allowed
	cfg, trainers := drawConfig(w, int(haste)*(5+w.IntN(25))), 1+w.IntN(5)
	cfg.MinTrainers = 1 + w.IntN(trainers)
	for range cfg.MinTrainers + cfg.Training.Stripes + w.IntN(5) {
		w.addWorker(pick(w, 1, 1.25, 2)).rate = haste * pick(w, 30, 100, 100, 300.0)
	}
	w.workers[0].old = w.chance(0.2)
	j := w.addJob(cfg, trainers)
	j.patience = pick(w, 0, 20*time.Second, longestPatience, longestPatience)
	j.tell("links of %g, patience %v, %+v, w0 is old: %t", w.bytes, j.patience, cfg.Auto, w.workers[0].old)
	j.tell("%d workers, %d to %d trainers, %d fragments, overlap %d, %d aggregators, %s, quorum %g, grace %v, stall %v",
		len(w.workers), cfg.MinTrainers, trainers, cfg.Training.Fragments, cfg.Overlap, cfg.Training.Stripes, cfg.Training.Codec, cfg.Quorum, cfg.Grace, cfg.Stall)
	j.start()
	if w.chance(0.3) {
		rival := drawConfig(w, 5)
		rival.MinTrainers, rival.Training.Stripes = cfg.MinTrainers, 1
		w.addJob(rival, trainers).start()
	}
	return j
}

// longestFault is how long anything stays broken, except a task that hangs for good.
const longestFault = 25 * time.Second

const longestPatience = 2 * time.Minute

// faults each break something, and see to its repair.
var faults = []struct {
	name   string
	strike func(j *job, w *worker, t *task, lasts time.Duration)
}{
	{"kill", func(_ *job, w *worker, _ *task, lasts time.Duration) {
		w.kill()
		w.after(lasts, w.start)
	}},
	{"drain", func(_ *job, w *worker, _ *task, lasts time.Duration) {
		if !w.draining {
			w.drain(longestFault-lasts, func() { w.after(lasts, w.start) })
		}
	}},
	{"restart the scheduler", func(j *job, _ *worker, _ *task, lasts time.Duration) {
		if j.up && j.model == nil {
			j.kill()
			j.after(lasts/2, j.start)
		}
	}},
	{"crash", func(_ *job, _ *worker, t *task, _ time.Duration) { t.exit() }},
	{"hang", func(j *job, _ *worker, t *task, lasts time.Duration) {
		if t.hung = true; j.cfg.Stall > 5*time.Minute || j.chance(0.5) {
			j.after(lasts, func() {
				t.hung = false
				t.wake()
			})
		}
	}},
	{"slow down", func(_ *job, w *worker, _ *task, lasts time.Duration) {
		w.rate /= 16
		w.after(lasts, func() { w.rate *= 16 })
	}},
	{"spoil deltas", func(j *job, _ *worker, t *task, _ time.Duration) { t.spoil = 1 + j.IntN(4) }},
	{"garble weights", func(_ *job, _ *worker, t *task, _ time.Duration) { t.garbled = true }},
	{"partition", func(j *job, w *worker, _ *task, lasts time.Duration) {
		c := &cut{map[*host]bool{w.host: true}, map[*host]bool{j.host: j.chance(0.6)}}
		for _, other := range j.workers {
			if other != w {
				pick(j.world, c.left, c.right, c.right, map[*host]bool{})[other.host] = true
			}
		}
		j.cuts = append(j.cuts, c)
		j.after(lasts, func() { j.cuts = slices.DeleteFunc(j.cuts, func(other *cut) bool { return other == c }) })
	}},
	{"lose messages", spell(func(w *weather) *float64 { return &w.loss }, 0.3)},
	{"repeat messages", spell(func(w *weather) *float64 { return &w.repeat }, 0.5)},
	{"delay messages", spell(func(w *weather) *float64 { return &w.delay }, 0.3)},
	{"lose the data", spell(func(w *weather) *bool { return &w.noData }, true)},
	{"break the strategy", spell(func(w *weather) *bool { return &w.badStrategy }, true)},
	{"break the validators", spell(func(w *weather) *bool { return &w.badValidators }, true)},
	{"fill the disk", spell(func(w *weather) *bool { return &w.badDisk }, true)},
}

func spell[T any](setting func(*weather) *T, to T) func(*job, *worker, *task, time.Duration) {
	return func(j *job, _ *worker, _ *task, lasts time.Duration) {
		*setting(&j.weather) = to
		j.after(lasts, func() { *setting(&j.weather) = *new(T) })
	}
}

// storm strikes at running tasks and their hosts for that long. Each storm has
// only some kinds of fault, so that the gentle ones are not always drowned out.
func storm(j *job, length time.Duration) {
	kinds := j.Perm(len(faults))[:1+j.IntN(len(faults))]
	for range 1 + j.IntN(25) {
		j.after(j.between(0, length), func() {
			var tasks []*task
			for _, w := range j.workers {
				for _, s := range w.slots {
					if s.task != nil && s.task.running {
						tasks = append(tasks, s.task)
					}
				}
			}
			if len(tasks) > 0 {
				fault, t := faults[pick(j.world, kinds...)], pick(j.world, tasks...)
				lasts := j.between(0, pick(j.world, time.Second, 5*time.Second, longestFault))
				j.tell("FAULT %s (%s %s, %v)", fault.name, t.slot.Terms[0].Role, t.name, lasts.Round(time.Millisecond))
				fault.strike(t.slot.job, t.worker, t, lasts)
			}
		})
	}
}

// finish runs every job to its end, and on until all leases must be gone.
func (w *world) finish(limit time.Duration) {
	for _, name := range slices.Sorted(maps.Keys(w.jobs)) {
		if j := w.jobs[name]; !w.runUntil(limit, func() bool { return j.model != nil }) && w.violation == nil {
			w.violate("stuck: %s has not finished, with %d samples counted; last waited because %q", name, j.used(), j.why)
		}
	}
	w.runUntil(longestFault+course.ExitGrace+2*lease.Period+longestPatience, never)
	for _, k := range w.workers {
		if leases := k.table.Leases(); k.up && len(leases) > 0 {
			w.violate("outlived: %s still has %+v", k.name, leases)
		}
	}
}

func simulate(seed uint64) *job {
	j := drawNetwork(seed)
	length := j.between(5*time.Second, time.Minute)
	for _, each := range j.jobs {
		each.blameless = length + longestFault + lease.Period + min(each.cfg.Stall, 2*time.Minute)
	}
	storm(j, length)
	j.finish(length + 20*time.Minute)
	return j
}

func (w *world) verdict(t *testing.T) {
	t.Helper()
	if w.violation != nil {
		t.Fatalf("%v\n%s", w.violation, strings.Join(w.story[max(0, len(w.story)-40):], "\n"))
	}
}

func TestAJobSurvivesAnyFaults(t *testing.T) {
	if *replay >= 0 {
		j := simulate(uint64(*replay))
		t.Log("\n" + strings.Join(j.story, "\n"))
		j.verdict(t)
		return
	}
	survive(t, 50)
}

func survive(t *testing.T, seeds uint64) {
	struck := map[string]bool{}
	for seed := range seeds {
		j := simulate(seed)
		if j.violation != nil {
			t.Errorf("-seed %d: %v", seed, j.violation)
		}
		for _, line := range j.story {
			if _, fault, ok := strings.Cut(line, "FAULT "); ok {
				struck[fault[:strings.Index(fault, " (")]] = true
			}
		}
	}
	if len(struck) != len(faults) {
		t.Errorf("of %d kinds of fault, only these struck: %v", len(faults), struck)
	}
}

func TestWithoutFaultsNobodyIsLost(t *testing.T) {
	for seed := range uint64(10) {
		j := drawNetwork(seed)
		if j.finish(10 * time.Minute); j.losses > 0 {
			j.violate("seed %d lost %d participants", seed, j.losses)
		}
		j.verdict(t)
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	fingerprint := func(seed uint64) uint64 {
		j := simulate(seed)
		return digestOf(j.story, j.serial, j.Uint64(), string(j.stored))
	}
	seen := map[uint64]bool{}
	for seed := range uint64(8) {
		first := fingerprint(seed)
		if fingerprint(seed) != first || seen[first] {
			t.Errorf("seed %d does not have a course of its own", seed)
		}
		seen[first] = true
	}
}

func (j *job) used() int64 {
	if !j.up {
		return 0
	}
	return j.run.Used()
}
