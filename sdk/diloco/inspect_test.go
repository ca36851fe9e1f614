package diloco

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

var codecs = []string{"none", "bf16", "int8", "int4", "topk", "topk/2"}

func smallModel() Model {
	return Model{
		Step: func(Batch) (Metrics, error) { return nil, nil },
		Tensors: []Tensor{
			{Name: "a.weight", Shape: []int{2, 256}, Values: make([]float32, 512)},
			{Name: "b.weight", Shape: []int{300}, Values: make([]float32, 300)},
			{Name: "norm.steps", Kind: Counter, Counts: make([]int64, 1)},
			{Name: "norm.variance", Shape: []int{3}, Kind: Buffer, Values: make([]float32, 3)},
		},
	}
}

func infos(m Model) map[Kind][]safetensors.Info {
	byKind := make(map[Kind][]safetensors.Info)
	for _, t := range m.Tensors {
		byKind[t.Kind] = append(byKind[t.Kind], t.info())
	}
	return byKind
}

func replicaOf(tb testing.TB, m Model, codec string) *replica {
	l, err := newLayout(infos(m), bridge.Training{Codec: codec, Fragments: 1, Stripes: 1})
	if err != nil {
		tb.Fatal(err)
	}
	r := newReplica(l, m, tb.TempDir())
	tb.Cleanup(r.residual.discard)
	return r
}

func fileOf(tb testing.TB, content []byte) *os.File {
	f, err := os.Create(filepath.Join(tb.TempDir(), "file"))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { f.Close() })
	if _, err := f.Write(content); err != nil {
		tb.Fatal(err)
	}
	return f
}

// written returns what write puts in a file.
func written(tb testing.TB, write func(*os.File) error) []byte {
	f := fileOf(tb, nil)
	if err := write(f); err != nil {
		tb.Fatal(err)
	}
	content, err := os.ReadFile(f.Name())
	if err != nil {
		tb.Fatal(err)
	}
	return content
}

func deltaOf(tb testing.TB, m Model, codec string) []byte {
	return written(tb, func(f *os.File) error { return replicaOf(tb, m, codec).writeDelta(f, 0, 0) })
}

func TestUnfitDeltaIsRefusedWithItsCause(t *testing.T) {
	for _, codec := range codecs {
		edited := func(edit func(tensors []Tensor)) []byte {
			m := smallModel()
			edit(m.Tensors)
			return deltaOf(t, m, codec)
		}
		good := deltaOf(t, smallModel(), codec)
		replaced := func(old, with string) []byte { return bytes.Replace(good, []byte(old), []byte(with), 1) }
		for want, content := range map[string][]byte{
			`tensor "b.weight" holds the value`:      edited(func(t []Tensor) { t[1].Values[299] = float32(math.NaN()) }),
			`tensor "a.weight" holds the value`:      edited(func(t []Tensor) { t[0].Values[9] = 3e30 }),
			`tensor "norm.variance" holds the value`: edited(func(t []Tensor) { t[3].Values[2] = float32(math.Inf(1)) }),
			`tensor "weights" is U8 [3 `:             edited(func(t []Tensor) { t[1].Shape, t[1].Values = []int{9}, t[1].Values[:9] }),
			"cut short":                              good[:len(good)-1],
			"1 bytes follow":                         append(slices.Clone(good), 0),
			"only 0 bytes":                           nil,
			"header of at most":                      []byte("<html>Not found</html>"),
			`its format is "hypha.delta/2"`:          replaced("delta/1", "delta/2"),
			`its turn is "1"`:                        replaced(`"turn":"0"`, `"turn":"1"`),
			`its codec is "int2`:                     replaced(codec[:4], "int2"),
			`no tensor "buffers"`:                    replaced("buffers", "bluffer"),
		} {
			_, err := replicaOf(t, smallModel(), codec).inspect(fileOf(t, content), 0, 0)
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %s", codec, err, want)
			}
		}
	}
}

// A codec spreads a NaN over its block, which may start in another tensor.
func TestRefusalNamesEveryTensorThatMayHaveSpoiledABlock(t *testing.T) {
	build := func() Model {
		return Model{Tensors: []Tensor{
			{Name: "bias", Shape: []int{10}, Values: make([]float32, 10)},
			{Name: "weight", Shape: []int{500}, Values: make([]float32, 500)},
		}}
	}
	m := build()
	m.Tensors[1].Values[100] = float32(math.NaN())
	_, err := replicaOf(t, build(), "int8").inspect(fileOf(t, deltaOf(t, m, "int8")), 0, 0)
	if err == nil || !strings.Contains(err.Error(), `"weight"`) {
		t.Errorf("got %v", err)
	}
}

func FuzzDeltaIsRefusedOrHarmless(f *testing.F) {
	for i, codec := range codecs {
		m := smallModel()
		copy(m.Tensors[0].Values, []float32{1, -2, 3})
		f.Add(uint8(i), deltaOf(f, m, codec))
	}
	f.Fuzz(func(t *testing.T, codec uint8, content []byte) {
		r, delta := replicaOf(t, smallModel(), codecs[int(codec)%len(codecs)]), fileOf(t, content)
		if r.applyUpdate(delta, 0, 0) == nil {
			t.Fatal("it passed for an update")
		}
		if _, err := r.inspect(delta, 0, 0); err != nil {
			return
		}
		s, err := newStripe(r.layout, 0, bridge.Training{Aggregation: "mean", OuterRate: 1, OuterMomentum: 0.9})
		if err != nil {
			t.Fatal(err)
		}
		defer s.free()
		update := written(t, func(f *os.File) error {
			return s.step(f, bridge.Step{Accepted: []bridge.Accepted{{Samples: 1, Scale: 1}}}, files{delta})
		})
		r = replicaOf(t, smallModel(), r.scheme.Name)
		if err := r.applyUpdate(fileOf(t, update), 0, 0); err != nil {
			t.Fatal(err)
		}
		for _, w := range r.global.weights {
			if !(math.Abs(float64(w)) <= math.MaxFloat32) {
				t.Fatalf("an accepted delta made a weight %v", w)
			}
		}
	})
}
