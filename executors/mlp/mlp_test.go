package mlp

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// train runs a small job on the rows, and returns its metrics and final files.
func train(t *testing.T, data bridge.Data, rows int, tensors ...[]byte) (metrics map[string]float64, files map[string][]byte) {
	synctest.Test(t, func(t *testing.T) {
		n := standin.NewNetwork(t)
		all := n.Slices(data, rows, rows/5, tensors...)
		result := n.Run(standin.Job{
			Training: bridge.Training{Data: data, BatchSize: 32, Samples: 12_000, Codec: "int8"},
			Train:    all[1:], Test: all[:1], PerRound: 1000, Aggregator: diloco.Aggregate,
			Trainers: []standin.Run{executor{}.Run, executor{}.Run}, Settings: `{"hidden": [24], "embedding": 4, "learning_rate": 0.01}`,
		})
		metrics, files = result.Metrics, make(map[string][]byte)
		for name, blob := range result.Files {
			files[name] = n.Read(blob)
		}
	})
	return metrics, files
}

// trainClassifier learns whether two pixels are on the same side of grey,
// which no linear model can.
func trainClassifier(t *testing.T) (map[string]float64, map[string][]byte) {
	random := rand.New(rand.NewPCG(1, 1))
	var inputs, labels []byte
	for range 2000 {
		a, b := byte(random.Uint32()), byte(random.Uint32())
		inputs, labels = append(inputs, a, b), binary.LittleEndian.AppendUint64(labels, uint64((a^b)>>7))
	}
	return train(t, bridge.Data{Classes: []string{"alike", "unlike"}, Tensors: []bridge.Tensor{
		{Name: "inputs", DType: "U8", Shape: []int{1, 2}}, {Name: "labels", DType: "I64"},
	}}, 2000, inputs, labels)
}

const phrase = "The café is open. "

func trainLanguageModel(t *testing.T) (map[string]float64, map[string][]byte) {
	const rows, context = 50 * len(phrase), 4
	text := strings.Repeat(phrase, 51)
	var windows []byte
	for i := range rows {
		windows = append(windows, text[i:i+context+1]...)
	}
	return train(t, bridge.Data{Kind: "text", Tensors: []bridge.Tensor{{Name: "inputs", DType: "U8", Shape: []int{context + 1}}}}, rows, windows)
}

func TestClassifierLearnsAndSavesPyTorchsTensors(t *testing.T) {
	metrics, files := trainClassifier(t)
	if metrics["accuracy"] < 0.9 || metrics["loss"] > 0.3 {
		t.Errorf("got %v", metrics)
	}
	content := string(files["model.safetensors"])
	f, err := safetensors.NewReader(strings.NewReader(content), int64(len(content)))
	if err != nil {
		t.Fatal(err)
	}
	got, _ := json.Marshal(f.Tensors())
	want := `[{"Name":"0.bias","DType":"F32","Shape":[24]},{"Name":"0.weight","DType":"F32","Shape":[24,2]},` +
		`{"Name":"2.bias","DType":"F32","Shape":[2]},{"Name":"2.weight","DType":"F32","Shape":[2,24]}]`
	if string(got) != want {
		t.Errorf("the checkpoint holds %s", got)
	}
}

func TestLanguageModelBeatsLetterFrequenciesAndWritesASample(t *testing.T) {
	metrics, files := trainLanguageModel(t)
	// Of the phrase's 19 bytes, 4 are spaces, 2 are "e", and 13 occur once.
	baseline := math.Log(19) - (4*math.Log(4)+2*math.Log(2))/19
	if math.Abs(metrics["baseline_loss"]-baseline) > 1e-9 || metrics["loss"] > baseline/10 {
		t.Errorf("got %v, with a baseline of %v", metrics, baseline)
	}
	if sample := string(files["sample.txt"]); !strings.HasPrefix(sample, phrase+phrase) {
		t.Errorf("the sample is %q", sample)
	}
}

