package plugin

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

func askStock(t *testing.T, inProcess bool) {
	s := load(t, Config{Stock: stock, Kinds: allKinds, InProcess: inProcess, Settings: map[string]fields{"profit": {"floor": 1}}})
	chosen, err := s.Choose(t.Context(), "cheapest", sdk.Need{Count: 1}, []sdk.Offer{{ID: "dear", Price: 2}, {ID: "cheap", Price: 1}})
	if err != nil || !slices.Equal(chosen, []string{"cheap"}) {
		t.Errorf("Choose: %v, %v", chosen, err)
	}
	shares, err := s.Share(t.Context(), "cheapest", sdk.Round{Samples: 40, BatchSize: 10, Trainers: []sdk.Trainer{{Rate: 1}, {Rate: 3}}})
	if err != nil || !slices.Equal(shares, []int64{10, 30}) {
		t.Errorf("Share: %v, %v", shares, err)
	}
	one := sdk.Resources{CPU: 1}
	decisions, err := s.Rank(t.Context(), sdk.Worker{Total: one, Free: one, Price: 3}, []sdk.Request{{ID: "low", Resources: one}, {ID: "high", Resources: one, Bid: 2}})
	if want := []sdk.Decision{{Request: "high", Price: 3}, {Request: "low", Refusal: "takes no bid below 1.00"}}; err != nil || !slices.Equal(decisions, want) {
		t.Errorf("Rank: %v, %v", decisions, err)
	}
	if e := s.Executors(); len(e) != 2 || !e["process"].Commands || e["wasm"].Commands {
		t.Errorf("Executors: %v", e)
	}
	if i := info(s, "cheapest"); !i.Stock || i.Calls != 2 || i.Health != Healthy || info(s, "norm").Health != Off || s.Validates(sdk.SubjectUpdate) {
		t.Errorf("List: %+v", s.List())
	}
	_, err = s.Choose(t.Context(), "cheepest", sdk.Need{}, nil)
	wantError(t, err, `no strategy "cheepest"; it has cheapest`)
}

func TestStockPluginsAnswerFromAChild(t *testing.T) { askStock(t, false) }

func TestStockPluginsAnswerInSimulatedTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		askStock(t, true)
		time.Sleep(time.Hour)
	})
}

func TestOnlyTheKindsThatTheRolesNeedAreLoaded(t *testing.T) {
	s := load(t, Config{Stock: stock, Kinds: []Kind{Strategy}, InProcess: true, Settings: map[string]fields{"norm": {"max": 2}, "profit": {"floor": 1}}})
	if got := s.List(); len(got) != 2 || got[0].Name != "cheapest" || got[1].Name != "norm" {
		t.Errorf("got %+v", got)
	}
	errs := s.Validate(t.Context(), []sdk.Record{{Subject: sdk.SubjectUpdate, Update: sdk.Update{Norm: 3}}})
	wantError(t, errs[0], `rejected by validator "norm": the update's norm is 3`)
}

func TestBadSettingsFailAtStartWithTheKeyNamed(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "picky", "process", unruly(t, "process"), fields{"kind": "strategy"})
	for want, settings := range map[string]map[string]fields{
		"unknown key plugin.profit.flor":    {"profit": {"flor": 1}},
		"plugin.profit.floor: got string":   {"profit": {"floor": "high"}},
		"plugin.profit.floor: minimum":      {"profit": {"floor": -1}},
		"plugin.norm.max is missing":        {"norm": {}},
		"[plugin.nrom], but there is no":    {"nrom": {"max": 1}},
		"plugin.picky: refuse: I was told ": {"picky": {"refuse": true}},
	} {
		_, err := tryLoad(t, Config{Dir: dir, Stock: stock, Kinds: allKinds, InProcess: true, Settings: settings})
		wantError(t, err, want)
	}
}

func TestHostDoesNotStartWithABrokenValidator(t *testing.T) {
	script := func(body string) []byte { return []byte("#!/bin/sh\n" + body + "\n") }
	for _, c := range []struct {
		runtime string
		content []byte
		extra   fields
		want    []string
	}{
		{"process", nil, nil, []string{"program is missing", "hypha plugin build"}},
		{"process", script("echo no licence >&2; exit 7"), nil, []string{"handshake", "exit status 7", "last output: no licence"}},
		{"process", script("echo hello; sleep 600"), nil, []string{"handshake failed", "hello"}},
		{"process", script("echo '1|2|unix|none|grpc'; sleep 600"), nil, []string{"another SDK version", "2"}},
		{"process", []byte("text"), nil, []string{"exec format error"}},
		{"process", script("true"), fields{"sdk": 2}, []string{"SDK version 2", "speaks version 1"}},
		{"process", script("true"), fields{"checksum": manifest.Checksum(nil)}, []string{"has the checksum", manifest.Checksum(nil)}},
		{"process", script("true"), fields{"kind": "valdiator"}, []string{"plugin.json: kind:"}},
		{"wasm", []byte("text"), nil, []string{"not a usable WebAssembly module"}},
		{"wasm", unruly(t, "wasm")[:100_000], nil, []string{"cut short"}},
		{"wasm", unruly(t, "command"), nil, []string{"WASI command", "-buildmode=c-shared"}},
	} {
		dir := t.TempDir()
		install(t, dir, "guard", c.runtime, c.content, c.extra)
		_, err := tryLoad(t, Config{Dir: dir})
		wantError(t, err, append(c.want, `plugin "guard"`)...)
	}
}

