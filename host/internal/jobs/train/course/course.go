// Package course joins a round.Run to the crew that does its work. It is as
// pure as they are: it decides who is needed, who is to blame and when the job
// is over, and leaves plugins, disks and transfers to its caller.
package course

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// idleLimit is how long a job below its minimum keeps the workers that it
	// has. Two such jobs could otherwise starve each other for good.
	idleLimit = 2 * time.Minute
	// ExitGrace is how long scripts get to run their last lines.
	ExitGrace = 10 * time.Second
	// probation is how long a task must have worked for a crash to count as its first.
	probation = time.Minute
	// A tick that is this late shows that the scheduler itself has been standing still.
	asleep = 2 * time.Second
)

// Config is what a course is given.
type Config struct {
	Crew                  *crew.Crew
	Run                   *round.Run
	Trainers, Aggregators auction.Need
	Task                  control.Task // of a trainer
	Replicas              func() []string
	// Carry is handed the run's effects. It sees to the plans, the judgements,
	// the commit and the result, and calls Act after each answer.
	Carry func(round.Effects)
	// Gather fetches the files that a task has left, and calls done as a later event.
	Gather func(m *crew.Participant, done func())
	// Spread, unless the job sets the number of aggregators, asks the strategy where they
	// should be, for a model of that many bytes. It calls answer as a later event.
	Spread func(bytes int64, links []sdk.Link, answer func(workers []string))
}

// A Course is the crew.Work of a training job.
type Course struct {
	Config
	participants map[string]*joined // by the participant's id
	// Finishers were there when the model came home. It is nil until then.
	Finishers []*crew.Participant
	// Leased is the time for which trainers have been held, added up, until then.
	Leased time.Duration

	tickedAt  time.Time
	idleSince time.Time // when it last had a participant, or might have
	dormant   bool      // it does not tick
	team
}

type joined struct {
	*crew.Participant
	used      int64 // the run's samples when it joined
	gathering bool  // it has exited, and its files are on their way
	moved     int64 // how far its downloads, its installing and its wait for room had got
}

// New returns a course. Call it within a step of the crew.
func New(cfg Config) *Course {
	c := &Course{Config: cfg, participants: map[string]*joined{}, tickedAt: cfg.Crew.Now(), idleSince: cfg.Crew.Now()}
	c.Crew.After(0, c.tick)
	return c
}

// Participant returns the participant that the run knows by that id, or nil.
func (c *Course) Participant(id string) *crew.Participant {
	if j := c.participants[id]; j != nil {
		return j.Participant
	}
	return nil
}

func (c *Course) Needs() []auction.Need {
	trainers := c.Trainers
	if c.Finishers != nil {
		return nil
	} else if c.Run.Trained() {
		trainers.Min, trainers.Count = 1, 1
	}
	return []auction.Need{trainers, c.aggregatorsNeeded()}
}

func (c *Course) Join(m *crew.Participant) {
	if c.dormant {
		c.dormant, c.tickedAt = false, c.Crew.Now()
		c.Run.SetReplicas(c.Replicas())
		c.Run.Tick(c.Crew.Now())
		c.Crew.After(0, c.tick)
	}
	c.participants[m.ID] = &joined{Participant: m, used: c.Run.Used()}
	// A task that is taken back may have changed its own first weights, or another stripe's.
	if m.Role == sdk.RoleAggregator && !c.Run.Frozen() || !c.Run.Muster().Stored {
		m.Found.Order = 0
	}
	if m.Role == sdk.RoleAggregator {
		c.Crew.Continue(m, control.Task{Key: c.Task.Key})
		c.giveStripe(m)
	} else {
		c.Crew.Continue(m, c.Task)
		c.Run.AddTrainer(m.ID, m.Worker, c.Crew.Now())
	}
	c.Act()
}

