package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

// A Trial is what the conformance checks found in one plugin.
type Trial struct {
	Manifest *manifest.Manifest
	Results  []sdktest.Result
	Outcomes []Outcome // of the cases
}

// Test loads the plugin folder or bare module at path as a host would, and runs
// the conformance checks and the cases on it. Without settings of its own in cfg, it gets its
// manifest's example.
func Test(ctx context.Context, path string, cfg Config, cases ...Case) (Trial, error) {
	settings := map[string]map[string]any{}
	if data, err := textfile.Read(filepath.Join(path, manifest.FileName), manifest.MaxSize); err == nil {
		var example map[string]any
		if err := json.Unmarshal(sdktest.ExampleSettings(data), &example); err != nil {
			return Trial{}, fmt.Errorf("the first example in config_schema: %w", err)
		}
		settings[peek(data).name] = example
	}
	maps.Copy(settings, cfg.Settings)
	runner := slices.DeleteFunc(slices.Clone(cfg.Stock), func(p sdk.Plugin) bool { return peek(p.Manifest) != key{Executor, wasmRunner} })
	s := newSet(Config{CacheDir: cfg.CacheDir, Stock: runner, Kinds: []Kind{Strategy, Arbiter, Executor}, Settings: settings, Logger: cfg.Logger})
	defer s.Close()

	p, err := s.open(ctx, path, settings)
	if err != nil {
		return Trial{}, fmt.Errorf("%s does not load: %w", path, err)
	}
	if p.carrier == nil {
		return Trial{}, fmt.Errorf("%v is off until configured; give it settings with --config", p.key)
	}
	s.adopt(ctx, p)
	if p.Kind == Executor && p.Runtime == manifest.WASM {
		s.cfg.Settings = nil // they are not the runner's
		if err := s.loadStock(ctx); err != nil {
			return Trial{}, err
		}
	}
	s.cfg.Arbiter = p.Name
	s.install(path, &source{key: p.key, plugin: p})

	on := subject{ctx, s, p}
	impl := map[Kind]any{Strategy: strategyOn(on), Arbiter: arbiterOn(on), Validator: validatorOn(on), Executor: executorOn(on)}[p.Kind]
	if p.Kind == Arbiter && !p.able("evict") {
		impl = struct{ sdk.Arbiter }{arbiterOn(on)}
	}
	trial := Trial{Manifest: p.Manifest}
	for _, c := range cases {
		trial.Outcomes = append(trial.Outcomes, on.decide(c))
	}
	trial.Results = sdktest.Check(ctx, impl)
	return trial, nil
}

// A subject is a loaded plugin. The types below give it the SDK's interfaces.
// Where an error is a fair answer, a crash is passed on as the panic that it was.
type subject struct {
	ctx    context.Context
	set    *Set
	plugin *plugin
}

type (
	strategyOn  subject
	arbiterOn   subject
	validatorOn subject
	executorOn  subject
)

func (s strategyOn) Choose(need sdk.Need, offers []sdk.Offer) ([]string, error) {
	return s.set.Choose(s.ctx, s.plugin.Name, need, offers)
}

func (s strategyOn) Share(round sdk.Round) ([]int64, error) {
	return s.set.Share(s.ctx, s.plugin.Name, round)
}

func (a arbiterOn) Rank(worker sdk.Worker, requests []sdk.Request) ([]sdk.Decision, error) {
	return a.set.Rank(a.ctx, worker, requests)
}

func (a arbiterOn) Evict(worker sdk.Worker, waiting []sdk.Request) ([]sdk.Eviction, error) {
	return a.set.Evict(a.ctx, worker, waiting)
}

func (v validatorOn) Validate(r sdk.Record) error {
	err := v.set.Validate(v.ctx, []sdk.Record{r})[0]
	if errors.Is(err, ErrUnavailable) {
		panic(err)
	}
	return err
}

func (e executorOn) Capabilities() (sdk.Capabilities, error) { return probe(e.ctx, e.plugin) }

func (e executorOn) Run(ctx context.Context, task sdk.Task) error {
	l, err := launcher.New(launcher.Config{})
	if err != nil {
		panic(err)
	}
	defer l.Close()
	out := newOutput(slog.New(slog.DiscardHandler))
	running, err := e.set.StartTask(l, e.plugin.Name, task, TaskOptions{Stdout: out, Stderr: out})
	if err != nil {
		panic(err)
	}
	defer context.AfterFunc(ctx, running.Stop)()
	err = running.Wait()
	exit, _ := errors.AsType[*launcher.ExitError](err)
	switch {
	case exit == nil:
	case exit.Signal == syscall.SIGKILL && e.plugin.Runtime == manifest.Process:
		panic("it had to be killed, because it went on after its context ended")
	case exit.Failure != "" || exit.Memory > 0 || out.crash != "":
		panic(out.annotate(err))
	}
	return err
}
