package train

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
)

// A result's weights are in one of these files, where Hugging Face's libraries look for them.
const (
	modelFile   = "model.safetensors"
	adapterFile = "adapter_model.safetensors"
)

// collect fetches the finished model.
func (t *training) collect(r *round.Result) {
	from := t.Participant(r.Participant)
	_, whole := r.Files[modelFile]
	if _, adapter := r.Files[adapterFile]; !whole && !adapter {
		t.Collected(from, errors.New("it did not write "+modelFile))
		return
	}
	t.isAdapter = !whole
	for _, name := range []string{modelFile, adapterFile} {
		_, replaced := r.Files[name]
		if _, err := os.Stat(filepath.Join(t.job.Output(), name)); err == nil && !replaced {
			t.job.Note("%s already holds %s, which from_pretrained would combine with this job's result; move it away", t.job.Output(), name)
		}
	}
	var files []control.File
	for _, name := range slices.Sorted(maps.Keys(r.Files)) {
		files = append(files, control.File{Path: name, Blob: r.Files[name]})
	}
	t.job.Collect(from, "", files, func(err error) { t.Collected(from, err) }, r.Mirrors...)
}

// gather fetches what a trainer left in outputs/. The model does not depend on it.
func (t *training) gather(m *crew.Participant, done func()) {
	t.job.Collect(m, m.Worker, m.Status.Outputs, func(err error) {
		if err != nil {
			t.job.Note("the outputs of trainer %s could not be collected: %v", m.Worker, err)
		}
		done()
	})
}

// weightsPath is where the result's weights are, once it has been collected.
func (t *training) weightsPath() string {
	if t.isAdapter {
		return filepath.Join(t.job.Output(), adapterFile)
	}
	return filepath.Join(t.job.Output(), modelFile)
}
