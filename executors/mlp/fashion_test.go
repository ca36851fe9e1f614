//go:build full

package mlp

import (
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
)

// fashionDir is where Debian's dataset-fashion-mnist puts its files.
const fashionDir = "/usr/share/datasets/fashion-mnist"

func readIDX(t *testing.T, name string, header int) []byte {
	f, err := os.Open(filepath.Join(fashionDir, name))
	if err != nil && os.Getenv("CI") == "" {
		t.Skipf("install dataset-fashion-mnist: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	r, err := gzip.NewReader(f)
	if err != nil {
		t.Fatal(err)
	}
	data, err := io.ReadAll(r)
	if err != nil {
		t.Fatal(err)
	}
	return data[header:]
}

// The scripts in e2e/testdata/script/full check the other codecs, on whole hosts.
func TestTopKReachesItsAccuracyOnFashionMNIST(t *testing.T) {
	const everyStep = 9375 * 2 * 4 * 203_530 // bytes, if each batch's gradient were exchanged as float32
	n := standin.NewNetwork(t)
	training := bridge.Training{Codec: "topk", Samples: 600_000}
	training.Data.Tensors = []bridge.Tensor{{Name: "inputs", DType: "U8", Shape: []int{28, 28}}, {Name: "labels", DType: "U8"}}
	split := func(name string, rows int) []standin.Slice {
		return n.Slices(training.Data, rows, 4096, readIDX(t, name+"-images-idx3-ubyte.gz", 16), readIDX(t, name+"-labels-idx1-ubyte.gz", 8))
	}
	r := n.Run(standin.Job{
		Training: training, Train: split("train", 60_000), Test: split("t10k", 10_000), PerRound: 12_800,
		Trainers: slices.Repeat([]standin.Run{executor{}.Run}, 4), Settings: `{"classes": 10}`, Aggregator: diloco.Aggregate,
	})
	accuracy, saving := r.Metrics["accuracy"], everyStep/r.UpdateBytes
	t.Logf("accuracy %.4f, with %d times less traffic", accuracy, saving)
	if r.Samples != 600_000 || accuracy < 0.87 || saving < 1500 {
		t.Errorf("counted %d samples; want 600000, an accuracy of 0.87, and 1500 times less traffic", r.Samples)
	}
}