func (c *Course) Update(m *crew.Participant) {
	if m.Draining() {
		c.Run.Drain(m.ID, c.Crew.Now())
	}
	if j, moved := c.participants[m.ID], m.Status.Moved+m.Status.Prepared+m.Status.Waited; moved > j.moved {
		j.moved = moved
		c.Run.Fetched(m.ID, c.Crew.Now())
	}
	if c.Run.Counted(m.ID) || m.Role == sdk.RoleAggregator && c.Run.Used() > c.participants[m.ID].used {
		c.Crew.Working(m)
	}
	var report bridge.Report
	if json.Unmarshal(m.Status.Report, &report) == nil {
		c.Run.Report(m.ID, report, c.Crew.Now())
	}
	switch {
	case m.Status.Phase != control.Exited:
	case c.Run.Excused(m.ID) && len(m.Status.Outputs) > 0:
		if j := c.participants[m.ID]; !j.gathering {
			j.gathering = true
			c.Gather(m, func() { c.Crew.Dismiss(m) })
		}
	case c.Run.Excused(m.ID):
		if m.Status.Error != "" {
			c.Crew.Note("%s %s failed after its work was done: %.2000s", m.Role, m.Worker, m.Status.Error)
			c.Run.FailedLate(crew.Gist(m.Status.Error))
		}
		c.Crew.Dismiss(m)
	default:
		if c.Run.Used() > c.participants[m.ID].used && c.Crew.Now().Sub(m.Since) > probation {
			m.Crashes = 0
		}
		c.Crew.Crash(m, cmp.Or(m.Status.Error, "it exited before the job was done; a trainer must work through all the batches that the job gives it, or call job.finish()"), auction.Doubted)
	}
	c.Act()
}

func (c *Course) Leave(m *crew.Participant) {
	delete(c.participants, m.ID)
	c.Run.Expect(c.Crew.Awaits(sdk.RoleTrainer))
	c.Run.Leave(m.ID, c.Crew.Now())
	if c.Finishers != nil && c.Crew.Count(sdk.RoleTrainer) == 0 {
		c.Crew.End("")
	}
	c.Act()
}

func (c *Course) tick() {
	now := c.Crew.Now()
	if len(c.Crew.Leases()) > 0 || !c.Crew.Started() {
		c.idleSince = now
	}
	// A queue may hold thousands of jobs, for which time changes nothing.
	if c.dormant = now.Sub(c.idleSince) > time.Second; !c.dormant {
		c.Crew.After(round.TickEvery, c.tick)
	}
	if !c.Crew.Started() {
		return // there is no telling yet who may be taken back
	}
	gap := now.Sub(c.tickedAt)
	if c.tickedAt = now; c.Finishers == nil {
		c.Leased += gap * time.Duration(len(c.holding(sdk.RoleTrainer)))
	}
	if c.Run.SetReplicas(c.Replicas()); c.Crew.Lacking() || gap > asleep {
		c.Run.ResetStalls(gap > asleep, now)
	}
	c.Run.Expect(c.Crew.Awaits(sdk.RoleTrainer))
	c.arrange()
	c.Run.Tick(now)
	c.Act()
	if _, _, since := c.Crew.Waiting(); !c.Crew.Lacking() && !since.IsZero() && now.Sub(since) > idleLimit && len(c.participants) > 0 && c.Run.Saved() {
		c.Crew.Note("releasing its workers while it waits for more")
		for _, m := range c.Crew.Participants() {
			c.Crew.Dismiss(m)
		}
	}
}

func (c *Course) holding(role sdk.Role) []*crew.Participant {
	return slices.DeleteFunc(slices.Clone(c.Crew.Participants()), func(m *crew.Participant) bool { return m.Role != role })
}

// Act carries out what the run has decided.
func (c *Course) Act() {
	effects := c.Run.Effects()
	for _, text := range effects.Notes {
		c.Crew.Note("%s", text)
	}
	for _, id := range effects.Ordered {
		c.Crew.Instruct(c.Participant(id), func() any { return c.Run.Order(id) })
	}
	if effects.Failure != "" {
		c.Crew.End(effects.Failure)
		return
	}
	c.Carry(effects)
	for _, e := range effects.Evictions {
		if m := c.Participant(e.Participant); m != nil && e.Blameless {
			c.Crew.Lose(m, e.Reason)
		} else if m != nil {
			c.Crew.Crash(m, e.Reason, auction.Distrusted)
		}
	}
}

// Collected takes in the outcome of fetching the finished model from a participant.
func (c *Course) Collected(from *crew.Participant, err error) {
	if err != nil {
		c.Crew.Crash(from, "its finished model could not be collected: "+err.Error(), auction.Doubted)
		return
	}
	c.Finishers = c.Crew.Participants()
	c.Run.Finish()
	c.Act()
	c.Crew.After(ExitGrace, c.end)
}

// end waits for no more scripts, but for the files of those that have exited.
func (c *Course) end() {
	gathering := func(m *crew.Participant) bool { return c.participants[m.ID].gathering }
	if !slices.ContainsFunc(c.Crew.Participants(), gathering) {
		c.Crew.End("")
		return
	}
	c.Crew.After(time.Second, c.end)
}
