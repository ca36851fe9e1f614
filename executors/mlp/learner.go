package mlp

import (
	"errors"
	"iter"
	"math"
	"slices"

	"github.com/hypha-host/hypha/executors/mlp/internal/matrix"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
)

// A learner trains a network with AdamW, whose moments last across rounds.
type learner struct {
	*pass
	settings  settings
	batchSize int64

	// load sets the pass's input from a batch, and appends its labels.
	load   func(b diloco.Batch, labels []int) ([]int, error)
	labels []int

	grad               *network
	weights, gradients []diloco.Tensor
	optimizers         []matrix.AdamW
}

func newLearner(s settings, t bridge.Training, embedding, inputs, outputs int) (*learner, error) {
	widths := slices.Concat([]int{inputs}, s.Hidden, []int{outputs})
	net, err := newNetwork(embedding, widths)
	if err != nil {
		return nil, err
	}
	grad, err := newNetwork(embedding, widths)
	if err != nil {
		return nil, err
	}
	if s.Seed == nil {
		s.Seed = &t.Seed
	}
	net.randomise(*s.Seed)
	l := &learner{pass: net.newPass(), settings: s, batchSize: t.BatchSize, grad: grad, weights: net.tensors(), gradients: grad.tensors()}
	l.optimizers = make([]matrix.AdamW, len(l.weights))
	return l, nil
}

// score runs a batch forward, and returns the sum of its rows' losses.
func (l *learner) score(b diloco.Batch) (probabilities matrix.Matrix, loss float64, err error) {
	if l.labels, err = l.load(b, l.labels[:0]); err != nil {
		return probabilities, 0, err
	}
	probabilities = l.forward()
	for j, label := range l.labels {
		loss -= math.Log(float64(probabilities.Row(label)[j]))
	}
	if math.IsNaN(loss) {
		err = errors.New("the loss is NaN; lower executor.learning_rate, or scale the inputs down")
	}
	return probabilities, loss, err
}

func (l *learner) step(b diloco.Batch) (diloco.Metrics, error) {
	_, loss, err := l.score(b)
	if err != nil {
		return nil, err
	}
	// A row counts the same in the short batch that ends a turn. A mean over
	// its few rows would be a full step in a noisy direction.
	l.backward(l.grad, l.labels, 1/float32(l.batchSize))
	for i, w := range l.weights {
		l.optimizers[i].Step(w.Values, l.gradients[i].Values, l.settings.rate(b.Progress), l.settings.WeightDecay)
	}
	return diloco.Metrics{"loss": loss / float64(b.Rows)}, nil
}

// evaluate also counts how often each label occurs.
func (l *learner) evaluate(batches iter.Seq[diloco.Batch]) (m diloco.Metrics, counts []int, err error) {
	var rows, loss, right float64
	counts = make([]int, l.outputs())
	for b := range batches {
		probabilities, sum, err := l.score(b)
		if err != nil {
			return nil, nil, err
		}
		rows, loss = rows+float64(b.Rows), loss+sum
		for j, label := range l.labels {
			if counts[label]++; likeliest(probabilities, j) == label {
				right++
			}
		}
	}
	return diloco.Metrics{"loss": loss / rows, "accuracy": right / rows}, counts, nil
}