func TestOtherBrokenPluginsAreListedAndExplainThemselves(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "clever", "wasm", []byte("text"), fields{"kind": "strategy"})
	install(t, dir, "greedy", "wasm", []byte("text"), fields{"kind": "arbiter"})
	s := load(t, Config{Dir: dir, Stock: stock, Kinds: allKinds, InProcess: true})
	if i := info(s, "clever"); i.Health != Broken || i.Kind != Strategy {
		t.Errorf("got %+v", i)
	}
	_, err := s.Choose(t.Context(), "clever", sdk.Need{}, nil)
	wantError(t, err, "clever", "WebAssembly")
}

func TestStockPluginIsReplacedOnlyOnceItsFolderIsBuilt(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "cheapest", "process", nil, fields{"kind": "strategy"})
	install(t, dir, "norm", "process", nil, nil)
	s := load(t, Config{Dir: dir, Stock: stock, Kinds: []Kind{Strategy}})
	if got := s.List(); len(got) != 2 || !got[0].Stock || !got[1].Stock {
		t.Fatalf("got %+v", got)
	}
	install(t, dir, "cheapest", "process", unruly(t, "process"), fields{"kind": "strategy"})
	eventually(t, "the built one serves", func() bool {
		_, err := s.Choose(t.Context(), "cheapest", sdk.Need{Count: 1}, nil)
		return err != nil && strings.Contains(err.Error(), "never made") && len(s.List()) == 2 && !info(s, "cheapest").Stock
	})
	must(t, os.Remove(filepath.Join(dir, "cheapest", "program")))
	eventually(t, "the stock one is back", func() bool { return info(s, "cheapest").Stock })
}

func TestBareModuleTakesTheSettingsOfTheStockPluginThatItReplaces(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "norm.wasm"), frozen(t), 0o600))
	s := load(t, Config{Dir: dir, Stock: stock, InProcess: true, Settings: map[string]fields{"norm": {"own": 1}}})
	wantError(t, ask(t, s, "key", large...), `validator "norm"`)
}

func TestValidatorsComposeByPriorityAndSubject(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "a", "process", unruly(t, "process"), fields{"subjects": []string{"record", "request"}})
	install(t, dir, "b", "wasm", unruly(t, "wasm"), fields{"priority": 5})
	s := load(t, Config{Dir: dir, Settings: map[string]fields{"a": {"word": "low"}, "b": {"word": "high"}}})
	records := make([]sdk.Record, 3*batchRecords)
	for i := range records {
		records[i] = sdk.Record{Subject: sdk.SubjectRecord, Key: []string{"fine", "word", "fine"}[i%3]}
	}
	for i, err := range s.Validate(t.Context(), records) {
		if (err != nil) != (i%3 == 1) || err != nil && (err.Error() != `rejected by validator "b": high` || errors.Is(err, ErrUnavailable)) {
			t.Fatalf("record %d: %v", i, err)
		}
	}
	if a, b := info(s, "a").Calls, info(s, "b").Calls; a != 2 || b != 3 {
		t.Errorf("a had %d calls and b %d; a should not see what b rejected", a, b)
	}
	wantError(t, s.Validate(t.Context(), []sdk.Record{{Subject: sdk.SubjectRequest, Key: "word"}})[0], "low")
	if !s.Validates(sdk.SubjectRequest) || s.Validates(sdk.SubjectUpdate) {
		t.Error("Validates does not follow the manifests")
	}
}

func TestEveryFieldReachesAValidatorInBothRuntimes(t *testing.T) {
	for _, runtime := range runtimes {
		dir := t.TempDir()
		install(t, dir, "v", runtime, unruly(t, runtime), fields{"subjects": []string{"record", "request", "update"}})
		s := load(t, Config{Dir: dir})
		for want, r := range map[string]sdk.Record{
			"record peer data 99 ": {Subject: "record", Sender: "peer", Value: []byte("data"), Expires: time.Unix(99, 0)},
			"{ID:i Scheduler:s Job:j Role:task Executor:e Resources:2 CPU, 1MiB, 3 GPU Bid:4 SchedulerName:n}": {Subject: "request", Request: sdk.Request{
				ID: "i", Scheduler: "s", SchedulerName: "n", Job: "j", Role: "task", Executor: "e", Resources: sdk.Resources{CPU: 2, Memory: 1 << 20, GPU: 3}, Bid: 4}},
			"{Job:j Round:1 Samples:2 Norm:3}": {Subject: "update", Update: sdk.Update{Job: "j", Round: 1, Samples: 2, Norm: 3}},
		} {
			r.Key = "echo"
			wantError(t, s.Validate(t.Context(), []sdk.Record{r})[0], want)
		}
		if err := ask(t, s, "escape"); strings.ContainsAny(err.Error(), "\x1b\n") {
			t.Errorf("a reason kept its control characters: %q", err)
		}
	}
}
