package round

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A puppet is a task that does what it is told, when the test lets it.
type puppet struct {
	bridge.TrainerReport
	id                  string
	generation, version int
	level               int
	hasSent             bool
	lag, held           int64 // the rows that its script takes before it learns them, and those that it has
	scores              *bridge.Evaluated
	loss                float64           // or 0, to give none
	lost                int64             // the last losses of each turn that are not finite
	merged              float64           // the squared norm that it finds in each merged delta
	squaredNorm         float64           // that it finds in each delta
	refuses             map[string]string // the deltas of these workers, and why
}

func newPuppet(id string) *puppet {
	return &puppet{id: id, version: -1, squaredNorm: 1, loss: 1, TrainerReport: bridge.TrainerReport{Turn: -1, Rate: 100}}
}

func (p *puppet) blob(kind string, n int) bridge.Blob {
	return bridge.Blob{Digest: fmt.Sprintf("%s %d of %-54s", kind, n, p.id), Size: 1000}
}

func (p *puppet) load(o bridge.Order) {
	if o.Generation != p.generation {
		if o.Keep == nil || *o.Keep != (bridge.Held{Generation: p.generation, Version: p.version}) {
			p.version = -1
		}
		p.generation = o.Generation
	}
	if o.Start != nil {
		p.version = max(p.version, o.Start.Version)
	}
}

// train catches up, and then trains on at most that many samples.
func (p *puppet) train(o bridge.Order, samples int64) bridge.Report {
	p.load(o)
	if o.Trainer.Stint != p.Stint {
		p.Stint, p.Turn, p.Done, p.Sent, p.held = o.Trainer.Stint, -1, 0, nil, 0
	}
	if o.Trainer.Seed {
		p.Base = &bridge.Base{Weights: p.blob("base", 0)}
	}
	for _, u := range o.Trainer.Updates {
		if u.Turn == p.version {
			p.version++
		}
	}
	if e := o.Trainer.Evaluate; e != nil && p.version >= e.Version {
		p.Evaluated = &bridge.Evaluated{ID: e.ID, Version: p.version, Metrics: map[string]float64{"loss": 2}}
		if s := p.scores; s != nil {
			p.Evaluated.Metrics, p.Evaluated.Rows, p.Evaluated.NotFinite = s.Metrics, s.Rows, s.NotFinite
		}
	}
	turns := o.Trainer.Turns
	p.Sent = slices.DeleteFunc(slices.Clone(p.Sent), func(s bridge.Sent) bool { return len(turns) == 0 || s.Turn < turns[0].Number })
	i := slices.IndexFunc(turns, func(t bridge.Turn) bool { return t.Number > p.Turn || t.Number == p.Turn && !p.hasSent })
	if samples > 0 && i >= 0 && turns[i].Needs <= p.version && (!p.Spent || turns[i].Samples == 0) {
		if turns[i].Number != p.Turn {
			p.Turn, p.Done, p.hasSent = turns[i].Number, 0, false
		}
		if p.Done = max(p.Done, min(p.Done+samples, turns[i].Samples)); p.Done >= turns[i].Samples {
			stripes := slices.Repeat([]bridge.Blob{p.blob("delta", p.Turn)}, o.Training.Stripes)
			if p.held = min(p.held+p.Done, p.lag); turns[i].Last && p.held > 0 {
				p.held, p.Spent = 0, true
			}
			sent := bridge.Sent{Turn: p.Turn, Samples: p.Done, Held: p.held, Lost: p.lost, Stripes: stripes}
			if !finite(p.loss) {
				sent.NotFinite = []string{"loss"}
			} else if p.loss != 0 {
				sent.Metrics = map[string]float64{"loss": p.loss}
			}
			p.Sent = append(p.Sent, sent)
			p.hasSent = true
		}
	}
	return bridge.Report{Generation: p.generation, Version: p.version, Level: p.level, Trainer: new(p.TrainerReport)}
}

func (p *puppet) aggregate(o bridge.Order) bridge.Report {
	p.load(o)
	var said bridge.AggregatorReport
	for _, d := range o.Aggregator.Deltas {
		said.Summaries = append(said.Summaries, bridge.Summary{ID: d.ID, SquaredNorm: p.squaredNorm, Refusal: p.refuses[d.Blob.Peers[0]]})
	}
	for _, s := range o.Aggregator.Steps {
		said.Updates, p.version = append(said.Updates, bridge.Stepped{Turn: s.Turn, Blob: p.blob("update", s.Turn), SquaredNorm: p.merged}), s.Turn+1
	}
	if v := o.Aggregator.Save; v > 0 {
		said.Saved = &bridge.Saved{Version: v, Stripe: bridge.Stripe{Weights: p.blob("weights", v), State: p.blob("state", v)}}
	}
	return bridge.Report{Generation: p.generation, Version: p.version, Level: p.level, Aggregator: &said}
}

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// A rig is a run whose validators pass everything, and whose commits take no time.
type rig struct {
	*Run
	t       failer
	now     time.Time
	puppets map[string]*puppet
	diskErr error
	level   int // of its puppets

	plan    Plan
	timing  sdk.Timing
	steps   map[int]bridge.Step
	evicted map[string]string
	notes   string
	stored  *Checkpoint
	result  *Result
	failure string
}

const whole = 1 << 40 // more samples than any turn has

