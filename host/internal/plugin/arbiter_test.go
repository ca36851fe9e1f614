package plugin

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk"
)

// The unruly arbiter's answer at the hour that quote asks.
const unrulyPrice = "price 1019"

// quote returns what a request comes to.
func quote(t *testing.T, s *Set) string {
	evening := time.Date(2030, 1, 1, 19, 0, 0, 0, time.FixedZone("", 5*3600))
	decisions, err := s.Rank(t.Context(), sdk.Worker{Now: evening}, []sdk.Request{{ID: "a"}})
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("price %g %s", decisions[0].Price, decisions[0].Refusal)
}

func awaitQuote(t *testing.T, s *Set, want string) {
	t.Helper()
	eventually(t, "the answer is "+want, func() bool { return strings.Contains(quote(t, s), want) })
}

// withFile gives cfg a config file, and returns what edits it.
func withFile(t *testing.T, cfg *Config) (edit func(text string)) {
	cfg.File = filepath.Join(t.TempDir(), "config.json")
	cfg.Reread = func() (string, map[string]fields, error) {
		var file struct {
			Arbiter string
			Plugin  map[string]fields
		}
		err := json.Unmarshal(read(t, cfg.File), &file)
		return file.Arbiter, file.Plugin, err
	}
	edit = func(text string) { must(t, os.WriteFile(cfg.File, []byte(text), 0o600)) }
	edit("{}")
	return edit
}

func TestTheStockArbiterNeverStandsInForTheOwners(t *testing.T) {
	t.Parallel()
	dir, arbiter := t.TempDir(), fields{"kind": "arbiter"}
	cfg := Config{Dir: dir, Stock: stock, Kinds: []Kind{Arbiter}, StateDir: t.TempDir()}
	edit := withFile(t, &cfg)
	install(t, dir, "first", "wasm", []byte("text"), arbiter)
	s := load(t, cfg)
	require.Contains(t, quote(t, s), "not a usable WebAssembly module")
	require.Contains(t, s.Warnings()[0], "makes no offers")

	install(t, dir, "first", "process", unruly(t, "process"), arbiter)
	awaitQuote(t, s, unrulyPrice)
	install(t, dir, "second", "process", unruly(t, "process"), arbiter)
	awaitQuote(t, s, "several arbiters (first, second)")
	must(t, os.RemoveAll(filepath.Join(dir, "second")))
	awaitQuote(t, s, unrulyPrice)

	must(t, os.RemoveAll(filepath.Join(dir, "first")))
	awaitQuote(t, s, `"first" has been deleted`)
	must(t, s.Close())
	s = load(t, cfg)
	require.Contains(t, quote(t, s), `"first" has been deleted`)
	install(t, dir, "first", "process", unruly(t, "process"), arbiter)
	awaitQuote(t, s, unrulyPrice)

	// One that is named together with its terms never lends without them.
	edit(`{"arbiter": "profit", "plugin": {"profit": {"hours": "night"}}}`)
	awaitQuote(t, s, `hours: "night"`)
	edit(`{"arbiter": "profit", "plugin": {"profit": {"floor": 9}}}`)
	awaitQuote(t, s, "below 9.00")
	require.Empty(t, s.Warnings())
}

func TestAWorkerStartsHoweverItsArbiterIsBroken(t *testing.T) {
	for _, c := range []struct{ file, content, named, want string }{
		{"mine/plugin.json", `{"name": "mine", "kind": "arbiter",}`, "", "line 1"},
		{"profit/plugin.json", `{"name": "profit", "kind": "arbiter", "file": "plugin.json"}`, "", "is missing"},
		{"mine.wasm", "text", "mine", "WebAssembly"},
		{"notes.txt", "", "mine", `no arbiter "mine"`},
	} {
		dir := t.TempDir()
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, c.file)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, c.file), []byte(c.content), 0o600))
		require.Contains(t, quote(t, load(t, Config{Dir: dir, Stock: stock, Kinds: []Kind{Arbiter}, InProcess: true, Arbiter: c.named})), c.want)
	}
}

func TestSettingsFollowTheFileAndABadEditLeavesTheOldOnes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cfg := Config{Dir: dir, Stock: stock, Kinds: []Kind{Arbiter}}
	edit := withFile(t, &cfg)
	s := load(t, cfg)
	warns := func(text string) {
		t.Helper()
		eventually(t, "it warns of "+text, func() bool { return strings.Contains(fmt.Sprint(s.Warnings()), text) })
	}
	edit(`{"plugin": {"profit": {"floor": 9}, "v": {"word": "one"}}}`)
	warns("[plugin.v], but there is no such plugin")
	awaitQuote(t, s, "below 9.00")
	install(t, dir, "v", "process", unruly(t, "process"), nil)
	eventually(t, "it serves", func() bool { return s.Validates(sdk.SubjectRecord) })
	wantError(t, ask(t, s, "word"), "one")

	edit(`{"plugin": `)
	warns("keep their old settings")
	edit(`{"plugin": {"profit": {"hours": "night"}, "v": {"word": "two", "refuse": true}}}`)
	warns(`hours: "night"`)
	warns("I was told to")
	require.Contains(t, quote(t, s), "below 9.00")
	wantError(t, ask(t, s, "word"), "one")

	edit(`{"plugin": {"v": {"word": "three"}}}`)
	eventually(t, "all is well", func() bool { return len(s.Warnings()) == 0 })
	wantError(t, ask(t, s, "word"), "three")
	require.Equal(t, "price 0 ", quote(t, s))
}
