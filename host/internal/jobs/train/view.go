package train

import (
	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

// coverageWidth is as many cells as the dashboard can draw in a row.
const coverageWidth = 240

// Training is the part of a job's view that only a training job has.
type Training struct {
	// OverallUtilisation is the time in batches that count, over all the time for which trainers were leased.
	OverallUtilisation float64 `json:"overall_utilisation,omitempty"`
	TotalBytes         int64   `json:"total_bytes,omitempty"`

	Rounds       int     `json:"rounds"`
	TotalRounds  int     `json:"total_rounds"`
	TotalSamples int64   `json:"total_samples"`
	UpdateBytes  int64   `json:"update_bytes"`
	Utilisation  float64 `json:"utilisation"`
	SavedRound   int     `json:"saved_round"`
	Generation   int     `json:"generation"`
	Checkpoint   string  `json:"checkpoint,omitempty"`

	Settings round.Settings `json:"settings,omitzero"`
	Warnings []string       `json:"warnings,omitempty"`
	Loading  *Transfer      `json:"loading,omitempty"`
	Saving   *Transfer      `json:"saving,omitempty"`
}

// Charts is what it adds to a full view.
type Charts struct {
	History  []round.Point `json:"history,omitempty"`
	Timeline []round.Span  `json:"timeline,omitempty"`
	Epoch    int           `json:"epoch,omitempty"` // that Coverage describes, from 0
	Coverage []ledger.Cell `json:"coverage,omitempty"`
}

func (t *training) Describe(v *scheduler.View, full bool) any {
	p, spent := t.Run.Progress(), t.spentSoFar()
	per := p.Settings.SamplesPerRound
	v.Samples, v.Metrics, v.SecondsLeft = p.Used, p.Metrics, p.Left.Seconds()
	var own struct {
		Training
		Charts
	}
	own.Training = Training{
		Rounds: p.Rounds, TotalRounds: p.Rounds, TotalSamples: p.Total,
		UpdateBytes: p.UpdateBytes, SavedRound: p.Saved, Generation: p.Generation,
		TotalBytes: spent.Bytes, Settings: p.Settings, Warnings: p.Warnings,
	}
	if over, _ := t.job.Over(); !over {
		own.Loading, own.Saving = t.transfers()
	}
	if spent.Leased > 0 {
		own.OverallUtilisation = min(p.Busy/spent.Leased.Seconds(), 1)
	}
	if t.Run.Stopped() {
		p.Total = p.Used
	}
	if p.Used < p.Total && t.file.Train.Auto.Length {
		own.TotalRounds += int((p.Total - p.Used + per - 1) / per)
	} else if p.Used < p.Total {
		own.TotalRounds = max(p.Rounds, int((p.Total+per-1)/per))
	}
	if p.Present > 0 {
		own.Utilisation = min(p.Busy/p.Present, 1)
	}
	finished := map[scheduler.Worker]bool{}
	for _, m := range t.Finishers {
		finished[scheduler.Worker{PeerID: m.Worker, Role: m.Role}], own.Checkpoint = true, t.weightsPath()
	}
	v.KeepWorkers(func(w *scheduler.Worker) bool {
		if w.Role == sdk.RoleTrainer {
			w.Samples = p.Samples[w.PeerID]
		}
		return w.Samples > 0 || finished[scheduler.Worker{PeerID: w.PeerID, Role: w.Role}]
	})
	if full {
		own.History, own.Timeline = p.History, t.Run.Timeline()
		own.Epoch, own.Coverage = t.Run.Coverage(coverageWidth)
	}
	return own
}
