package dashboard

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
)

// report writes job's report to dir, and returns all that dir then holds.
func report(t *testing.T, dir string, job jobs.Detail) map[string]string {
	t.Helper()
	if err := WriteReport(dir, job); err != nil {
		t.Fatal(err)
	}
	entries, _ := os.ReadDir(dir)
	files := map[string]string{}
	for _, entry := range entries {
		text, _ := os.ReadFile(filepath.Join(dir, entry.Name()))
		files[entry.Name()] = string(text)
	}
	return files
}

func afterRounds(n int) (job jobs.Detail) {
	for r := 1; r <= n; r++ {
		job.History = append(job.History, round.Point{Round: r, Samples: int64(64 * r), Time: time.Unix(0, 0).UTC(), Metrics: map[string]float64{"loss": 1 / float64(r)}})
	}
	return job
}

func TestMetricsFileKeepsEveryRoundWhileTheReportStaysSmall(t *testing.T) {
	files := report(t, t.TempDir(), afterRounds(50_000))
	lines := strings.Split(strings.TrimSuffix(files["metrics.jsonl"], "\n"), "\n")
	const second = `{"hypha_metrics":1,"round":2,"samples":128,"time":"1970-01-01T00:00:00Z","metrics":{"loss":0.5}}`
	if len(lines) != 50_000 || lines[1] != second {
		t.Errorf("%d lines, the second being %s", len(lines), lines[1])
	}
	if size := len(files["report.html"]); size == 0 || size > 64<<10 {
		t.Errorf("the report has %d bytes", size)
	}
}

func TestResumedJobReplacesItsOwnReport(t *testing.T) {
	dir := t.TempDir()
	for rounds := range 3 {
		if files := report(t, dir, afterRounds(rounds)); len(files) != 2 || strings.Count(files["metrics.jsonl"], "\n") != rounds {
			t.Fatalf("after %d rounds there are %d files, and the metrics are %q", rounds, len(files), files["metrics.jsonl"])
		}
	}
}

func TestReportLeavesOthersFilesAlone(t *testing.T) {
	for _, name := range []string{"metrics.jsonl", "report.html"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, name), []byte("mine"), 0o600); err != nil {
			t.Fatal(err)
		}
		if files := report(t, dir, afterRounds(1)); files[name] != "mine" || files["hypha-"+name] == "" {
			t.Errorf("%s is now %.40q, and ours is %.40q", name, files[name], files["hypha-"+name])
		}
	}
}

func TestReportHoldsNoMarkupFromTheJobAndNoLocalPath(t *testing.T) {
	var job jobs.Detail
	job.Name, job.Reason, job.Out = "</script><b>{{script}}", "<!--<script>", "/private/out"
	job.Training = &train.Training{Checkpoint: "/private/out/model.safetensors"}
	page := report(t, t.TempDir(), job)["report.html"]
	if !strings.Contains(page, `"\u003c/script\u003e\u003cb\u003e{{script}}"`) || strings.Contains(page, job.Reason) || strings.Contains(page, "/private") {
		t.Errorf("the report is %s", page)
	}
	if job.Checkpoint != "/private/out/model.safetensors" {
		t.Errorf("the scheduler's own record now says %s", job.Checkpoint)
	}
}
