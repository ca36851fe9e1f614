package aggregate

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const batchTime = 100 * time.Millisecond

// numbered is a dataset in which each row is its own number.
var numbered = bridge.Data{Tensors: []bridge.Tensor{{Name: "number", DType: "U8"}}}

// A toy is a model with every kind of tensor. A batch takes batchTime, and
// each of its rows adds gain to every weight.
type toy struct {
	gain                      float32
	weights, variance, frozen []float32
	batches                   []int64
	seen                      []byte
	progress                  []float64
}

func newToy(gain float32) *toy {
	return &toy{gain: gain, weights: make([]float32, 1500), variance: []float32{1}, frozen: []float32{gain}, batches: []int64{0}}
}

func (m *toy) run(ctx context.Context, task sdk.Task) error {
	return diloco.Train(ctx, task, func(bridge.Training) (diloco.Model, error) {
		return diloco.Model{
			Tensors: []diloco.Tensor{
				{Name: "z", Shape: []int{len(m.weights) - 700}, Values: m.weights[700:]},
				{Name: "a", Shape: []int{7, 100}, Values: m.weights[:700]},
				{Name: "variance", Kind: diloco.Buffer, Values: m.variance},
				{Name: "frozen", Kind: diloco.Frozen, Values: m.frozen},
				{Name: "batches", Kind: diloco.Counter, Counts: m.batches},
			},
			Step: m.step,
			Evaluate: func(batches iter.Seq[diloco.Batch]) (diloco.Metrics, error) {
				scores := diloco.Metrics{"weight": float64(m.weights[0]), "undefined": math.NaN()}
				for b := range batches {
					scores["rows"] += float64(b.Rows)
				}
				return scores, nil
			},
		}, nil
	})
}

func (m *toy) step(b diloco.Batch) (diloco.Metrics, error) {
	time.Sleep(batchTime)
	for i := range m.weights {
		m.weights[i] += m.gain * float32(b.Rows)
	}
	m.variance[0] = max(m.gain, -m.gain)
	m.batches[0]++
	m.seen, m.progress = append(m.seen, b.Tensors["number"]...), append(m.progress, b.Progress)
	return diloco.Metrics{"rows": float64(b.Rows)}, nil
}

// A rig lets a test give orders one by one, to toys and one aggregator.
type rig struct {
	*standin.Network
	tb         testing.TB
	common     bridge.Order
	slices     []standin.Slice
	toys       []*toy
	trainers   []*standin.Task
	aggregator *standin.Task
}

// plain makes the outer step add the combined delta and nothing else.
var plain = bridge.Training{OuterRate: 1}

func newRig(tb testing.TB, training bridge.Training, gains ...float32) *rig {
	return rigOn(standin.NewNetwork(tb), tb, training, gains...)
}

func rigOn(n *standin.Network, tb testing.TB, training bridge.Training, gains ...float32) *rig {
	training.BatchSize, training.Samples, training.Data = 4, 200, numbered
	r := &rig{Network: n, tb: tb, common: bridge.Order{Training: standin.Defaults(training)}, slices: numberedSlices(n)}
	for _, gain := range gains {
		r.join(newToy(gain))
	}
	r.aggregator = r.Start(executor{}.Run, sdk.RoleAggregator, "")
	r.seed(0)
	return r
}

func (r *rig) seed(trainer int) {
	r.tell(trainer, bridge.TrainerOrder{Seed: true})
	r.common.Base = r.trainers[trainer].Until(func(r bridge.Report) bool { return r.Trainer.Base != nil }).Trainer.Base
	for _, b := range []*bridge.Blob{&r.common.Base.Weights, r.common.Base.Layout, r.common.Base.Frozen} {
		if b != nil {
			r.Add(r.Read(*b)) // as the scheduler keeps a copy
		}
	}
	r.common.Start = &bridge.Start{}
}

func numberedSlices(n *standin.Network) []standin.Slice {
	rows := make([]byte, 200)
	for i := range rows {
		rows[i] = byte(i)
	}
	return n.Slices(numbered, len(rows), 50, rows)
}