func TestGradientsMatchFiniteDifferences(t *testing.T) {
	s := settings{Hidden: []int{7, 5}}
	l, err := newLearner(s, bridge.Training{}, 2, 6, 4)
	if err != nil {
		t.Fatal(err)
	}
	l.load = func(diloco.Batch, []int) ([]int, error) {
		l.embed([]byte{0, 1, 2, 2, 2, 1, 3, 0, 0})
		return []int{3, 0, 1}, nil
	}
	loss := func() float64 {
		_, loss, err := l.score(diloco.Batch{})
		if err != nil {
			t.Fatal(err)
		}
		return loss
	}
	loss()
	l.backward(l.grad, l.labels, 1)
	for k, w := range l.weights {
		if !slices.ContainsFunc(l.gradients[k].Values, func(g float32) bool { return g != 0 }) {
			t.Errorf("%s has no gradient", w.Name)
		}
		for i, v := range w.Values {
			const h = 1e-3
			w.Values[i] = v + h
			above := loss()
			w.Values[i] = v - h
			want := (above - loss()) / (2 * h)
			w.Values[i] = v
			if got := float64(l.gradients[k].Values[i]); math.Abs(got-want) > 1e-3 {
				t.Fatalf("the gradient of %s[%d] is %v, want %v", w.Name, i, got, want)
			}
		}
	}
}

func TestBadSettingIsNamedWithItsFix(t *testing.T) {
	for table, want := range map[string]string{
		`{"learning_rte": 1}`:       "no setting executor.learning_rte; the nearest is learning_rate",
		`{"lr": 1}`:                 "the nearest is learning_rate",
		`{"hidden_size": 1}`:        "the nearest is hidden",
		`{"hidden": 256}`:           "executor.hidden is 256; it must be a list",
		`{"hidden": [8, 0]}`:        "widths above 0",
		`{"learning_rate": -1}`:     "above 0",
		`{"seed": -1}`:              "executor.seed is -1",
		`{"checkpoint": "../else"}`: "one of the job's files",
		`[]`:                        "not a table",
	} {
		if _, err := parseSettings([]byte(table)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", table, err, want)
		}
	}
}

func TestUnsuitableDataIsNamedWithItsFix(t *testing.T) {
	inputs, labels := bridge.Tensor{Name: "inputs", DType: "F16"}, bridge.Tensor{Name: "labels", DType: "I8"}
	for _, c := range []struct {
		want, settings string
		tensors        []bridge.Tensor
		input, label   string
	}{
		{`no "labels"`, `{"classes": 2}`, []bridge.Tensor{inputs}, "", ""},
		{"set executor.classes", `{}`, []bridge.Tensor{inputs, labels}, "", ""},
		{"one integer", `{"classes": 2}`, []bridge.Tensor{inputs, {Name: "labels", DType: "F32"}}, "", ""},
		{"lower executor.hidden", `{"classes": 2, "hidden": [99999, 99999]}`, []bridge.Tensor{inputs, labels}, "", ""},
		{"the label 2,", `{"classes": 2}`, []bridge.Tensor{inputs, labels}, "\x00\x3c", "\x02"},
		{"the label -1,", `{"classes": 2}`, []bridge.Tensor{inputs, labels}, "\x00\x3c", "\xff"},
		{`"inputs" hold NaN`, `{"classes": 2}`, []bridge.Tensor{inputs, labels}, "\x00\x7e", "\x01"},
	} {
		s, err := parseSettings([]byte(c.settings))
		if err != nil {
			t.Fatal(err)
		}
		m, err := s.model(bridge.Training{BatchSize: 1, Data: bridge.Data{Tensors: c.tensors}})
		if err == nil {
			_, err = m.Step(diloco.Batch{Rows: 1, Tensors: map[string][]byte{"inputs": []byte(c.input), "labels": []byte(c.label)}})
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestHalfWidensExactly(t *testing.T) {
	for h, want := range map[uint16]float64{0x3C00: 1, 0xC100: -2.5, 0x7BFF: 65504, 0x0001: 0x1p-24, 0xFC00: math.Inf(-1)} {
		if got := half(h); float64(got) != want {
			t.Errorf("%#x is %v, want %v", h, got, want)
		}
	}
}
