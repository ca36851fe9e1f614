//go:build soak

package e2e

import (
	"math"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

// It needs about 14 GiB of memory and 25 GiB of disk.
func TestPyTorchModelOverTwoGiBCompletesARound(t *testing.T) {
	dir := t.TempDir()
	rows := []safetensors.Info{{Name: "inputs", DType: safetensors.U8, Shape: []int{4}}}
	writeSafeTensors(t, filepath.Join(dir, "data/train.safetensors"), rows, nil, func(safetensors.Info) []byte { return make([]byte, 4) })
	job := trainInPython(t, dir, "large.py", `
workers.memory = "7GiB"
data = {dataset = "data", batch_size = 1}
train = {samples_per_round = 4, outer_rate = 0.5, outer_momentum = 0}`)
	require.Equal(t, 1, job.Rounds)
	require.EqualValues(t, 4, job.Samples)

	file, err := safetensors.Open(job.Checkpoint)
	require.NoError(t, err)
	defer file.Close()
	tensor, r, err := file.Tensor("weight")
	require.NoError(t, err)
	require.Greater(t, tensor.Size(), int64(2<<30))
	// Half of four steps, from 0 at the start and from 100 at the end.
	for offset, want := range map[int64]float32{0: 2, tensor.Size() - 4: 102} {
		var got [4]byte
		_, err := r.ReadAt(got[:], offset)
		require.NoError(t, err)
		bits := math.Float32bits(want)
		require.Equal(t, [4]byte{byte(bits), byte(bits >> 8), byte(bits >> 16), byte(bits >> 24)}, got)
	}
}
