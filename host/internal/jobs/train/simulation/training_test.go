package simulation

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	modelFile = "model.safetensors"
	idleLimit = 2 * time.Minute
	farewell  = 10 * time.Second
)

func (j *job) member(id string) *member {
	if i := slices.IndexFunc(j.members, func(m *member) bool { return m.id == id }); i >= 0 {
		return j.members[i]
	}
	return nil
}

func (j *job) tick() {
	if j.weather.noData {
		j.run.Pardon(j.now())
	}
	j.run.Tick(j.now())
	j.act()
	if j.ticks++; j.ticks%20 == 0 {
		if !j.short() {
			j.shortAt = j.elapsed
		} else if j.elapsed-j.shortAt > idleLimit && j.run.Saved() {
			j.dismissAll("the job is waiting for more")
		}
	}
	if j.model == nil {
		j.timer(round.TickEvery, j.tick)
	}
}

func (j *job) dismissAll(why string) {
	for _, m := range slices.Clone(j.members) {
		j.dismiss(m, why)
	}
}

func (j *job) update(m *member, first bool) {
	if first {
		j.instruct(m) // orders that overtook the task's start were dropped
	}
	if m.draining {
		j.run.Drain(m.id, j.now())
	}
	if m.status.report != nil {
		j.run.Report(m.id, *m.status.report, j.now())
	}
	if m.status.exited && j.run.Excused(m.id) {
		j.dismiss(m, "it is done")
	} else if m.status.exited {
		j.crash(m, "its task failed", auction.Doubted)
	}
	j.act()
}

func (j *job) instruct(m *member) {
	j.timer(j.between(0, 3*time.Millisecond), func() {
		if !m.gone {
			o, holder := numbered{m.order.number + 1, new(j.run.Order(m.id))}, j.holder()
			m.order = o
			j.send(m.host, func() { m.worker.order(m.lease, holder, o) })
		}
	})
}

func (j *job) act() {
	effects := j.run.Effects()
	for _, text := range effects.Notes {
		j.tell("%s: %s", j.name, text)
	}
	for _, id := range effects.Ordered {
		j.instruct(j.member(id))
	}
	for _, plan := range effects.Plans {
		j.consultStrategy(plan)
	}
	for _, c := range effects.Judgements {
		j.consultValidators(c)
	}
	if effects.Commit != nil {
		j.commit(effects.Commit)
	}
	if r := effects.Result; r != nil && j.member(r.Member) != nil {
		j.bringHome(j.member(r.Member), r.Files[modelFile])
	}
	for _, e := range effects.Evictions {
		if m := j.member(e.Member); m != nil {
			if strings.Contains(e.Reason, "no progress") {
				j.checkStall(m)
			}
			j.crash(m, e.Reason, auction.Distrusted)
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
	j.timer(delay, func() {
		if err := j.run.Planned(plan, shares, j.now()); err != nil && honest {
			j.violate("the stock strategy was refused: %v", err)
		}
		j.act()
	})
}

func (j *job) consultValidators(c round.Judgement) {
	var verdict error
	delay, blame := j.between(0, 3*time.Millisecond), false
	if j.weather.badValidators && j.chance(0.5) {
		verdict, blame, delay = errors.New("the validator says no"), j.chance(0.5), j.between(0, j.cfg.Grace)
	}
	j.timer(delay, func() {
		j.run.Judged(c.Delta, verdict, blame, j.now())
		j.act()
	})
}

// fetch gives up on a blob that it cannot reach only after a while.
func (j *job) fetch(blobs []bridge.Blob, done func(error)) {
	blobs = slices.DeleteFunc(blobs, func(b bridge.Blob) bool { return j.holds(b.Digest) })
	j.timer(j.transferTime(blobs...), func() {
		if slices.ContainsFunc(blobs, func(b bridge.Blob) bool { return !j.canFetch(b) }) {
			j.timer(j.between(0, 10*time.Second), func() { done(errors.New("no peer has it")) })
		} else if j.weather.badDisk {
			done(errors.New("no space left on device"))
		} else {
			done(nil)
		}
	})
}

func (j *job) commit(c *round.Checkpoint) {
	j.fetch(c.Blobs(), func(err error) {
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
		j.act()
	})
}

func (j *job) bringHome(from *member, model bridge.Blob) {
	j.fetch([]bridge.Blob{model}, func(err error) {
		switch {
		case from.gone:
		case err != nil:
			j.crash(from, "its finished model could not be collected", auction.Doubted)
		default:
			j.model = j.files[model.Digest].([]*weights)
			j.tell("%s succeeds with %x", j.name, j.model[0].digest)
			j.checkModel()
			j.run.Finish()
			j.act()
			j.timer(farewell, func() { j.dismissAll("the job is over") })
		}
	})
}
