package plugin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	builder "github.com/hypha-host/hypha/host/internal/plugin/build"
	"github.com/hypha-host/hypha/host/internal/plugin/scaffold"
	"github.com/hypha-host/hypha/sdk"
)

// need skips a test whose tool is missing, except in CI, where that is a failure.
func need(t testing.TB, what string, err error) {
	t.Helper()
	if err != nil && os.Getenv("CI") != "" {
		t.Fatalf("%s is missing: %v", what, err)
	} else if err != nil {
		t.Skipf("%s is missing: %v", what, err)
	}
}

// scaffolded makes and builds a new plugin, with rule in place of its own if that is given.
func scaffolded(t testing.TB, p scaffold.Plugin, rule string) (dir string) {
	p.Dir = filepath.Join(t.TempDir(), "small")
	p, err := scaffold.New(p)
	must(t, err)
	if rule != "" {
		must(t, os.WriteFile(p.Main, []byte(rule), 0o600))
	}
	if _, err := os.Stat("/usr/lib/rustlib/wasm32-unknown-unknown"); err == nil && p.Language == "rust" {
		t.Setenv("PATH", "/usr/bin:"+os.Getenv("PATH")) // Debian's, which a rustup may hide
	} else if p.Language == "python" {
		need(t, "Python", exec.Command("python3", "--version").Run())
	}
	var diagnostics strings.Builder
	if _, err = builder.Plugin(t.Context(), p.Dir, &diagnostics); diagnostics.Len() == 0 && p.Language == "rust" {
		need(t, "Rust for WebAssembly", err)
	}
	require.NoError(t, err, diagnostics.String())
	require.NotContains(t, diagnostics.String(), "warning")
	return p.Dir
}

// decisions runs the conformance checks, and returns a line for each decision on the cases.
func decisions(t *testing.T, dir string, settings fields) (lines []string) {
	cases, err := ReadCases(filepath.Join(dir, scaffold.CasesFile))
	must(t, err)
	trial, err := Test(t.Context(), dir, Config{Settings: map[string]fields{"small": settings}}, cases...)
	must(t, err)
	for _, r := range trial.Results {
		require.NoError(t, r.Err, r.Rule)
	}
	for _, o := range trial.Outcomes {
		require.Empty(t, o.Error)
		for _, d := range o.Decisions {
			amount := *cmp.Or(d.Price, new(float64(*cmp.Or(d.Samples, new(int64)))))
			lines = append(lines, fmt.Sprintf("%s %s: %s", d.Action, d.About, cmp.Or(d.Reason, fmt.Sprint(amount))))
		}
	}
	return lines
}

func TestNewPluginsInPythonAndRustConformAndDecideTheirCases(t *testing.T) {
	for kind, c := range map[Kind]struct {
		settings fields
		want     []string
	}{
		Arbiter:  {fields{"day_price": 4.5}, []string{"offer fashion of lab: 9", "offer urgent of visitor: 3", "offer fashion of lab: 1"}},
		Strategy: {nil, []string{"take idle: 0", "share fast: 3000", "share slow: 1000"}},
		Validator: {fields{"max_bytes": 99}, []string{
			`accept a write of "config/rate": 0`, `accept a read of "config/rate": 0`, `reject a write of "notes": value is 1103 bytes; the limit is 99`,
		}},
	} {
		for _, language := range []string{"python", "rust"} {
			if kind != Strategy || language != "rust" {
				t.Run(language+" "+string(kind), func(t *testing.T) {
					require.Equal(t, c.want, decisions(t, scaffolded(t, scaffold.Plugin{Kind: kind, Language: language}, ""), c.settings))
				})
			}
		}
	}
}

func TestASyntaxErrorInPythonLeavesTheBuiltPluginInPlace(t *testing.T) {
	dir := scaffolded(t, scaffold.Plugin{Kind: Arbiter, Language: "python"}, "")
	must(t, os.WriteFile(filepath.Join(dir, "main.py"), []byte("import os\ndef price(:\n"), 0o600))
	var diagnostics strings.Builder
	_, err := builder.Plugin(t.Context(), dir, &diagnostics)
	require.ErrorContains(t, err, "cannot compile")
	require.Contains(t, diagnostics.String(), `"main.py", line 2`)
	require.NotEmpty(t, decisions(t, dir, nil))
}

