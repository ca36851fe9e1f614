package round

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestARefusedDeltaIsNamedAndItsRowsAreTrainedAgain(t *testing.T) {
	cfg := testConfig()
	cfg.Training.Stripes = 2
	g := newRig(t, cfg, nil, "a", "bad")
	g.puppets["x1"].refuses = map[string]string{"bad": `tensor "w" holds NaN`}
	g.play(1, "a", "bad")
	if !strings.Contains(g.notes, `trainer bad: tensor "w" holds NaN`) || len(g.steps[0].Accepted) != 1 {
		t.Fatalf("the step is %+v, and the log says %q", g.steps[0], g.notes)
	}
	g.complete("a", "bad")
	if !strings.Contains(g.evicted["bad"], "3 of its updates in a row") || g.Progress().Samples["bad"] != 0 {
		t.Errorf("evicted %v, counted %v", g.evicted, g.Progress().Samples)
	}
}

func TestOnlyRefusalsInARowGetATrainerReplaced(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	for i := range 9 {
		if g.puppets["x0"].refuses = nil; i%3 < 2 {
			g.puppets["x0"].refuses = map[string]string{"a": "no"}
		}
		g.catchUp("a")
		g.play(1, "a")
	}
	if g.wantUsed(360, "after six refusals"); len(g.evicted) > 0 {
		t.Errorf("evicted %v", g.evicted)
	}
}

func TestValidatorsThatFailBlameNobody(t *testing.T) {
	for blame, evictions := range map[bool]int{true: 1, false: 0} {
		g := newRig(t, testConfig(), nil, "a")
		for range maxStrikes {
			g.catchUp("a")
			g.train(whole, "a")
			g.Report("x0", g.puppets["x0"].aggregate(g.Order("x0")), g.now)
			g.Judged(g.Effects().Judgements[0].Delta, errors.New("no"), blame, g.now)
			g.act()
		}
		if g.wantUsed(0, "with no delta passed"); len(g.evicted) != evictions {
			t.Errorf("blame %t: evicted %v", blame, g.evicted)
		}
	}
}

func TestClippingGoesByTheNormOverAllStripes(t *testing.T) {
	for limit, want := range map[float64]float64{0: 1, 2: 0.4, 5: 1} {
		cfg := testConfig()
		cfg.Training.Stripes, cfg.ClipNorm = 2, limit
		g := newRig(t, cfg, nil, "a")
		g.puppets["x0"].squaredNorm, g.puppets["x1"].squaredNorm = 9, 16
		if g.play(1, "a"); g.steps[0].Accepted[0].Scale != want {
			t.Errorf("a norm of 5 with a limit of %v is scaled by %v", limit, g.steps[0].Accepted[0].Scale)
		}
	}
}

func TestANormThatIsNoNumberIsRefused(t *testing.T) {
	for _, squared := range []float64{math.NaN(), math.Inf(1), -1, math.MaxFloat64} {
		cfg := testConfig()
		cfg.Training.Stripes = 2
		g := newRig(t, cfg, nil, "a")
		g.puppets["x0"].squaredNorm, g.puppets["x1"].squaredNorm = squared, squared
		g.play(1, "a")
		g.wantUsed(0, fmt.Sprint("with stripes of squared norm ", squared))
	}
}

func TestATrainerCannotClaimMoreThanItWasGiven(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	report := g.puppets["a"].train(g.Order("a"), whole)
	report.Trainer.Sent[0].Samples++
	g.say("a", report)
	if g.aggregate(); g.Used() != 0 || !strings.Contains(g.notes, "claims 121 samples") {
		t.Errorf("%d samples count, and the log says %q", g.Used(), g.notes)
	}
}

func TestATaskCannotSendOthersToAPeerOfItsChoice(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	report := g.puppets["a"].train(g.Order("a"), whole)
	report.Trainer.Sent[0].Stripes[0] = bridge.Blob{Digest: "d", Peers: []string{"other"}, Dataset: true}
	g.say("a", report)
	if b := g.Order("x0").Aggregator.Deltas[0].Blob; len(b.Peers) != 1 || b.Peers[0] != "a" || b.Dataset {
		t.Errorf("the aggregator is to fetch %+v", b)
	}
}

func TestAnAggregatorThatStepsWithoutAnUpdateIsReplaced(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.train(whole, "a")
	for range 2 {
		report := g.puppets["x0"].aggregate(g.Order("x0"))
		report.Aggregator.Updates = nil
		g.say("x0", report)
	}
	if g.wait(2 * time.Hour); g.evicted["x0"] == "" {
		t.Error("the run waits for ever")
	}
}

