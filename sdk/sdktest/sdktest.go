// Package sdktest checks that a plugin keeps the promises of its interface. It
// does not judge a plugin's policy. `hypha plugin test` runs the same checks on
// a built plugin.
package sdktest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hypha-host/hypha/sdk"
)

// A Result is the outcome of one check.
type Result struct {
	Rule string
	Err  error // nil if the plugin keeps the rule
}

// T is the part of *testing.T that Run uses.
type T interface {
	Helper()
	Context() context.Context
	Errorf(format string, args ...any)
}

// Run fails t for each rule that impl breaks.
func Run(t T, impl any) {
	t.Helper()
	for _, r := range Check(t.Context(), impl) {
		if r.Err != nil {
			t.Errorf("%s: %v", r.Rule, r.Err)
		}
	}
}

// Check runs the checks of every interface that impl implements. A panic fails
// its check. An [sdk.Plugin] is first made, and given its [ExampleSettings];
// any other value must already be configured.
func Check(ctx context.Context, impl any) []Result {
	if p, ok := impl.(sdk.Plugin); ok {
		impl = p.New()
		if c, ok := impl.(sdk.Configurer); ok {
			if err := attempt(func() error { return c.Configure(ExampleSettings(p.Manifest)) }); err != nil {
				return []Result{{"accepts its example settings", err}}
			}
		}
	}
	var checks []check
	if s, ok := impl.(sdk.Strategy); ok {
		checks = append(checks, strategyChecks(s)...)
	}
	if a, ok := impl.(sdk.Arbiter); ok {
		checks = append(checks, arbiterChecks(a)...)
	}
	if v, ok := impl.(sdk.Validator); ok {
		checks = append(checks, validatorChecks(v)...)
	}
	if e, ok := impl.(sdk.Executor); ok {
		checks = append(checks, executorChecks(ctx, e)...)
	}
	if len(checks) == 0 {
		return []Result{{"is a plugin", fmt.Errorf("%T is not a Strategy, an Arbiter, a Validator or an Executor", impl)}}
	}
	results := make([]Result, len(checks))
	for i, c := range checks {
		results[i] = Result{c.rule, errors.Join(ctx.Err(), attempt(c.run))}
	}
	return results
}

// ExampleSettings returns the first of the "examples" in a manifest's
// config_schema, or an empty object.
func ExampleSettings(manifest []byte) json.RawMessage {
	var m struct {
		Schema struct{ Examples []json.RawMessage } `json:"config_schema"`
	}
	if json.Unmarshal(manifest, &m) != nil || len(m.Schema.Examples) == 0 {
		return json.RawMessage("{}")
	}
	return m.Schema.Examples[0]
}

type check struct {
	rule string
	run  func() error
}

func attempt(f func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	return f()
}
