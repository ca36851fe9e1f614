package sdk

import (
	"context"
	"encoding/json"
)

// An Executor computes. A host asks one long-lived instance for its
// capabilities, and starts a new process of it for each task.
type Executor interface {
	Capabilities() (Capabilities, error)

	// Run does one task. Its standard output and error are the task's log.
	// The context ends when the task must stop. If the error has a method
	// ExitCode() int, the task exits with that status.
	Run(ctx context.Context, task Task) error
}

// Capabilities is what an executor can do on this machine now.
type Capabilities struct {
	// Commands says that the executor runs whatever program its settings
	// name. A worker offers such an executor to jobs only with allow_commands.
	Commands bool
	Devices  []Device
}

// A Device is an accelerator that one lease at a time may hold.
type Device struct {
	ID     string `json:"id"` // lasting, and unique on the machine
	Vendor string `json:"vendor"`
	Name   string `json:"name"`
	Memory int64  `json:"memory"` // bytes
}

// A Step is a run of an executor before the task itself, to get a folder that is
// slow to make. The worker keeps that for later tasks of the same scheduler. If
// a step fails, the task runs without it.
type Step string

const (
	// StepDescribe prints a recipe for the folder, as JSON. It has no bridge.
	StepDescribe Step = "describe"
	// StepPrepare fills WorkDir, unless the worker has a folder for that recipe.
	// Settings is the recipe, and it is given nothing else of the job.
	StepPrepare Step = "prepare"
)

// A Task is one worker's part of a job. Its JSON form is the task's JOB_JSON.
type Task struct {
	ID        string    `json:"task_id"`
	Job       string    `json:"job_id"`
	Name      string    `json:"name"` // the job's
	Role      Role      `json:"role"`
	Resources Resources `json:"resources"`
	Devices   []Device  `json:"devices,omitempty"`

	// Settings is the job's [executor] table. For a named executor its
	// "command" is the operator's.
	Settings json.RawMessage `json:"executor,omitempty"`

	Scheduler string `json:"scheduler"`         // peer id
	Dataset   string `json:"dataset,omitempty"` // its name
	Input     string `json:"input,omitempty"`   // INPUT: the slice that a batch task works on
	Port      int    `json:"port,omitempty"`    // PORT: where a replica listens, on 127.0.0.1

	// Private is the worker's own folder that the job's data.private names. The task may read it.
	Private string `json:"private_path,omitempty"`
	// Step and Prepared are for an executor whose manifest has "prepares".
	Step     Step   `json:"step,omitempty"`
	Prepared string `json:"prepared,omitempty"` // the folder, read-only; empty if it could not be made

	WorkDir string `json:"work_dir"`    // WORK_DIR, and the task's current folder
	Socket  string `json:"socket_path"` // SOCKET_PATH: the Job Bridge
}