// distort changes some fields of an honest report to values near and far.
func distort(t *rapid.T, r bridge.Report) bridge.Report {
	number := func(n *int) {
		*n = rapid.SampledFrom([]int{*n, *n, *n, *n, *n, *n + 1, *n - 1, 0, -1, math.MaxInt, math.MinInt}).Draw(t, "number")
	}
	count := func(n *int64) {
		*n = rapid.SampledFrom([]int64{*n, *n, *n + 1, *n / 2, 0, -1, math.MaxInt64, math.MinInt64}).Draw(t, "count")
	}
	measure := func() float64 {
		return rapid.SampledFrom([]float64{1, 0, -1, 5e-324, math.MaxFloat64, math.Inf(1), math.NaN()}).Draw(t, "measure")
	}
	number(&r.Generation)
	number(&r.Version)
	if s := r.Trainer; s != nil {
		number(&s.Stint)
		number(&s.Turn)
		count(&s.Done)
		s.Rate, s.Busy, s.Base = measure(), measure(), &bridge.Base{}
		s.Evaluated = &bridge.Evaluated{ID: rapid.IntRange(0, 5).Draw(t, "id"), Metrics: map[string]float64{"loss": measure()}}
		number(&s.Evaluated.Version)
		s.Sent = append(s.Sent[:len(s.Sent):len(s.Sent)], bridge.Sent{Turn: s.Turn + 1, Stripes: make([]bridge.Blob, rapid.IntRange(0, 2).Draw(t, "stripes"))})
		for i := range s.Sent {
			number(&s.Sent[i].Turn)
			count(&s.Sent[i].Samples)
			s.Sent[i].Metrics = map[string]float64{"loss": measure()}
		}
		return r
	}
	s := r.Aggregator
	for i := range s.Summaries {
		s.Summaries[i].SquaredNorm = measure()
	}
	for i := range s.Updates {
		number(&s.Updates[i].Turn)
		count(&s.Updates[i].Blob.Size)
	}
	if s.Saved != nil {
		number(&s.Saved.Version)
	}
	return r
}

// checkBooks fails unless each row is used, available or with one trainer.
func (g *rig) checkBooks() {
	held := map[[3]int64]bool{}
	for _, tr := range g.trainers {
		for _, p := range tr.parts {
			for _, r := range p.lot.Ranges {
				for i := r.Start; i < r.End; i++ {
					held[[3]int64{int64(r.Epoch), int64(r.Slice), i}] = true
				}
			}
		}
	}
	p := g.Progress()
	if free := g.schedule.ledger.Available(); tallied(p.Tally) != p.Used || p.Used+int64(len(held))+free != p.Total {
		g.t.Fatalf("of %d rows, %d are used, %d tallied, %d held and %d available", p.Total, p.Used, tallied(p.Tally), len(held), free)
	}
	sendable := []any{p, g.stored}
	for id := range g.puppets {
		sendable = append(sendable, g.Order(id))
	}
	if _, err := json.Marshal(sendable); err != nil {
		g.t.Fatalf("%v", err)
	}
}

func survivesAnyReports(t *rapid.T) {
	cfg := testConfig()
	cfg.Training.Fragments, cfg.Training.Stripes = rapid.IntRange(1, 3).Draw(t, "fragments"), rapid.IntRange(1, 2).Draw(t, "stripes")
	cfg.Overlap, cfg.ClipNorm = rapid.IntRange(0, cfg.Training.Fragments-1).Draw(t, "overlap"), 1
	cfg.Test, cfg.Epochs, cfg.Stall = []bridge.Blob{{}}, 1, time.Minute
	g := newRig(t, cfg, nil, "a", "b")
	ids := []string{"a", "b", "x0", "x1"}
	for range rapid.IntRange(0, 60).Draw(t, "events") {
		i := rapid.IntRange(0, len(ids)-1).Draw(t, "who")
		id, o := ids[i], g.Order(ids[i])
		switch event := rapid.IntRange(0, 11).Draw(t, "event"); {
		case g.participant(id) == nil:
			ids[i] += "'"
			g.join(ids[i])
		case event < 3 && o.Trainer != nil:
			liar := *g.puppets[id]
			g.say(id, distort(t, liar.train(o, whole)))
		case event < 3:
			liar := *g.puppets[id]
			g.say(id, distort(t, liar.aggregate(o)))
		case event < 8:
			g.play(1, ids...)
		case event == 8:
			g.train(7, id)
		case event == 9:
			g.now = g.now.Add(rapid.SampledFrom([]time.Duration{0, time.Second, time.Minute}).Draw(t, "pause"))
			g.wait(TickEvery)
		case event == 10:
			g.drain(id)
		default:
			g.leave(id)
		}
		g.checkBooks()
	}
	for _, id := range ids {
		g.leave(id)
	}
	g.result = nil
	for i := range cfg.Training.Stripes {
		g.join(fmt.Sprint("x, honest ", i))
	}
	g.join("honest")
	g.complete("honest")
}

func TestNoReportPanicsARunOrBreaksItsCount(t *testing.T) { rapid.Check(t, survivesAnyReports) }

func FuzzReports(f *testing.F) { f.Fuzz(rapid.MakeFuzz(survivesAnyReports)) }

func TestATurnThatIsHeardOfOnlyAtItsEndStillShowsItsComputing(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.wait(2 * time.Second)
	g.play(1, "a")
	if s := g.Timeline()[0]; s.Sent.Sub(s.Began) != 1200*time.Millisecond {
		t.Errorf("120 samples at 100 a second took from %v to %v", s.Began, s.Sent)
	}
}
