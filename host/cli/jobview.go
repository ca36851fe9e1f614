package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
)

func printJobs(w io.Writer, views []jobs.View) {
	var rows [][]string
	// Those that wait come last, in the order of their turns.
	slices.SortStableFunc(views, func(a, b jobs.View) int { return a.Queue - b.Queue })
	for _, v := range views {
		_, _, text := headway(v)
		if v.Queue > 0 {
			text = humanize.Ordinal(v.Queue) + " in the queue  " + text
		}
		if v.Submitter != "" {
			v.Name += " (of " + cmp.Or(v.SubmitterName, short(v.Submitter)) + ")"
		}
		rows = append(rows, []string{v.ID, v.Name, v.Kind, string(v.State), humanize.Time(v.Created), text})
	}
	table(w, []string{"ID", "NAME", "KIND", "STATE", "CREATED", "PROGRESS"}, rows)
}

// headway says how far a job is, on one line.
func headway(v jobs.View) (done, total int64, text string) {
	switch {
	case v.Training != nil:
		parts := []string{fmt.Sprintf("round %d/%d", v.Rounds, v.TotalRounds), humanize.Comma(v.Samples) + " samples"}
		for _, name := range []string{"loss", "test_loss"} {
			if value, ok := v.Metrics[name]; ok {
				parts = append(parts, fmt.Sprintf("%s %.3f", name, value))
			}
		}
		if v.SecondsLeft > 0 {
			parts = append(parts, timeLeft(v.SecondsLeft))
		}
		if v.Loading != nil {
			parts = append(parts, "loading "+moving(v.Loading))
		} else if v.Saving != nil {
			parts = append(parts, "saving "+moving(v.Saving))
		}
		return v.Samples, v.TotalSamples, strings.Join(parts, "  ")
	case v.Tasks == nil:
		return 0, 0, ""
	case v.Kind == jobfile.KindServe:
		text = fmt.Sprintf("%d/%d replicas ready", v.Tasks.Done, v.Tasks.Total)
		if v.Busy > 0 {
			text += fmt.Sprintf(", %d busy", v.Busy)
		}
	default:
		text = fmt.Sprintf("%d/%d tasks done", v.Tasks.Done, v.Tasks.Total)
	}
	return int64(v.Tasks.Done), int64(v.Tasks.Total), text
}

func timeLeft(seconds float64) string {
	return (time.Duration(seconds+1) * time.Second).String() + " left"
}

func moving(t *train.Transfer) string {
	if t == nil {
		return ""
	}
	text := humanize.Bytes(uint64(t.Bytes)) + " of " + humanize.Bytes(uint64(t.Bytes+t.BytesLeft))
	if t.SecondsLeft > 0 {
		text += ", " + timeLeft(t.SecondsLeft)
	}
	return text
}

func printJob(w io.Writer, v jobs.View) {
	state := string(v.State)
	if !v.Ended.IsZero() {
		state += " after " + v.Ended.Sub(v.Created).Round(100*time.Millisecond).String()
	}
	if v.Queue > 0 {
		state += ", " + humanize.Ordinal(v.Queue) + " in the queue"
	}
	rows := [][]string{{"job", v.Name + " (" + v.ID + ")"}, {"state", state}}
	add := func(name, value string) {
		if value != "" {
			rows = append(rows, []string{name, value})
		}
	}
	if v.Training != nil {
		if v.TotalBytes > 0 || v.OverallUtilisation > 0 {
			add("utilisation", fmt.Sprintf("%.0f%% of the whole job, and %.0f%% of its rounds", 100*v.OverallUtilisation, 100*v.Utilisation))
			add("traffic", humanize.Bytes(uint64(v.TotalBytes))+" in all")
		} else {
			add("utilisation", fmt.Sprintf("%.0f%% of its rounds", 100*v.Utilisation))
		}
		add("rounds", fmt.Sprintf("%d of %d", v.Rounds, v.TotalRounds))
		add("samples", humanize.Comma(v.Samples)+" of "+humanize.Comma(v.TotalSamples))
		if v.State != scheduler.Succeeded && v.SavedRound > 0 {
			add("saved", fmt.Sprint("round ", v.SavedRound))
		}
		add("updates", humanize.Bytes(uint64(v.UpdateBytes)))
		add("loading", moving(v.Loading))
		add("saving", moving(v.Saving))
		if s := v.Settings; s.SamplesPerRound > 0 {
			momentum := fmt.Sprintf("%.2g", s.OuterMomentum)
			if s.BlockMomentum > s.OuterMomentum {
				momentum += fmt.Sprintf(" (up to %.2g where trainers disagree)", s.BlockMomentum)
			}
			add("settings", fmt.Sprintf("samples_per_round %d, outer_rate %.3g, outer_momentum %s, aggregators %d", s.SamplesPerRound, s.OuterRate, momentum, s.Aggregators))
		}
	} else {
		_, _, text := headway(v)
		add("progress", text)
	}
	for _, name := range slices.Sorted(maps.Keys(v.Metrics)) {
		add(name, fmt.Sprintf("%.4g", v.Metrics[name]))
	}
	add("url", v.URL)
	add("listen", v.Listen)
	if r := v.Requests; r != nil {
		add("requests", fmt.Sprintf("%s, and %d in progress", humanize.Comma(r.Total), r.Active))
		add("errors", humanize.Comma(r.Errors))
		if r.Refused > 0 {
			add("refused", humanize.Comma(r.Refused)+", for their key or their Host")
		}
		if l := r.Latency; r.Total > 0 {
			add("latency", fmt.Sprintf("median %.1f ms, 95%% within %.1f ms, 99%% within %.1f ms", 1000*l.P50, 1000*l.P95, 1000*l.P99))
		}
	}
	if v.Training != nil {
		add("checkpoint", v.Checkpoint)
	}
	if v.Cost > 0 {
		add("cost", fmt.Sprintf("%.4g", v.Cost))
	}
	add("submitter", cmp.Or(v.SubmitterName, v.Submitter))
	add("output", v.Out)
	table(w, nil, rows)

	if len(v.Workers) > 0 {
		rows = nil
		for _, worker := range v.Workers {
			role := string(worker.Role)
			if !worker.Active && !v.State.Ended() {
				role += " (gone)"
			}
			rows = append(rows, []string{cmp.Or(worker.Name, worker.PeerID), role, fmt.Sprintf("%.2f", worker.Price), humanize.Comma(worker.Samples)})
		}
		fmt.Fprintln(w)
		counted := "SAMPLES"
		if v.Kind == jobfile.KindServe {
			counted = "REQUESTS"
		}
		table(w, []string{"WORKER", "ROLE", "PRICE", counted}, rows)
	}
	if v.Training != nil {
		for _, text := range v.Warnings {
			fmt.Fprintf(w, "\nwarning: %s\n", printable.Lines(text))
		}
	}
	if v.Reason != "" {
		fmt.Fprintf(w, "\n%s\n", why(v))
	}
}

func why(v jobs.View) string {
	verb := "is waiting"
	if v.State == scheduler.Failed {
		verb = "failed"
	} else if v.State.Ended() {
		verb = "stopped"
	}
	return fmt.Sprintf("job %q %s: %s", v.Name, verb, printable.Lines(v.Reason))
}
