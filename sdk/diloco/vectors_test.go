package diloco

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

var update = flag.Bool("update", false, "rewrite testdata/vectors.json")

type object = map[string]any

// vectorInputs are ordinary values first, then the awkward ones: zeros of both
// signs, subnormals, halves that round either way, and ties.
func vectorInputs() [][]float32 {
	random := rand.New(rand.NewPCG(1, 2))
	inputs := make([][]float32, 4)
	for step := range inputs {
		x := make([]float32, 2*kernel.Block)
		for i := range x {
			x[i] = float32(random.IntN(1<<20)-1<<19) / float32(1e6*(1+random.IntN(50)))
		}
		inputs[step] = x
	}
	clear(inputs[0][:kernel.Block])
	inputs[0][3] = float32(math.Copysign(0, -1))
	for i := range kernel.Block {
		inputs[1][i] = math.Float32frombits(random.Uint32() & 0x807FFFFF)
		inputs[0][kernel.Block+i] = float32(i%29-14) * 63.5 // up to 7 times 127
	}
	inputs[0][kernel.Block+1], inputs[0][kernel.Block+2] = 3.5, 10.5
	inputs[0][kernel.Block+3], inputs[0][kernel.Block+4] = 1+0x1p-8, 1+0x3p-8
	return inputs
}

func codecVector(name, direction string, c codec.Codec) object {
	sum := func(x []float32) string {
		digest := sha256.Sum256(kernel.Bytes(x))
		return hex.EncodeToString(digest[:])
	}
	var steps []object
	residual := make([]float32, 2*kernel.Block)
	for _, input := range vectorInputs() {
		record, decoded := make([]byte, c.Size(len(input))), make([]float32, len(input))
		kernel.Add(residual, input)
		c.Encode(record, residual)
		c.Decode(decoded, record)
		steps = append(steps, object{"record": hex.EncodeToString(record), "decoded": sum(decoded), "residual": sum(residual)})
	}
	return object{"codec": name, "direction": direction, "steps": steps}
}

// Trainers in other languages are tested against the same file, so a change to
// it is a change of format.
func TestFormatsMatchTheSharedVectors(t *testing.T) {
	vectors := make(map[string][]any)
	add := func(key string, entry any) { vectors[key] = append(vectors[key], entry) }
	for _, c := range [][4]int{{0, 0, 0, 10}, {0, 1, 0, 10}, {0, 0, 1, 10}, {7, 3, 99_999, 1}, {1<<53 - 1, 12, 34, 100}} {
		add("shuffle", object{"seed": c[0], "epoch": c[1], "slice": c[2], "order": shuffle(uint64(c[0]), c[1], c[2], c[3])})
	}
	for _, c := range [][3]int{{203_530, 1, 1}, {203_530, 5, 4}, {256, 1, 1}, {257, 2, 3}, {0, 2, 1}, {10_000_000_001, 7, 3}} {
		v, pieces, bounds := vector{ends: []int{c[0]}}, c[1]*c[2], []int{0}
		for i := range pieces {
			bounds = append(bounds, v.cut(i, pieces).hi)
		}
		add("partition", object{"length": c[0], "fragments": c[1], "stripes": c[2], "bounds": bounds})
	}
	for _, input := range vectorInputs() {
		add("inputs", hex.EncodeToString(kernel.Bytes(input)))
	}
	for _, name := range []string{"bf16", "int8", "int4", "topk", "topk/2"} {
		scheme, err := codec.Named(name)
		if err != nil {
			t.Fatal(err)
		}
		add("codecs", codecVector(name, "delta", scheme.Delta))
		if scheme.Update.Width != scheme.Delta.Width {
			add("codecs", codecVector(name, "update", scheme.Update))
		}
	}

	const path = "testdata/vectors.json"
	got, err := json.MarshalIndent(vectors, "", " ")
	if got = append(got, '\n'); err == nil && *update {
		err = os.WriteFile(path, got, 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(got, bytes.ReplaceAll(want, []byte("\r"), nil)) {
		t.Errorf("the results differ from %s; run with -update and read the diff", path)
	}
}
