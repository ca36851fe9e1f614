package mlp

import (
	"bytes"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// What a sample is, unless a request says otherwise.
const (
	samplePrompt      = "The "
	sampleBytes       = 400
	sampleTemperature = 0.7
)

// languageModel predicts the last byte of each window from those before it.
func languageModel(s settings, t bridge.Training) (diloco.Model, error) {
	windows, err := findColumn(t.Data, "inputs")
	if err != nil {
		return diloco.Model{}, err
	}
	if windows.DType != string(safetensors.U8) || windows.width < 2 {
		return diloco.Model{}, fmt.Errorf("mlp needs text as U8 windows of 2 or more bytes, and the dataset's are %s %v", windows.DType, windows.Shape)
	}
	context := windows.width - 1
	l, err := newLearner(s, t, s.Embedding, context*s.Embedding, alphabet)
	if err != nil {
		return diloco.Model{}, err
	}
	l.load = func(b diloco.Batch, labels []int) ([]int, error) {
		symbols := l.symbols[:0]
		for window := range slices.Chunk(b.Tensors[windows.Name], windows.width) {
			symbols, labels = append(symbols, window[:context]...), append(labels, int(window[context]))
		}
		l.embed(symbols)
		return labels, nil
	}
	return diloco.Model{
		Tensors: l.weights,
		Step:    l.step,
		Evaluate: func(batches iter.Seq[diloco.Batch]) (diloco.Metrics, error) {
			m, counts, err := l.evaluate(batches)
			if err == nil {
				m["baseline_loss"] = entropy(counts)
			}
			return m, err
		},
		Export: func(dir string) error {
			text := slices.Collect(l.generate(samplePrompt, sampleBytes, sampleTemperature, *l.settings.Seed))
			return os.WriteFile(filepath.Join(dir, "sample.txt"), []byte(samplePrompt+strings.Join(text, "")+"\n"), 0o644)
		},
	}, nil
}

// entropy is the loss of predicting held-out letters by their own frequencies,
// which is the least that any table of frequencies can have.
func entropy(counts []int) float64 {
	var total, sum float64
	for _, n := range counts {
		if n > 0 {
			total += float64(n)
			sum += float64(n) * math.Log(float64(n))
		}
	}
	return math.Log(total) - sum/total
}

// generate draws n bytes that continue a prompt, and yields the characters
// that they make. It leaves out broken UTF-8 and control characters, since
// the text is bound for terminals.
func (n *network) generate(prompt string, length int, temperature float64, seed uint64) iter.Seq[string] {
	return func(yield func(string) bool) {
		p, random := n.newPass(), rand.New(rand.NewPCG(seed, 1))
		window := append(bytes.Repeat([]byte{'\n'}, n.context()), prompt...)[len(prompt):]
		var pending []byte
		for range length {
			p.embed(window)
			next := draw(p.forward().Data, temperature, random)
			window = append(window[1:], next)
			for pending = append(pending, next); utf8.FullRune(pending); {
				r, size := utf8.DecodeRune(pending)
				pending = pending[size:]
				printable := r != utf8.RuneError && unicode.IsGraphic(r) || r == '\n' || r == '\t'
				if printable && !yield(string(r)) {
					return
				}
			}
		}
	}
}

// draw picks a byte by the Gumbel trick, which at a temperature of 0 picks the
// likeliest.
func draw(probabilities []float32, temperature float64, random *rand.Rand) (best byte) {
	top := math.Inf(-1)
	for i, p := range probabilities {
		if score := math.Log(float64(p)) - temperature*math.Log(random.ExpFloat64()); score > top {
			best, top = byte(i), score
		}
	}
	return best
}
