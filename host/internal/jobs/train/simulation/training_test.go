package simulation

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const modelFile = "model.safetensors"

func (j *job) carry(effects round.Effects) {
	for _, plan := range effects.Plans {
		j.consultStrategy(plan)
	}
	for _, c := range effects.Judgements {
		j.consultValidators(c)
	}
	if effects.Timing != nil {
		samples, err := strategy.(sdk.Pacer).Length(*effects.Timing)
		must(err)
		j.later(j.between(0, 3*time.Millisecond), func() {
			j.run.Paced(samples)
			j.course.Act()
		})
	}
	if effects.Marked && !j.weather.badDisk {
		j.later(j.between(0, 20*time.Millisecond), func() { j.journal, _ = json.Marshal(j.run.Journal()) })
	}
	if effects.Commit != nil {
		j.commit(effects.Commit)
	}
	if r := effects.Result; r != nil && j.course.Participant(r.Participant) != nil {
		model := r.Files[modelFile]
		model.Peers = slices.Concat(model.Peers, r.Mirrors)
		j.collect(j.course.Participant(r.Participant), model)
	}
	for _, e := range effects.Evictions {
		if m := j.course.Participant(e.Participant); m != nil && strings.Contains(e.Reason, "no progress") {
			j.checkStall(m)
		}
	}
}

func (j *job) consultStrategy(plan round.Plan) {
	shares, err := strategy.Share(plan.Round)
	must(err)
	delay, honest := j.between(0, 3*time.Millisecond), !j.weather.badStrategy
	if !honest {
		// Late, and either against the rules or as unwise as they allow.
		delay = j.between(0, time.Second)
		left := plan.Round.Samples
		for i, t := range plan.Round.Trainers {
			shares[i], left = t.Done, left-t.Done
		}
		shares[j.IntN(len(shares))] += left + pick[int64](j.world, 0, 0, -1, 1000)
	}
	j.later(delay, func() {
		if err := j.run.Planned(plan, shares, j.now()); err != nil && honest {
			j.violate("the stock strategy was refused: %v", err)
		}
		j.course.Act()
	})
}

func (j *job) consultValidators(c round.Judgement) {
	var verdict error
	delay, blame := j.between(0, 3*time.Millisecond), false
	if j.weather.badValidators && j.chance(0.5) {
		verdict, blame, delay = errors.New("the validator says no"), j.chance(0.5), j.between(0, j.cfg.Grace)
	}
	j.later(delay, func() {
		j.run.Judged(c.Delta, verdict, blame, j.now())
		j.course.Act()
	})
}

func (j *job) spread(bytes int64, links []sdk.Link, answer func([]string)) {
	workers, err := strategy.(sdk.Spreader).Spread(int64(float64(bytes)*packing[j.cfg.Training.Codec]), links)
	must(err)
	j.later(j.between(0, 3*time.Millisecond), func() { answer(workers) })
}

// fetch gives up on a blob that it cannot reach only after a while.
func (j *job) fetch(blobs []bridge.Blob, wanted func() bool, done func(error)) {
	left, boot := len(blobs), j.boot
	for _, b := range blobs {
		j.draw(b, false, new(meter), func() bool { return left > 0 && j.boot == boot && wanted() }, func(ok bool) {
			if left--; !ok {
				left = 0
				j.later(j.between(0, 10*time.Second), func() { done(errors.New("no peer has it")) })
			} else if left == 0 && j.weather.badDisk {
				j.do(func() { done(errors.New("no space left on device")) })
			} else if left == 0 {
				j.do(func() { done(nil) })
			}
		})
	}
}

func (j *job) commit(c *round.Checkpoint) {
	j.fetch(c.Blobs(), func() bool { return j.run.Commits(c) }, func(err error) {
		if !j.run.Commits(c) {
			return
		}
		if err == nil {
			j.kept = append([]*round.Checkpoint{c}, j.kept[:min(len(j.kept), 1)]...)
			j.stored, err = json.Marshal(j.kept)
			must(err)
			j.tell("%s commits version %d", j.name, c.Version)
			j.checkCheckpoint(c)
		}
		j.run.Committed(c, err, j.now())
		j.course.Act()
	})
}

func (j *job) collect(from *crew.Participant, model bridge.Blob) {
	j.fetch([]bridge.Blob{model}, func() bool { return !from.Gone() }, func(err error) {
		if from.Gone() {
			return
		}
		if err == nil {
			j.model = j.files[model.Digest].(*weights)
			j.tell("%s succeeds with %x", j.name, j.model.digest)
			j.checkModel()
		}
		j.course.Collected(from, err)
	})
}
