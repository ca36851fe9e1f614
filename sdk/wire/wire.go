// Package wire is the protocol between a host and its plugins: the messages of
// plugin.proto, and the names by which each side finds the other. Only a host,
// or an SDK for another language, needs it.
package wire

//go:generate buf generate

// Version is the version of the protocol, and the "sdk" of a manifest.
const Version = 1

// The sizes in bytes of the largest messages.
const (
	MaxCall  = 32 << 20
	MaxReply = 1 << 20
)

// What a process plugin serves with go-plugin, and the cookie of its handshake.
const (
	Service   = "hypha.plugin.v1.Plugin"
	Method    = "Answer"
	EnvCookie = "HYPHA_PLUGIN"
	Cookie    = "hypha"
)

// The exports of a WASM plugin.
const (
	// ExportBuffer takes a size, and returns the address of that many bytes
	// for the host to write a Call to.
	ExportBuffer = "hypha_v1_buffer"

	// ExportCall takes the size of that Call, and returns the address of the
	// Reply in the high 32 bits and its size in the low 32.
	ExportCall = "hypha_v1_call"
)

// ArgDescribe is the argument that asks a WASI command to write the Reply to
// a Describe to its standard output.
const ArgDescribe = "hypha_v1_describe"

// The environment of an executor that is started for a task.
const (
	EnvTask     = "HYPHA_TASK"          // the executor's name
	EnvSettings = "HYPHA_TASK_SETTINGS" // its settings, as for Configure
	EnvModule   = "HYPHA_TASK_MODULE"   // for the executor "wasm": the path of the WASM executor to run
	EnvJob      = "JOB_JSON"            // the task
)

// A Handler answers calls. It is safe for concurrent use.
type Handler func(*Call) *Reply
