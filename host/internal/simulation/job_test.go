package simulation

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

var strategy = cheapest.Plugin().New().(sdk.Strategy)

// A job models package scheduler, on a host that has this one training job.
// Its user resumes it whenever it fails, so it counts no retries.
type job struct {
	*host
	cfg      round.Config
	trainers int
	executor string
	estimate int // of the hosts in the network

	// On its disk.
	incarnation uint64
	stored      []byte
	kept        []*round.Checkpoint
	model       []*weights // once it has succeeded

	execution
	record
}

// An execution is all that a restart loses.
type execution struct {
	run      *round.Run
	members  []*member
	standing map[sdk.Role]map[string]auction.Standing
	pace     auction.Pace
	books    map[string]*auction.Book // while their windows are open
	retry    int                      // the timer that counts; -1 during an auction
	vacancy  bool
	shortAt  time.Duration // when it last had its minimum
}

type member struct {
	*worker
	id       string
	role     sdk.Role
	lease    lease.ID
	hold     lease.Hold
	order    numbered
	status   status
	draining bool
	gone     bool
}

func (w *world) addJob(cfg round.Config, trainers int) *job {
	j := &job{host: w.newHost(fmt.Sprint("s", len(w.jobs))), cfg: cfg, trainers: trainers, executor: "mlp", estimate: len(w.workers)}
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
	j.incarnation++
	var from *round.Checkpoint
	if j.stored != nil {
		must(json.Unmarshal(j.stored, &j.kept))
		from = j.kept[0]
	}
	run, err := round.New(j.cfg, from)
	must(err)
	j.execution = execution{
		run: run, books: map[string]*auction.Book{}, shortAt: j.elapsed,
		standing: map[sdk.Role]map[string]auction.Standing{sdk.RoleTrainer: {}, sdk.RoleAggregator: {}},
	}
	run.SetReplicas([]string{"data"})
	j.tick()
	j.place()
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

func (j *job) holder() lease.Holder { return lease.Holder{Peer: j.name, Incarnation: j.incarnation} }

func (j *job) needs() (needs []auction.Need) {
	trainers := auction.Need{Min: j.cfg.MinTrainers, Count: j.trainers}
	trainers.Part = auction.Part{Role: sdk.RoleTrainer, Executor: j.executor, Resources: sdk.Resources{CPU: 1, Memory: gib}}
	if j.run.Trained() {
		trainers.Min, trainers.Count = 1, 1
	}
	aggregators := auction.Need{Min: j.cfg.Training.Stripes, Count: j.cfg.Training.Stripes}
	aggregators.Part = auction.Part{Role: sdk.RoleAggregator, Executor: "aggregate", Resources: sdk.Resources{CPU: 0.25, Memory: gib}}
	for _, need := range []auction.Need{trainers, aggregators} {
		need.MaxPrice, need.Standing = auction.NoLimit, maps.Clone(j.standing[need.Role])
		for _, m := range j.members {
			if m.role == need.Role {
				if need.Standing[m.name] = auction.Excluded; !m.draining || m.role == sdk.RoleAggregator {
					need.Have++
				}
			}
		}
		if need.Min, need.Count = max(need.Min-need.Have, 0), need.Count-need.Have; need.Count > 0 && j.model == nil {
			needs = append(needs, need)
		}
	}
	return needs
}

func (j *job) short() bool {
	return slices.ContainsFunc(j.needs(), func(n auction.Need) bool { return n.Min > 0 })
}

// place holds an auction now, or as soon as the one in hand is over.
func (j *job) place() {
	if j.vacancy = j.retry < 0; j.vacancy {
		return
	}
	needs, wanted := j.needs(), 0
	if len(needs) == 0 {
		return
	}
	j.retry = -1
	request := auction.Request{ID: fmt.Sprint("r", j.next()), Job: j.cfg.Name, Name: j.cfg.Name, Incarnation: j.incarnation, Window: auction.Window}
	for _, need := range needs {
		request.Parts, wanted = append(request.Parts, need.Part), wanted+need.Count
	}
	request.Odds, request.Explain, request.Again = j.pace.Odds(j.estimate, wanted), j.pace.Explain(), j.pace.Again()
	text, err := json.Marshal(request)
	must(err)
	request, err = auction.ParseRequest(j.name, text)
	must(err)
	book := auction.NewBook(j.cfg.Name, "job.toml", needs)
	j.books[request.ID] = book
	for _, w := range j.workers {
		if request.Invites(w.name) {
			j.send(w.host, func() { w.consider(request) })
		}
	}
	j.timer(request.Window, func() {
		delete(j.books, request.ID)
		outcome := book.Settle(func(need sdk.Need, offers []sdk.Offer) ([]string, error) {
			if j.weather.badStrategy && j.chance(0.5) {
				return []string{"nobody"}, nil
			}
			return strategy.Choose(need, offers)
		})
		j.why = outcome.Why
		j.pace.Recall(outcome)
		j.accept(outcome, needs, func(hired int) {
			retry := j.next()
			wait := j.pace.Settled(book.Replies(), wanted, hired == wanted, j.Float64())
			if j.retry = retry; j.vacancy {
				wait = 0
			}
			j.timer(wait, func() {
				if j.retry == retry {
					j.place()
				}
			})
		})
	})
}

func (j *job) reply(from *worker, r auction.Reply) {
	j.replies[r.Request]++
	if book := j.books[r.Request]; book != nil {
		book.Add(from.name, r)
		return
	}
	for _, id := range r.Leases() {
		j.release(from, id, lease.Holder{Peer: j.name, Incarnation: r.Incarnation})
	}
}

func (j *job) release(w *worker, id lease.ID, holder lease.Holder) {
	j.send(w.host, func() { w.release(id, holder) })
}

func (j *job) workerOf(win auction.Win) *worker {
	return j.workers[slices.IndexFunc(j.workers, func(w *worker) bool { return w.name == win.Worker })]
}

// accept takes the winning offers, or none if too many of them have lapsed.
func (j *job) accept(outcome auction.Outcome, needs []auction.Need, done func(hired int)) {
	for _, win := range outcome.Release {
		j.release(j.workerOf(win), win.Lease, j.holder())
	}
	sent, pending := j.now(), len(outcome.Accept)
	granted, got := make([]bool, pending), map[sdk.Role]int{}
	conclude := func() {
		enough, hired := !slices.ContainsFunc(needs, func(n auction.Need) bool { return got[n.Role] < n.Min }), 0
		for i, win := range outcome.Accept {
			if enough && granted[i] && j.model == nil {
				j.hire(win, sent)
				hired++
			} else {
				j.release(j.workerOf(win), win.Lease, j.holder())
			}
		}
		done(hired)
	}
	if pending == 0 {
		conclude()
	}
	for i, win := range outcome.Accept {
		w, r := j.workerOf(win), renewal{lease: win.Lease, holder: j.holder(), role: win.Role, job: j}
		call(j.host, w.host, lease.Period/3, func() status { return w.renew(r) }, func(s status) {
			if granted[i] = s.answered && !s.unknown; granted[i] {
				got[win.Role]++
			}
			if pending--; pending == 0 {
				conclude()
			}
		})
	}
}

func (j *job) hire(win auction.Win, sent time.Time) {
	m := &member{worker: j.workerOf(win), id: fmt.Sprint(j.next()), role: win.Role, lease: win.Lease, hold: lease.NewHold(sent)}
	j.members = append(j.members, m)
	j.tell("%s hires %s %s", j.name, m.role, m.name)
	if m.role == sdk.RoleAggregator {
		j.run.AddAggregator(m.id, m.name, j.now())
	} else {
		j.run.AddTrainer(m.id, m.name, j.now())
	}
	j.act()
	j.renew(m)
}

func (j *job) renew(m *member) {
	if m.gone {
		return
	}
	sent, r := j.now(), renewal{m.lease, j.holder(), m.role, j, true, m.order}
	call(j.host, m.host, m.hold.Patience(sent), func() status { return m.renew(r) }, func(s status) {
		switch {
		case s.unknown:
			j.dismiss(m, "it has restarted, or let the lease expire")
		case s.answered:
			m.hold.Renewed(sent)
			j.observe(m, s)
		case m.hold.Lost(j.now()):
			j.dismiss(m, "it has not answered")
		default:
			m.hold.Failed(j.now())
		}
		j.timer(m.hold.Due().Sub(j.now()), func() { j.renew(m) })
	})
}

func (j *job) reported(from *worker, id lease.ID, holder lease.Holder, s status) {
	if i := slices.IndexFunc(j.members, func(m *member) bool { return m.worker == from && m.lease == id }); i >= 0 && holder == j.holder() {
		j.observe(j.members[i], s)
	}
}

func (j *job) observe(m *member, s status) {
	if m.gone || s.gone {
		j.dismiss(m, "it has shut down")
		return
	}
	first, fresh := m.status.number == 0, s.number > m.status.number && !m.status.exited
	if fresh {
		m.status = s
	}
	if s.draining && !m.draining {
		m.draining, fresh = true, true
		j.timer(0, j.place)
	}
	if fresh {
		j.update(m, first)
	}
}

func (j *job) dismiss(m *member, why string) {
	if m.gone {
		return
	}
	j.tell("%s dismisses %s %s: %s", j.name, m.role, m.name, why)
	if m.gone = true; j.model == nil {
		j.losses++
	}
	j.members = slices.DeleteFunc(j.members, func(other *member) bool { return other == m })
	j.release(m.worker, m.lease, j.holder())
	j.run.Leave(m.id, j.now())
	j.act()
	j.timer(0, j.place)
}

func (j *job) crash(m *member, why string, standing auction.Standing) {
	j.standing[m.role][m.name] = max(j.standing[m.role][m.name], standing)
	j.dismiss(m, why)
}
