package dashboard

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
)

const metricsVersion = 1

// How our two files begin, which tells them from anyone else's of the same name.
const (
	reportMark  = "<!doctype html>\n<!-- hypha -->"
	metricsMark = `{"hypha_metrics":`
)

// WriteReport leaves report.html and metrics.jsonl in dir.
func WriteReport(dir string, job jobs.Detail) error {
	var lines bytes.Buffer
	encoder := json.NewEncoder(&lines)
	for _, p := range job.History {
		line := struct {
			Version int `json:"hypha_metrics"`
			round.Point
		}{metricsVersion, p}
		if err := encoder.Encode(line); err != nil {
			return err
		}
	}
	job.Out, job.URL, job.Listen = "", "", "" // a report is passed around, and these hold only on this machine
	if job.Training != nil && job.Checkpoint != "" {
		training := *job.Training
		training.Checkpoint = filepath.Base(training.Checkpoint)
		job.Training = &training
	}
	data, err := json.Marshal(portray(job))
	if err != nil {
		return err
	}
	page, _ := render("report.js", "connect-src 'none'", data)
	return errors.Join(publish(dir, "metrics.jsonl", metricsMark, lines.Bytes()), publish(dir, "report.html", reportMark, page))
}

// publish writes a file whole or not at all. It replaces one of ours from an
// earlier run, and steps aside for the user's or the job's own.
func publish(dir, name, mark string, content []byte) error {
	if foreign(filepath.Join(dir, name), mark) {
		name = "hypha-" + name
	}
	// Unlike os.CreateTemp, this leaves the mode to the umask, as for the other results.
	f, err := os.OpenFile(filepath.Join(dir, ".partial-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), filepath.Join(dir, name))
}

func foreign(path, mark string) bool {
	f, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	defer f.Close()
	start, err := io.ReadAll(io.LimitReader(f, int64(len(mark))))
	return err != nil || len(start) > 0 && string(start) != mark
}