// testConfig has ten rounds of 120 samples.
func testConfig() Config {
	cfg := Config{
		Name: "job", Self: "scheduler", Training: bridge.Training{Seed: 1, BatchSize: 10, Fragments: 1, Stripes: 1},
		Epochs: 2, SamplesPerRound: 120, MinTrainers: 1, Quorum: 0.5, Grace: time.Second, Stall: time.Hour,
	}
	for i := range 6 {
		cfg.Slices = append(cfg.Slices, Slice{Rows: 100, Blob: bridge.Blob{Digest: fmt.Sprint("slice", i)}})
	}
	return cfg
}

// newRig returns a run whose first turn is live. Aggregators are "x0" and on.
func newRig(t failer, cfg Config, from *Checkpoint, trainers ...string) *rig {
	t.Helper()
	return newRigAt(0, t, cfg, from, trainers...)
}

func newRigAt(level int, t failer, cfg Config, from *Checkpoint, trainers ...string) *rig {
	t.Helper()
	run, err := New(cfg, from, nil, time.Time{})
	if err != nil {
		t.Fatalf("%v", err)
	}
	g := &rig{
		Run: run, t: t, level: level, now: time.Unix(1e9, 0).UTC(),
		puppets: map[string]*puppet{}, steps: map[int]bridge.Step{}, evicted: map[string]string{},
	}
	for i := range cfg.Training.Stripes {
		g.join(fmt.Sprint("x", i))
	}
	for _, id := range trainers {
		g.join(id)
	}
	g.catchUp(trainers...)
	return g
}

func (g *rig) join(id string) {
	g.puppets[id] = newPuppet(id)
	if g.puppets[id].level = g.level; id[0] == 'x' {
		g.AddAggregator(id, id, g.now)
	} else {
		g.AddTrainer(id, id, g.now)
	}
	g.act()
}

func (g *rig) act() {
	e := g.Effects()
	g.notes += strings.Join(append(e.Notes, ""), "\n")
	for _, eviction := range e.Evictions {
		g.evicted[eviction.Participant] = eviction.Reason
	}
	if n := len(e.Plans); n > 0 {
		g.plan = e.Plans[n-1]
	}
	if e.Timing != nil {
		g.timing = *e.Timing
	}
	if e.Failure != "" {
		g.failure = e.Failure
	}
	if e.Result != nil {
		g.result = e.Result
	}
	for _, j := range e.Judgements {
		g.Judged(j.Delta, nil, false, g.now)
	}
	if e.Commit != nil && g.Commits(e.Commit) {
		if g.diskErr == nil {
			g.stored = e.Commit
		}
		g.Committed(e.Commit, g.diskErr, g.now)
	}
	if e.Commit != nil || len(e.Judgements) > 0 {
		g.act()
	}
}

func (g *rig) say(id string, report bridge.Report) {
	g.Report(id, report, g.now)
	g.act()
}

func (g *rig) train(samples int64, ids ...string) {
	for _, id := range ids {
		if o := g.Order(id); o.Trainer != nil {
			g.say(id, g.puppets[id].train(o, samples))
		}
	}
}

// aggregate has the aggregators summarise, step and save.
func (g *rig) aggregate() {
	for range 3 {
		for _, a := range g.aggregators {
			if a != nil {
				o := g.Order(a.id)
				for _, s := range o.Aggregator.Steps {
					g.steps[s.Turn] = s
				}
				g.say(a.id, g.puppets[a.id].aggregate(o))
			}
		}
	}
}

func (g *rig) catchUp(ids ...string) {
	for range 3 {
		g.train(0, ids...)
		g.aggregate()
	}
}

func (g *rig) play(turns int, ids ...string) {
	for range turns {
		g.train(whole, ids...)
		g.aggregate()
	}
}

func (g *rig) wait(d time.Duration) {
	for end := g.now.Add(d); g.now.Before(end); {
		g.now = g.now.Add(max(TickEvery, d/1000))
		g.Tick(g.now)
		g.act()
	}
}

func (g *rig) leave(id string) {
	g.Leave(id, g.now)
	g.act()
}

func (g *rig) drain(id string) {
	g.Drain(id, g.now)
	g.act()
}

// share returns a trainer's samples in its first open turn, or -1.
func (g *rig) share(id string) int64 {
	if turns := g.Order(id).Trainer.Turns; len(turns) > 0 {
		return turns[0].Samples
	}
	return -1
}

// shareOut answers the last plan.
func (g *rig) shareOut(shares ...int64) {
	g.t.Helper()
	if err := g.Planned(g.plan, shares, g.now); err != nil {
		g.t.Fatalf("%v", err)
	}
	g.act()
}

// complete plays to the result, which must count every row.
func (g *rig) complete(ids ...string) {
	g.t.Helper()
	for i := 0; g.result == nil && i < 1000; i++ {
		g.play(1, ids...)
		g.wait(TickEvery)
	}
	p := g.Progress()
	if g.result == nil || p.Used != p.Total || tallied(p.Tally) != p.Total {
		g.t.Fatalf("result %v, with %d of %d samples used and %v tallied\n%s", g.result, p.Used, p.Total, p.Samples, g.notes)
	}
}

func tallied(t Tally) (sum int64) {
	for _, n := range t.Samples {
		sum += n
	}
	return sum
}

func (g *rig) wantUsed(want int64, when string) {
	g.t.Helper()
	if g.Used() != want {
		g.t.Fatalf("%s, %d samples are counted, not %d\n%s", when, g.Used(), want, g.notes)
	}
}
