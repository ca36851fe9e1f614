package diloco_test

import (
	"context"
	"encoding/json"
	"log"
	"os"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
)

// This program, run as a job's command, learns the mean of a dataset's bytes.
func ExampleTrain() {
	var task sdk.Task
	if err := json.Unmarshal([]byte(os.Getenv("JOB_JSON")), &task); err != nil {
		log.Fatal(err)
	}
	mean := []float32{0}
	model := diloco.Model{
		Tensors: []diloco.Tensor{{Name: "mean", Values: mean}},
		Step: func(b diloco.Batch) (diloco.Metrics, error) {
			inputs, loss := b.Tensors["inputs"], 0.0
			for _, v := range inputs {
				miss := float32(v) - mean[0]
				mean[0] += 0.001 * miss
				loss += float64(miss * miss)
			}
			return diloco.Metrics{"loss": loss / float64(len(inputs))}, nil
		},
	}
	err := diloco.Train(context.Background(), task, func(bridge.Training) (diloco.Model, error) { return model, nil })
	if err != nil {
		log.Fatal(err)
	}
}
