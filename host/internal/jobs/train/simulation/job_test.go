package simulation

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/jobs/train/course"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/queue"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

var strategy = cheapest.Plugin().New().(sdk.Strategy)

// A job is a host with one training job. Its crew, course and run are the
// product's; this is only the world around them. Its user resumes the job
// whenever it fails.
type job struct {
	*host
	cfg      round.Config
	trainers int
	retries  int
	patience time.Duration
	memory   int64
	executor string
	estimate int   // of the hosts in the network
	line     *line // if it shares a queue with other jobs
	rank     queue.Job
	failures int

	// On its disk.
	incarnation uint64
	stored      []byte
	kept        []*round.Checkpoint
	journal     []byte
	leases      []crew.Held
	model       *weights // once it has succeeded

	execution
	record
}

// An execution is all that a restart loses.
type execution struct {
	crew   *crew.Crew
	course *course.Course
	run    *round.Run
	books  map[string]*auction.Book // while their windows are open
	alarm  time.Time
}

func (w *world) addJob(cfg round.Config, trainers int) *job {
	j := &job{host: w.newHost(fmt.Sprint("s", len(w.jobs))), cfg: cfg, trainers: trainers, retries: 2, memory: gib, executor: "mlp", estimate: len(w.workers)}
	j.cfg.Name, j.cfg.Self = "job-"+j.name, j.name
	j.record = record{digests: map[versionKey]uint64{}, replies: map[string]int{}}
	j.holds = func(digest string) bool {
		return slices.ContainsFunc(j.kept, func(c *round.Checkpoint) bool {
			return slices.ContainsFunc(c.Blobs(), func(b bridge.Blob) bool { return b.Digest == digest })
		})
	}
	w.jobs[j.name] = j
	return j
}

func (j *job) start() {
	j.up, j.kept = true, nil
	j.incarnation += 1000
	j.cfg.Incarnation = j.incarnation
	var from *round.Checkpoint
	if j.stored != nil {
		must(json.Unmarshal(j.stored, &j.kept))
		from = j.kept[0]
		j.tell("%s goes on from version %d", j.name, from.Version)
	}
	var journal *round.Journal
	if j.journal != nil {
		must(json.Unmarshal(j.journal, &journal))
	}
	run, err := round.New(j.cfg, from, journal, j.now())
	must(err)
	j.execution = execution{run: run, books: map[string]*auction.Book{}, crew: crew.New(crew.Config{
		Job: j.cfg.Name, Name: j.cfg.Name, File: "job.toml", Incarnation: j.incarnation, Retries: j.retries, Patience: j.patience,
		Hosts: func() int { return j.estimate }, Jitter: j.Float64, Min: j.cfg.MinTrainers, Queued: j.line != nil,
	})}
	need := func(role sdk.Role, executor string, cpu float64, least, count int) auction.Need {
		part := auction.Part{Role: role, Executor: executor, Resources: sdk.Resources{CPU: cpu, Memory: j.memory}}
		return auction.Need{Part: part, Min: least, Count: count, MaxPrice: auction.NoLimit}
	}
	j.do(func() {
		cfg := course.Config{
			Crew: j.crew, Run: run, Replicas: func() []string { return []string{"data"} }, Carry: j.carry,
			Trainers:    need(sdk.RoleTrainer, j.executor, 1, j.cfg.MinTrainers, j.trainers),
			Aggregators: need(sdk.RoleAggregator, "aggregate", 0.25, j.cfg.Training.Stripes, j.cfg.Training.Stripes),
		}
		if j.cfg.Auto.Aggregators {
			cfg.Spread = j.spread
		}
		j.course = course.New(cfg)
		j.crew.Start(j.course, j.leases...)
	})
}