func TestEveryFactReachesAnArbiterInPythonAndRust(t *testing.T) {
	const cases = `{"requests": [{"id": "r", "scheduler_name": "lab"}], "worker": {"now": "2030-01-01T23:30:00-05:00", "own_load": 0.25, "quiet": "1m",
		"lent": {"leases": [{"scheduler_name": "guest", "resources": {"cpu": 8}, "price": 1.5}], "use": {"guest": {"today": 2.5}}}}}`
	for language, rule := range map[string]string{
		"python": `print("before the handshake")
import hypha_plugin as hypha
def evict(w, waiting):
    for l in w.leases:
        facts = [w.now.hour, w.own_load, w.quiet.seconds, l.scheduler_name, l.price, w.used_by(l.scheduler).today]
        yield from (hypha.Eviction(l.id, " ".join(map(str, facts + [r.scheduler_name])), r.id) for r in waiting)
hypha.arbiter(lambda w, r: 7, evict)`,
		"rust": `use hypha::*;
arbiter!(|_, _, _| Ok(7.0), evict);
fn evict(w: &Worker, waiting: &[Request], _: &Value) -> Vec<Eviction> {
    w.leases.iter().zip(waiting).map(|(l, r)| Eviction { lease: l.id.clone(), request: Some(r.id.clone()), reason: format!(
        "{} {} {} {} {} {} {}", w.hour(), w.own_load, w.quiet.as_secs(), l.scheduler_name, l.price, w.used[0].today, r.scheduler_name) }).collect()
}`,
	} {
		t.Run(language, func(t *testing.T) {
			dir := scaffolded(t, scaffold.Plugin{Kind: Arbiter, Language: language}, rule)
			must(t, os.WriteFile(filepath.Join(dir, scaffold.CasesFile), []byte("\ufeff"+cases), 0o600))
			require.Equal(t, []string{"end lease-1, for r of lab: 23 0.25 60 guest 1.5 2.5 lab", "offer r of lab: 7"}, decisions(t, dir, nil))
		})
	}
}

func TestPythonAndRustDecodeAValueAsGoDoes(t *testing.T) {
	values := []string{
		"\x82\xa1a\x93\xff\xd1\xfe\x00\xcf\xff\xff\xff\xff\xff\xff\xff\xff\xa1b\xdc\x00\x03\xc0\xc3\xca\x3f\xc0\x00\x00", "\xd5\x40\x91\x07", "\xc4\x02hi", "\xde\x00\x00",
		"", "\xc1", "\x01\x02", "\x81\x01\x02", "\xd4\x01\x00", "\xca\x7f\xc0\x00\x00", "\xdd\xff\xff\xff\xff", strings.Repeat("\x91", 1<<16),
	}
	for language, rule := range map[string]string{
		"python": `import json, hypha_plugin as hypha
def check(r): raise hypha.Reject("=" + json.dumps(r.decode(), separators=",:") + f" {str(r.read).lower()} {r.owner}")
hypha.validator(check)`,
		"rust": `use hypha::{Value, Value::*};
hypha::validator!(|r, _| Err(format!("={} {} {}", json(&r.decode()?), r.read, r.owner)));
fn json(v: &Value) -> String {
    match v {
        Null => "null".into(), Bool(b) => b.to_string(), Int(n) => n.to_string(), Float(x) => x.to_string(), Text(s) => format!("{s:?}"),
        List(l) => format!("[{}]", l.iter().map(json).collect::<Vec<_>>().join(",")),
        Table(t) => format!("{{{}}}", t.iter().map(|(k, v)| format!("{k:?}:{}", json(v))).collect::<Vec<_>>().join(",")),
    }
}`,
	} {
		t.Run(language, func(t *testing.T) {
			s := load(t, Config{Dir: filepath.Dir(scaffolded(t, scaffold.Plugin{Kind: Validator, Language: language}, rule))})
			for _, value := range values {
				want := "not MessagePack that JSON could hold"
				if decoded, err := sdk.Decode([]byte(value)); err == nil {
					text, _ := json.Marshal(decoded)
					want = "=" + string(text) + " true admin"
				}
				wantError(t, s.Validate(t.Context(), []sdk.Record{{Subject: sdk.SubjectRecord, Value: []byte(value), Read: true, Owner: "admin"}})[0], want)
			}
		})
	}
}

// The script prints to its real standard output, and is written from docs/plugin-abi.md.
func TestAGrpcioServerWorksWithAndWithoutTLSAndItsOutputIsLogged(t *testing.T) {
	need(t, "Debian's python3-grpcio", exec.Command("/usr/bin/python3", "-c", "import grpc").Run())
	for _, name := range []string{"plain", "secure"} {
		dir, log := t.TempDir(), new(logBook)
		install(t, dir, name, "process", read(t, "testdata/grpcio_validator.py"), nil)
		s := load(t, Config{Dir: dir, Logger: log.logger()})
		for range 3 {
			wantError(t, ask(t, s, "key"), "its folder has the mode 700")
		}
		eventually(t, "its output is logged", func() bool { return strings.Count(log.String(), "after the long line") == 3 })
	}
}

func TestAFaultyCaseIsNamedWithItsKey(t *testing.T) {
	for text, want := range map[string]string{
		"[\n{},\n]":                         "line 3",
		`[{}, {"requests": [{"bidd": 1}]}]`: "case 2: 'requests[0]' has invalid keys: bidd",
		`{"worker": {"quiet": 600}}`:        `such as "10m"`,
	} {
		path := filepath.Join(t.TempDir(), "cases.json")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := ReadCases(path)
		wantError(t, err, want)
	}
}