func (r *rig) join(m *toy) int {
	r.toys, r.trainers = append(r.toys, m), append(r.trainers, r.Start(m.run, sdk.RoleTrainer, ""))
	return len(r.toys) - 1
}

func (r *rig) tell(trainer int, part bridge.TrainerOrder) {
	o := r.common
	o.Trainer = &part
	r.trainers[trainer].Tell(o)
}

func (r *rig) direct(part bridge.AggregatorOrder) {
	o := r.common
	o.Aggregator = &part
	r.aggregator.Tell(o)
}

// turn returns a list of one turn, which needs no update.
func (r *rig) turn(number int, samples int64) []bridge.Turn {
	return []bridge.Turn{{Number: number, Samples: samples, Total: samples, Ranges: []bridge.Range{{End: 50, Blob: r.slices[0].Blob}}}}
}

// sent waits until the trainer has sent a turn.
func (r *rig) sent(trainer, turn int) bridge.Sent {
	r.tb.Helper()
	sent := r.trainers[trainer].Until(func(got bridge.Report) bool {
		return got.Generation == r.common.Generation && len(got.Trainer.Sent) > 0 && got.Trainer.Sent[len(got.Trainer.Sent)-1].Turn == turn
	}).Trainer.Sent
	return sent[len(sent)-1]
}

// train has a trainer apply updates and then do a turn.
func (r *rig) train(trainer, turn int, samples int64, updates ...bridge.Update) bridge.Sent {
	r.tb.Helper()
	r.tell(trainer, bridge.TrainerOrder{Turns: r.turn(turn, samples), Updates: updates})
	return r.sent(trainer, turn)
}

func accept(turn int, sent ...bridge.Sent) bridge.AggregatorOrder {
	part := bridge.AggregatorOrder{Steps: []bridge.Step{{Turn: turn}}}
	for i, s := range sent {
		id := fmt.Sprint(turn, "/", i)
		part.Deltas = append(part.Deltas, bridge.Delta{ID: id, Turn: turn, Blob: s.Stripes[0]})
		part.Steps[0].Accepted = append(part.Steps[0].Accepted, bridge.Accepted{ID: id, Samples: s.Samples, Scale: 1})
	}
	return part
}

// step gives the aggregator an order, and returns the update of its last step.
func (r *rig) step(part bridge.AggregatorOrder) bridge.Update {
	r.tb.Helper()
	r.direct(part)
	turn := part.Steps[len(part.Steps)-1].Turn
	updates := r.aggregator.Until(r.holds(turn + 1)).Aggregator.Updates
	return bridge.Update{Turn: turn, Stripes: []bridge.Blob{updates[len(updates)-1].Blob}}
}

// apply has a trainer apply updates, outside any turn.
func (r *rig) apply(trainer int, updates ...bridge.Update) *toy {
	r.tb.Helper()
	r.tell(trainer, bridge.TrainerOrder{Updates: updates})
	r.trainers[trainer].Until(r.holds(updates[len(updates)-1].Turn + 1))
	return r.toys[trainer]
}

func (r *rig) holds(version int) func(bridge.Report) bool {
	return func(got bridge.Report) bool { return got.Generation == r.common.Generation && got.Version == version }
}

// floats reads a tensor of a published file.
func floats(tb testing.TB, content []byte, name string) []float32 {
	tb.Helper()
	f, err := safetensors.NewReader(bytes.NewReader(content), int64(len(content)))
	if err != nil {
		tb.Fatal(err)
	}
	t, data, err := f.Tensor(name)
	if err != nil {
		tb.Fatal(err)
	}
	values := make([]float32, t.Size()/4)
	if err := binary.Read(data, binary.LittleEndian, values); err != nil {
		tb.Fatal(err)
	}
	return values
}

func allNear(tb testing.TB, what string, got []float32, want float32) {
	tb.Helper()
	if i := slices.IndexFunc(got, func(v float32) bool { return !(math.Abs(float64(v-want)) < 1e-4) }); i >= 0 {
		tb.Errorf("%s: value %d is %v, want %v", what, i, got[i], want)
	}
}
