package scheduler

import (
	"time"

	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/jobfile"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A record is a job as it is stored. Only the fields from Manifest on change.
type record struct {
	ID      string         `json:"id"`
	Key     string         `json:"key"`
	Spec    jobfile.Job    `json:"spec"`
	Files   []control.File `json:"files,omitempty"`
	Out     string         `json:"out,omitempty"`
	Created time.Time      `json:"created"`

	// Manifest pins the dataset, once it has been found.
	Manifest *bridge.Blob `json:"manifest,omitempty"`
	// Port keeps a serve job at one URL across restarts.
	Port int `json:"port,omitempty"`
	// Begun is the most workers that a command has had, at work or done.
	Begun int `json:"begun,omitempty"`
	Progress
}

// Progress is how far a job has got.
type Progress struct {
	State  State    `json:"state"`
	Reason string   `json:"reason,omitempty"`
	Roster []Worker `json:"roster,omitempty"`
	Final  *View    `json:"final,omitempty"` // once it has ended
}
