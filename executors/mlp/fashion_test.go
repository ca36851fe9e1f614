//go:build full

package mlp

import (
	"compress/gzip"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk"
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

// fashionJob is ten epochs on four trainers.
func fashionJob(t *testing.T, n *standin.Network, training bridge.Training, perRound int64) standin.Job {
	training.Samples = 600_000
	training.Data.Tensors = []bridge.Tensor{{Name: "inputs", DType: "U8", Shape: []int{28, 28}}, {Name: "labels", DType: "U8"}}
	split := func(name string, rows int) []standin.Slice {
		return n.Slices(training.Data, rows, 4096, readIDX(t, name+"-images-idx3-ubyte.gz", 16), readIDX(t, name+"-labels-idx1-ubyte.gz", 8))
	}
	return standin.Job{
		Training: training, Train: split("train", 60_000), Test: split("t10k", 10_000), PerRound: perRound,
		Trainers: slices.Repeat([]standin.Run{executor{}.Run}, 4), Settings: `{"classes": 10}`, Aggregator: diloco.Aggregate,
	}
}

// saboteur trains like mlp, and sends its delta times -10.
func saboteur(ctx context.Context, task sdk.Task) error {
	s, err := parseSettings(task.Settings)
	if err != nil {
		return err
	}
	return diloco.Train(ctx, task, func(t bridge.Training) (diloco.Model, error) {
		m, err := s.model(t)
		m.EditDelta = func(part []float32) {
			for i := range part {
				part[i] *= -10
			}
		}
		return m, err
	})
}

func TestFashionMNISTReachesItsAccuracy(t *testing.T) {
	const everyStep = 9375 * 2 * 4 * 203_530 // bytes, if each batch's gradient were exchanged as float32
	for _, c := range []struct {
		name     string
		training bridge.Training
		perRound int64
		sabotage bool
		accuracy float64
		saving   int64
	}{
		{"plain", bridge.Training{}, 12_800, false, 0.88, 45},
		{"int8", bridge.Training{Codec: "int8"}, 12_800, false, 0.88, 180},
		{"int4", bridge.Training{Codec: "int4"}, 12_800, false, 0.88, 350},
		{"int4 in long rounds", bridge.Training{Codec: "int4"}, 25_600, false, 0.877, 700},
		{"int4 streamed", bridge.Training{Codec: "int4", Fragments: 5}, 12_800, false, 0.88, 350},
		{"topk", bridge.Training{Codec: "topk"}, 12_800, false, 0.87, 1500},
		{"median outvotes a saboteur", bridge.Training{Aggregation: "median"}, 12_800, true, 0.87, 35},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := standin.NewNetwork(t)
			job := fashionJob(t, n, c.training, c.perRound)
			if c.sabotage {
				job.Trainers = append(job.Trainers, saboteur)
			}
			r := n.Run(job)
			accuracy, saving := r.Metrics["accuracy"], everyStep/r.UpdateBytes
			t.Logf("accuracy %.4f, with %d times less traffic", accuracy, saving)
			if r.Samples != 600_000 || accuracy < c.accuracy || saving < c.saving {
				t.Errorf("counted %d samples; want 600000, an accuracy of %v, and %d times less traffic", r.Samples, c.accuracy, c.saving)
			}
		})
	}
}
