package matrix

import "math"

// PyTorch's defaults.
const (
	beta1   = 0.9
	beta2   = 0.999
	epsilon = 1e-8
)

// floor is added to every gradient. Without it the moments of a dead unit
// decay into subnormals, on which some processors are a hundred times slower.
const floor = 1e-15

// AdamW is the optimizer's state for one vector of weights. Its zero value is
// ready.
type AdamW struct {
	mean, square []float32
	steps        float64
}

// Step moves w against its gradient.
func (o *AdamW) Step(w, grad []float32, rate, weightDecay float64) {
	o.step(best, w, grad, rate, weightDecay)
}

func (o *AdamW) step(with loops, w, grad []float32, rate, weightDecay float64) {
	if o.steps++; o.mean == nil {
		o.mean, o.square = make([]float32, len(w)), make([]float32, len(w))
	}
	// The corrections for the moments' start at zero go into the constants.
	first, second := 1-math.Pow(beta1, o.steps), math.Sqrt(1-math.Pow(beta2, o.steps))
	k := [8]float32{floor, beta1, 1 - beta1, beta2, 1 - beta2,
		float32(epsilon * second), float32(rate * second / first), float32(1 - rate*weightDecay)}
	n := len(w) &^ 7
	with.adamW(w[:n], grad[:n], o.mean[:n], o.square[:n], &k)
	adamW(w[n:], grad[n:], o.mean[n:], o.square[n:], &k)
}

func adamW(w, grad, mean, square []float32, k *[8]float32) {
	floor, beta1, rest1, beta2, rest2, epsilon, rate, keep := k[0], k[1], k[2], k[3], k[4], k[5], k[6], k[7]
	for i := range w {
		g := grad[i] + floor
		mean[i] = beta1*mean[i] + rest1*g
		square[i] = beta2*square[i] + rest2*g*g
		w[i] = keep*w[i] - rate*mean[i]/(float32(math.Sqrt(float64(square[i])))+epsilon)
	}
}