func (j *job) kill() {
	j.up, j.execution = false, execution{}
	j.boot++
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func decode[T any](text []byte) *T {
	value := new(T)
	must(json.Unmarshal(text, value))
	return value
}

func (j *job) participants() []*crew.Participant {
	if over, _ := j.crew.Over(); over {
		return nil
	}
	return j.crew.Participants()
}

func (j *job) short() bool {
	waiting, _, _ := j.crew.Waiting()
	return waiting
}

// later makes an event of do, after d.
func (j *job) later(d time.Duration, do func()) { j.timer(d, func() { j.do(do) }) }

// do runs an event, and sends the messages that follow from it.
func (j *job) do(event func()) {
	effects := j.crew.Step(j.now(), func() {
		if j.weather.noData != j.crew.Lacking() {
			j.crew.Lack(map[bool]string{true: "it has no data"}[j.weather.noData])
		}
		event()
	})
	for _, m := range effects.Hired {
		j.tell("%s hires %s %s", j.name, m.Role, m.Worker)
	}
	if len(effects.Hired) > 0 && j.patience > 0 {
		j.leases = j.crew.Leases()
	}
	for _, text := range effects.Notes {
		j.tell("%s: %s", j.name, text)
	}
	if j.line != nil {
		j.line.hear(j, effects)
	}
	if effects.Auction != nil {
		j.auction(effects.Auction)
	}
	for _, r := range effects.Renewals {
		w := j.worker(r.Worker)
		call(j.host, w.host, r.Patience, func() *control.Status { return w.renew(j, r.Renewal) }, func(s *control.Status) {
			j.do(func() {
				if s == nil {
					r.Done(control.Status{}, errors.New("no answer"))
				} else {
					r.Done(*s, nil)
				}
			})
		})
	}
	for _, o := range effects.Orders {
		w := j.worker(o.Worker)
		j.send(w.host, func() { w.order(j, o.Ref, o.Task, &o.Numbered) })
	}
	for _, l := range effects.Declined {
		j.release(l)
	}
	for _, m := range effects.Released {
		j.tell("%s releases %s %s", j.name, m.Role, m.Worker)
		if !m.Absent {
			j.release(m.Lease)
		}
		if j.model == nil && (m.Role == sdk.RoleTrainer || !j.cfg.Auto.Aggregators) {
			j.losses++
		}
	}
	if wake := effects.Wake; !wake.IsZero() && !wake.Equal(j.alarm) {
		j.alarm = wake
		j.later(wake.Sub(j.now()), func() {})
	}
	if _, why, _ := j.crew.Waiting(); why != "" {
		j.why = why
	}
	if over, failure := j.crew.Over(); failure != "" {
		j.tell("%s fails: %s", j.name, failure)
		j.kill()
		j.leases, j.failures = nil, j.failures+1
		j.after(time.Second, j.start)
	} else if over && j.model == nil {
		j.violate("miscounted: %s succeeded without a model", j.name)
	}
}

func (j *job) worker(name string) *worker {
	return j.workers[slices.IndexFunc(j.workers, func(w *worker) bool { return w.name == name })]
}

func (j *job) release(l crew.Lease) {
	w := j.worker(l.Worker)
	j.send(w.host, func() { w.stop(w.table.Release(l.Ref.Lease, j.holder(l.Ref))) })
}

func (j *job) holder(ref control.Ref) lease.Holder {
	return lease.Holder{Peer: j.name, Incarnation: ref.Incarnation}
}

func (j *job) auction(a *crew.Auction) {
	a.Request.ID, a.Request.Window = fmt.Sprint("r", j.next()), auction.Window
	text, err := json.Marshal(a.Request)
	must(err)
	request, err := auction.ParseRequest(j.name, text)
	must(err)
	j.books[request.ID] = a.Book
	for _, w := range j.workers {
		if request.Invites(w.name) {
			j.send(w.host, func() { w.consider(request) })
		}
	}
	j.later(request.Window, func() {
		delete(j.books, request.ID)
		outcome := a.Book.Settle(func(need sdk.Need, offers []sdk.Offer) ([]string, error) {
			if j.weather.badStrategy && j.chance(0.5) {
				return []string{"nobody"}, nil
			}
			return strategy.Choose(need, offers)
		})
		if j.line != nil {
			outcome = j.line.settled(outcome, request.Explain)
		}
		j.crew.Settled(a, outcome)
	})
}

func (j *job) reply(from *worker, r auction.Reply) {
	j.replies[r.Request]++
	if book := j.books[r.Request]; book != nil {
		book.Add(from.name, r)
		return
	}
	for _, id := range r.Leases() {
		j.release(crew.Lease{Worker: from.name, Ref: control.Ref{Lease: id, Incarnation: r.Incarnation}})
	}
}

func (j *job) reported(from *worker, s control.Status) {
	if m := j.crew.Participant(crew.Lease{Worker: from.name, Ref: s.Ref}); m != nil {
		j.do(func() { j.crew.Observe(m, s) })
	}
}
