// Package sdk is what the author of a Hypha plugin imports. A plugin is a
// [Strategy], an [Arbiter], a [Validator] or an [Executor], handed to [Serve].
// The same source builds as a process and as a WebAssembly module.
//
// A host may run several instances of a plugin and may replace one at any
// time, so an answer should follow from the question and the settings alone.
// Calls to one instance never overlap.
//
// The interfaces will not gain methods, but any struct may gain fields. Name
// the fields in a literal, and compare only [Resources] with ==.
package sdk

import "encoding/json"

// A Plugin is an implementation together with its manifest. A program that
// embeds a host lists its stock plugins in this form.
type Plugin struct {
	Manifest []byte     // the content of plugin.json
	New      func() any // returns a Strategy, an Arbiter, a Validator or an Executor
}

// A Configurer is a plugin that has settings.
type Configurer interface {
	// Configure is called once, before any other method, with the plugin's
	// table of the host's config as a JSON object. The host has checked it
	// against the schema in the manifest. An error keeps the plugin from loading.
	Configure(settings json.RawMessage) error
}

// Serve answers a host's calls with impl, which is a Strategy, an Arbiter, a
// Validator, an Executor or a Plugin. It must be the last thing that main does.
func Serve(impl any) { serve(asPlugin(impl)) }

func asPlugin(impl any) Plugin {
	if p, ok := impl.(Plugin); ok {
		return p
	}
	return Plugin{New: func() any { return impl }}
}
