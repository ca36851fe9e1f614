package mlp

import (
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/hypha-host/hypha/executors/mlp/internal/matrix"
	"github.com/hypha-host/hypha/sdk/diloco"
)

const (
	alphabet = 256 // a language model's symbols are bytes

	// maxWeights turns a mistyped width into a message instead of a crash.
	maxWeights = 1 << 31
)

// A network is PyTorch's Sequential(Linear, ReLU, ..., Linear). A language
// model has Embedding and Flatten in front.
type network struct {
	embedding matrix.Matrix // a row for each byte, or empty
	layers    []linear
}

type linear struct {
	weight matrix.Matrix // a row for each output
	bias   []float32
}

// newNetwork returns a network of zeros. widths runs from inputs to outputs.
func newNetwork(embedding int, widths []int) (*network, error) {
	var total float64
	for i, out := range widths[1:] {
		total += float64(widths[i]+1) * float64(out)
	}
	if total > maxWeights {
		return nil, fmt.Errorf("layers of the widths %v have %.3g weights, and mlp's limit is %d; lower executor.hidden", widths, total, maxWeights)
	}
	n := &network{embedding: matrix.Matrix{}.Resized(alphabet, embedding)}
	for i, out := range widths[1:] {
		n.layers = append(n.layers, linear{matrix.Matrix{}.Resized(out, widths[i]), make([]float32, out)})
	}
	return n, nil
}

func (n *network) inputs() int  { return n.layers[0].weight.Cols }
func (n *network) outputs() int { return n.layers[len(n.layers)-1].weight.Rows }

// context returns how many bytes a language model sees, or 0 for a classifier.
func (n *network) context() int {
	if n.embedding.Cols == 0 {
		return 0
	}
	return n.inputs() / n.embedding.Cols
}

// randomise draws first weights as PyTorch does.
func (n *network) randomise(seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	for i := range n.embedding.Data {
		n.embedding.Data[i] = float32(random.NormFloat64())
	}
	for _, l := range n.layers {
		bound := float32(1 / math.Sqrt(float64(l.weight.Cols)))
		for _, values := range [][]float32{l.weight.Data, l.bias} {
			for i := range values {
				values[i] = bound * (2*random.Float32() - 1)
			}
		}
	}
}

// tensors lists the weights under the names that Sequential gives them.
func (n *network) tensors() (tensors []diloco.Tensor) {
	add := func(module int, name string, values []float32, shape ...int) {
		tensors = append(tensors, diloco.Tensor{Name: fmt.Sprintf("%d.%s", module, name), Shape: shape, Values: values})
	}
	module := 0
	if n.context() > 0 {
		add(module, "weight", n.embedding.Data, alphabet, n.embedding.Cols)
		module += 2
	}
	for _, l := range n.layers {
		add(module, "weight", l.weight.Data, l.weight.Rows, l.weight.Cols)
		add(module, "bias", l.bias, l.weight.Rows)
		module += 2
	}
	return tensors
}

// A pass is one batch's way through a network, and may be used again for the
// next. A layer's outputs have a column for each example, so that no product
// has to copy or transpose the weights.
type pass struct {
	*network
	matrix.Multiplier
	input   matrix.Matrix   // a row for each example
	symbols []byte          // what a language model's input was looked up from
	output  []matrix.Matrix // of each layer; the last holds probabilities
	back    [2]matrix.Matrix
}

func (n *network) newPass() *pass {
	return &pass{network: n, output: make([]matrix.Matrix, len(n.layers))}
}

// embed sets the input from a context of bytes for each example.
func (p *pass) embed(symbols []byte) {
	p.symbols, p.input = symbols, p.input.Resized(len(symbols)/p.context(), p.inputs())
	for i, symbol := range symbols {
		copy(p.input.Data[i*p.embedding.Cols:], p.embedding.Row(int(symbol)))
	}
}

// forward returns the probability of each output, by row, for each example.
func (p *pass) forward() matrix.Matrix {
	x := p.input.T()
	for i, l := range p.layers {
		y := p.output[i].Resized(l.weight.Rows, x.Cols)
		p.Mul(y, l.weight, x)
		for unit, bias := range l.bias {
			row := y.Row(unit)
			for j := range row {
				row[j] += bias
			}
		}
		if i < len(p.layers)-1 {
			rectify(y.Data)
		}
		p.output[i], x = y, y
	}
	softmax(x)
	return x
}

// rectify is ReLU. Signs are as good as random, so it masks and does not branch.
func rectify(x []float32) {
	for i, v := range x {
		bits := math.Float32bits(v)
		x[i] = math.Float32frombits(bits &^ uint32(int32(bits)>>31))
	}
}

// gate is ReLU's derivative: it clears the gradient where the output was zero.
func gate(gradient, output []float32) {
	for i, v := range output[:len(gradient)] {
		active := uint32(-int32(math.Float32bits(v)) >> 31)
		gradient[i] = math.Float32frombits(math.Float32bits(gradient[i]) & active)
	}
}

// softmax turns each column into probabilities. None falls below about 1e-18,
// which keeps their logarithms finite and subnormals out of the gradients.
func softmax(x matrix.Matrix) {
	const least = -40
	top, sum := append([]float32(nil), x.Row(0)...), make([]float32, x.Cols)
	for i := range x.Rows {
		for j, v := range x.Row(i) {
			top[j] = max(top[j], v)
		}
	}
	for i := range x.Rows {
		row := x.Row(i)
		for j, v := range row {
			row[j] = float32(math.Exp(float64(max(v-top[j], least))))
			sum[j] += row[j]
		}
	}
	for i := range x.Rows {
		row := x.Row(i)
		for j := range row {
			row[j] /= sum[j]
		}
	}
}

// backward follows forward. It sets grad to the gradient of the examples'
// summed cross-entropy, times scale.
func (p *pass) backward(grad *network, labels []int, scale float32) {
	d := p.output[len(p.layers)-1]
	for j, label := range labels {
		d.Row(label)[j]--
	}
	for i := range d.Data {
		d.Data[i] *= scale
	}
	for i := len(p.layers) - 1; i >= 0; i-- {
		x := p.input.T()
		if i > 0 {
			x = p.output[i-1]
		}
		p.Mul(grad.layers[i].weight, d, x.T())
		for unit := range d.Rows {
			var sum float32
			for _, v := range d.Row(unit) {
				sum += v
			}
			grad.layers[i].bias[unit] = sum
		}
		if i == 0 && p.context() == 0 {
			return
		}
		below := p.back[i%2].Resized(x.Rows, x.Cols)
		p.Mul(below, p.layers[i].weight.T(), d)
		if i > 0 {
			gate(below.Data, x.Data)
		}
		p.back[i%2], d = below, below
	}
	clear(grad.embedding.Data)
	context, width := p.context(), p.embedding.Cols
	for input := range d.Rows {
		position, column := input/width, input%width
		for example, v := range d.Row(input) {
			grad.embedding.Data[int(p.symbols[example*context+position])*width+column] += v
		}
	}
}

// likeliest returns the row of the largest value in a column.
func likeliest(probabilities matrix.Matrix, example int) (best int) {
	top := float32(0)
	for i := range probabilities.Rows {
		if v := probabilities.Data[i*probabilities.Cols+example]; v > top {
			best, top = i, v
		}
	}
	return best
}
